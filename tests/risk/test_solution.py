"""The whole solution: a region, `solution`, `solution_error` and an exact solution's logs."""

import warnings
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.accuracy.equations import true_errors
from benchmarks.cases.equations import GALLERY, DoubleWell, from_gallery, stated
from examples.equations.bounded import Drifting
from lightning_fbsde import BlackScholes, BrownianMotion, Problem, SettingError, Vanilla
from lightning_fbsde.risk.unseen import warn_if_unseen
from lightning_fbsde.sampling.drift import SamplingDrift
from tests.helpers import ROOT, assert_brackets, assert_holds, lookback, run
from tests.helpers import solve as briefly

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
EQUATIONS = ROOT / "examples" / "equations"


def solve(problem, iterations, steps=20, **more):
    more = {"hedge_paths": 0, "max_paths": 8000, **more}
    return fbsde.solve(problem, 0.005, 0, False, iterations, data={"steps": steps}, **more)


@pytest.fixture(scope="module")
def front():
    problem, _, exact, _ = from_gallery("fisher_kpp")
    return solve(problem, 400, 40, path_values=True), exact


@pytest.mark.slow
def test_the_solution_holds_over_the_region_on_and_between_dates(front):
    solver, exact = front
    assert_holds(solver.estimate, 0.505648)
    x = torch.linspace(-14, 4, 50)[:, None].requires_grad_()
    for t in (0, 1.03, 2.5, 4.95, 5):
        with warnings.catch_warnings(action="error"):
            y, z = solver.solution(t, x)
        slope = torch.autograd.grad(exact(t, x).sum(), x)[0]
        assert (y - exact(t, x)).abs().max() < 0.02 and (z - 2**0.5 * slope).abs().max() < 0.03


def test_solution_error_is_near_the_true_error(front):
    solver, exact = front
    for key, error in true_errors(solver, exact).items():
        assert error / 2 < solver.estimate.solution_error[key] < 2 * error
    assert "along paths" in solver.estimate.summary()


def test_the_figure_and_a_checkpoint_keep_the_region(front):
    solver, _ = front
    today = fbsde.value_figure(solver).axes[0].lines[-1]
    assert today.get_label() == "t = 0" and (min(today.get_xdata()), max(today.get_xdata())) == (
        -14,
        4,
    )
    solver.trainer.save_checkpoint("front.ckpt")
    loaded = fbsde.SigSolver.load_from_checkpoint("front.ckpt")
    assert torch.equal(loaded.solution(1, [-3, 2]).y, solver.solution(1, [-3, 2]).y)


def test_states_and_times_that_it_cannot_serve(front):
    solver, _ = front
    with pytest.warns(UserWarning, match="1 of these states lie outside.*problem.region"):
        solver.solution(0, [0, 30])
    with pytest.raises(SettingError, match="solution's t"):
        solver.solution(5.1, [0])
    with pytest.raises(SettingError, match=r"shape \(states, 1\)"):
        solver.solution(1, [[0, 0]])
    with pytest.raises(SettingError, match=r"or in problem\.region"):
        solver.predict([9.0])


class Performance(fbsde.Payoff):
    def terminal(self, paths):
        return paths.x[:, -1, 0] / paths.x[:, 0, 0]


@pytest.mark.parametrize(
    "problem",
    [
        lookback(),
        from_gallery("path_dependent").problem,
        Problem(BlackScholes(), Performance()),
        Problem(BlackScholes(), fbsde.KnockOut("call", 100, 90)),
        Problem(fbsde.RoughBergomi(), Vanilla()),
    ],
)
def test_a_problem_that_reads_its_past_is_sent_to_predict(problem):
    with pytest.raises(SettingError, match="use predict"):
        briefly(problem, iterations=0, paths=64, steps=4).solution(0.5, [1.0])


@pytest.mark.parametrize(
    ("process", "region", "text"),
    [
        (BrownianMotion(), [0, 1], "must give low and high"),
        (BrownianMotion(), {"low": 1, "high": 0}, "must not be above"),
        (BrownianMotion(2), {"low": [0, 0, 0], "high": 1}, "one for each of the state's 2"),
        (BrownianMotion(), {"low": "a", "high": 1}, r"problem\.region\.low"),
        (BlackScholes(), {"low": 0, "high": 150}, "not positive"),
        (fbsde.RoughBergomi(), {"low": 50, "high": 150}, "cannot be continued"),
    ],
)
def test_a_bad_region_is_refused(process, region, text):
    with pytest.raises(SettingError, match=text):
        stated(process, lambda x: x[:, 0], fbsde.ZeroDriver(), region=region)


def test_a_region_needs_the_backward_solver_and_the_state():
    problem = Problem(BlackScholes(), Vanilla(), region={"low": 50, "high": 150})
    for model in ({"class_path": "ForwardSigSolver"}, {"embedding": "linear"}, {"paper": True}):
        with pytest.raises(SettingError, match=r"problem\.region"):
            solve(problem, 1, model=model)


@pytest.mark.slow
def test_a_bermudan_put_over_a_region_that_leaves_out_the_spot():
    region = {"low": 38, "high": 50}
    problem = Problem(
        BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=5, region=region
    )
    solver = solve(problem, 200, 10)

    def exact(spot):
        return oracles.bermudan_vanilla(oracles.market(spot, 0.2, 0.06), "put", 40, 5).NPV()

    assert_brackets(solver.estimate, exact(36))
    assert solver.solution(0, [39, 44, 49]).y.tolist() == pytest.approx(
        [exact(s) for s in (39, 44, 49)], abs=0.06
    )


def test_a_coupon_between_step_dates_leaves_the_value_when_it_is_paid():
    events = [{"dates": [0.33], "do": "pay(10)"}, {"dates": [1], "do": "pay(S)"}]
    problem = Problem(BlackScholes(100, 0.2, 0), fbsde.Script(events=events))
    solver = solve(problem, 100, 4, path_values=True)
    before, after = (float(solver.solution(t, [100.0]).y) for t in (0.32, 0.34))
    assert (before, after) == pytest.approx((110, 100), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [60, 300])
def test_under_a_strong_driver_path_values_serve_the_processes_own_paths(iterations):
    def exact(t, x):
        return x.square().sum(1) + 0.75 * (1 - t)

    def f(t, x, y, z):
        return x.square().sum(1, keepdim=True) - z.square().sum(2)

    solver = solve(
        stated(BrownianMotion(3, 0.5, 1), lambda x: exact(1, x), f),
        iterations,
        50,
        path_values=True,
    )
    errors = true_errors(solver, exact)
    assert solver.source.sampler.drift is not None and (iterations < 300 or errors["y"] < 0.01)
    for key, error in errors.items():
        assert error / 2 < solver.estimate.solution_error[key] < 2 * error
    with warnings.catch_warnings(action="error"):
        solver.solution(0.5, [1, 1, 1])


@pytest.mark.parametrize(
    "process",
    [
        BrownianMotion(100),
        DoubleWell(),
        fbsde.Heston(100, 0, v0=0.04, kappa=1, theta=0.04, xi=1, rho=-0.7),
        fbsde.Merton(100, 0.1, 0, jump_intensity=0.3, jump_mean=-0.5, jump_volatility=0.2),
    ],
)
def test_a_processes_own_paths_never_leave_the_trained_region(process):
    sampler = fbsde.PathDataModule(stated(process, lambda x: x[:, 0], fbsde.ZeroDriver())).sampler
    x = sampler.simulate(sampler.noise(1000, 7, torch.empty(0))).x
    drift = SamplingDrift(torch.ones(20, 2 * process.noise_size + 2))
    with warnings.catch_warnings(action="error"):
        warn_if_unseen(replace(sampler, drift=drift), x, sampler.grid.fine_times(x))


def test_a_users_solution_is_logged_from_a_config():
    own = {
        "trainer.callbacks+": "lightning_fbsde.ReferenceErrors",
        "trainer.callbacks.solution": "fisher_kpp.solution",
        "trainer.val_check_interval": 2,
        "data.steps": 10,
        "evaluation.path_values": True,
    }
    assert set(run(EQUATIONS / "fisher_kpp.yaml", **own)["solution_error"]) == {"y", "z"}
    logs = EventAccumulator(str(next(Path("out").rglob("events.*")).parent)).Reload()
    for name in ("y0_validation", "y_t", "z_t"):
        assert 0 < logs.Scalars(f"error/{name}")[-1].value < 10


@pytest.mark.slow
@pytest.mark.parametrize("name", GALLERY)
def test_the_gallery_runs_from_its_configs(name):
    brief = {
        "trainer.max_steps": 120,
        "data.steps": 50,
        "evaluation.max_paths": 2000,
        "data.batch_size": 64,
    }
    ours, exact = run(EQUATIONS / f"{name}.yaml", **brief), from_gallery(name).y0
    assert ours["ci95"][0] - 2 * ours["stderr"] < exact < ours["ci95"][1] + 2 * ours["stderr"]
    assert ours["y0"] == pytest.approx(exact, rel=0.3)


@pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
def test_a_users_sde_is_markovian_without_saying_so():
    problem = fbsde.Problem(Drifting(), fbsde.StateValue())
    solver = fbsde.solve(problem, 0.01, progress=False, max_steps=30, path_values=True)
    assert float(solver.solution(0.5, [1.5]).y) == pytest.approx(1.6, abs=0.1)
