import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_fbsde import (
    BackwardSigSolver,
    Basket,
    BlackScholes,
    BrownianMotion,
    FloatingLookback,
    ForwardSigSolver,
    FundingRates,
    Heston,
    KnockOut,
    MaxCall,
    MovingAverage,
    PathDataModule,
    Problem,
    RoughBergomi,
    SettingError,
    SquaredIntegral,
    Vanilla,
)
from lightning_fbsde.sampling.seeds import Purpose
from tests.helpers import amerasian, assert_estimates, assert_mean, lookback, simulate, solve

CORRELATED = BlackScholes(assets=3, correlation=0.4, rate=0.05)
SETUPS = {
    "lookback": (lookback(), ForwardSigSolver, {}),
    "funding": (
        Problem(BlackScholes(), FloatingLookback(), FundingRates(0.05)),
        ForwardSigSolver,
        {},
    ),
    "ladder": (
        Problem(CORRELATED, Basket("call", [90, 110])),
        ForwardSigSolver,
        {"embedding": "mlp"},
    ),
    "amerasian": (amerasian(4), BackwardSigSolver, {"embedding": "linear", "share_weights": False}),
    "one_holding": (
        Problem(BlackScholes(assets=20, volatility=[0.1, 0.3] * 10), Basket(), None, 1, 4),
        BackwardSigSolver,
        {"embedding": "linear", "directions": 2, "learn_directions": False},
    ),
    "max_call": (Problem(CORRELATED, MaxCall(), None, 1, 4), BackwardSigSolver, {"directions": 3}),
    "heston": (Problem(Heston(), KnockOut(), exercise_dates=5), BackwardSigSolver, {}),
    "rough": (Problem(RoughBergomi(), Vanilla("put", 1)), BackwardSigSolver, {"directions": 2}),
    "fading_rough": (
        Problem(RoughBergomi(), MovingAverage("put", 3, 10, [1.1])),
        BackwardSigSolver,
        {},
    ),
    "fading_embedded": (Problem(CORRELATED, Basket()), ForwardSigSolver, {"embedding": "linear"}),
    "quadratic": (
        Problem(BrownianMotion(3), SquaredIntegral()),
        BackwardSigSolver,
        {"directions": 0},
    ),
}


@pytest.fixture(params=SETUPS)
def solver(request):
    """Untrained, with random weights in every layer."""
    problem, method, model = SETUPS[request.param]
    solver = method(problem, hidden=[8], value_hidden=[8], **model)
    log = request.param == "quadratic"
    memory = [0.1, 0.5] if request.param.startswith("fading") else None
    solver.attach(PathDataModule(problem, 20, 2, 16, log_signature=log, seed=0, memory=memory))
    generator = torch.Generator().manual_seed(0)
    for parameter in solver.parameters():
        parameter.data += 0.1 * torch.randn(parameter.shape, generator=generator)
    return solver


def test_predictions_use_nothing_from_the_future(solver):
    x = simulate(solver.problem.process, 20, 2, size=64).x
    changed = x.clone()
    changed[:, 15:] = x[:, 15:].flip(0)
    whole, other, so_far = (solver.predict(paths) for paths in (x, changed, x[:, :15].numpy()))
    assert so_far.t.tolist() == pytest.approx([n / 20 for n in range(8)])
    assert not torch.equal(whole.z[:, 8], other.z[:, 8])
    for name in ("y", "z", "holdings", "exercise"):
        if getattr(whole, name) is not None:
            torch.testing.assert_close(getattr(other, name)[:, :8], getattr(whole, name)[:, :8])
            torch.testing.assert_close(getattr(so_far, name), getattr(whole, name)[:, :8])


@torch.no_grad()
def test_martingale_increments_have_conditional_mean_zero(solver):
    batch = solver.source.batch(Purpose.EVALUATE, 0, 20_000)
    recursion = solver.model.scheme(solver.model.inputs(batch.history), batch)
    assert_mean(recursion.martingale.sum(0), 0)
    assert_mean((recursion.martingale * recursion.z[..., 0].sign()).sum(0), 0)


def test_y_keeps_one_value_per_path(solver):
    batch, values = solver.source.batch(Purpose.TRAIN, 0, 7), solver.model.values
    recursion = solver.model.scheme(solver.model.inputs(batch.history), batch)
    assert (
        recursion.backward().shape == recursion.forward(torch.ones(values)).shape == (21, 7, values)
    )
    assert solver.samples(batch).shape == (7, 4, values)


def test_every_parameter_receives_gradient(solver):
    solver.training_step(solver.source.batch(Purpose.TRAIN, 0, 64))["loss"].backward()
    gradients = {name: parameter.grad for name, parameter in solver.named_parameters()}
    assert [name for name, grad in gradients.items() if grad is None or not grad.any()] == []
    assert any("embedding" in name for name in gradients) == bool(solver.architecture.embedding)


class RecordCpuTensors(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        outputs = function(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, outputs)) if isinstance(x, torch.Tensor)]
        # Python numbers arrive as CPU tensors with no axes, on a GPU as well.
        self.operations += [function for x in tensors if x.is_cpu and x.ndim]
        return outputs


def test_a_training_step_on_another_device_creates_nothing_on_the_cpu(solver):
    solver.to("meta")
    optimizer, sampler = torch.optim.Adam(solver.parameters()), solver.source.sampler

    def step():
        batch = sampler.sample(16, [0], torch.empty(0, device="meta"))
        solver.training_step(batch)["loss"].backward()
        optimizer.step()

    step()  # Copies the problem's constants over, once.
    with RecordCpuTensors() as record:
        step()
    assert record.operations == []


@pytest.mark.slow
def test_predictions_hedge_and_exercise_deep_in_the_money():
    problem = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=5)
    solver = solve(problem, iterations=200, paths=100)
    falling, rising = (solver.predict(torch.linspace(36, end, 21)) for end in (22, 50))
    # At t = 0.6 the price is 27.6, far below the boundary; t = 0.5 is no exercise date.
    assert falling.exercise[0, 5:7].tolist() == [False, True]
    assert falling.y[0, [6, 10]].tolist() == pytest.approx([12.4, 18])
    assert falling.holdings[0, 5, 0] == pytest.approx(-1, abs=0.1)
    assert not rising.exercise.any()


@pytest.mark.parametrize(
    ("paths", "message"),
    [([1.0] * 22, "1 to 21 points"), ([2.0, 2.0], "must start"), ([1.0, -1.0], "not positive")],
)
def test_bad_histories_are_refused(paths, message):
    with pytest.raises(SettingError, match=message):
        solve(lookback(), iterations=0, paths=10).predict(paths)


@pytest.mark.parametrize(
    ("precision", "dtype"), [(64, torch.float64), ("bf16-mixed", torch.float32)]
)
def test_paths_signatures_and_y_keep_their_precision(precision, dtype):
    seen = set()

    class Watched(BackwardSigSolver):
        def fit_batch(self, recursion, continuation):
            inputs = self.model.inputs(recursion.history)
            tensors = (recursion.history.x, inputs, recursion.z, recursion.backward())
            seen.update(tensor.dtype for tensor in tensors)
            return super().fit_batch(recursion, continuation)

    problem = Problem(BlackScholes(1, 1, 0.01), FloatingLookback())
    options = {"precision": precision}
    solver = solve(
        problem, Watched, 40, hedge_paths=5000, model={"embedding": "mlp"}, options=options
    )
    assert seen == {dtype}
    assert_estimates(solver.estimate, 0.582817)
    assert solver.estimate.delta[0] == pytest.approx(0.582817, rel=0.05)


def test_mixed_precision_does_not_touch_the_embedded_signature():
    solver = solve(amerasian(4), iterations=0, paths=10, steps=20, model={"embedding": "linear"})
    history = solver.source.batch(Purpose.TRAIN, 0, 8).history
    with torch.autocast("cpu", torch.bfloat16):
        batch = solver.source.batch(Purpose.TRAIN, 0, 8)
        mixed = solver.model.inputs(batch.history)
    assert torch.equal(mixed, solver.model.inputs(history))
