"""Coupled equations, control and uncertain volatility, against values worked out elsewhere."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Callback
from scipy.stats import norm

import lightning_fbsde as fbsde
from benchmarks.cases import feedback as cases
from benchmarks.cases.manufactured_feedback import with_feedback
from benchmarks.oracles import uncertain_volatility
from examples.feedback import bender_zhang, hedging
from lightning_fbsde.feedback.expansion import Expansion, directions
from lightning_fbsde.feedback.touches import Touches
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.problems.feedback_checks import check_feedback
from lightning_fbsde.solvers.rounds import Rounds
from tests.helpers import ROOT, SIGMAS, assert_mean, run, trainer

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
NOTHING, EXAMPLES = fbsde.Script(exercise=0), ROOT / "examples" / "feedback"


class Steered(fbsde.ControlledSDE):
    """dX = a dt + noise dW, at a cost of (state X^2 + effort a^2) / 2 a year."""

    def __init__(self, start=1.0, state=1.0, effort=1.0, noise=1.0, minimise=True, **more):
        super().__init__(start, 1, minimise=minimise, **more)
        self.state, self.effort, self.noise = state, effort, noise

    def f(self, t, x, a):
        return a

    def g(self, t, x, a):
        return torch.full_like(a, self.noise)

    def flow(self, t, x, a):
        return -self.sign * (self.state * x.sum(1) ** 2 + self.effort * a[:, 0] ** 2) / 2


class Convex(Steered):
    convex = True


def riccati(steps, start=1.0, effort=1.0):
    """The value of `Steered` on equal steps, and its first control."""
    h, k, c = 1 / steps, 0.0, 0.0
    for _ in range(steps):
        gain = 2 * k / (effort + 2 * k * h)
        k, c = h / 2 + k - k * h * gain, c + k * h
    return k * start**2 + c, -gain * start


def solved(problem, iterations=80, steps=10, tolerance=0.003, **evaluation):
    data = {"steps": steps, "batch_size": 128} if steps else None
    return fbsde.solve(problem, tolerance, 0, False, iterations, data=data, **evaluation)


def assert_covers(estimate, true, width, trusted=True):
    """width: the most that the interval may reach to each side, as a share of the value."""
    (low, high), more = np.transpose(estimate.ci95), (SIGMAS - 1.96) * np.array(estimate.stderr)
    assert np.all((low - more <= true) & (true <= high + more)), estimate
    assert np.all(high - low <= 2 * width * np.abs(true)), estimate
    assert trusted is None or estimate.trusted == trusted, estimate.warnings


def uncertain(payoff, worst_for="seller", low=0.15, high=0.25, **more):
    market = fbsde.UncertainVolatility(100, low, high, 0.05, worst_for=worst_for)
    return fbsde.Problem(market, payoff, **more)


# The hedge


@pytest.mark.parametrize("noise", ["diagonal", "correlated", "general"])
@pytest.mark.parametrize("size", [1, 3, 7])
def test_any_expansion_is_a_hedge_of_mean_zero_and_its_mean_is_right(noise, size):
    torch.manual_seed(size)
    slope, curvature, drift = torch.randn(1, size), torch.randn(1, size), torch.randn(size)
    lines, sides = directions(slope), torch.tensor([[-1.0, 1.0]])
    touches = Touches(torch.randn(1, 2), torch.randn(1, 2), torch.rand(1, 2) / 3, sides)
    expansion = Expansion(slope, curvature, torch.randn(lines.shape[:2]), lines, touches)
    diffusion = torch.randn(size, size) if noise == "general" else torch.rand(size) + 0.2
    correlation = Correlation(0.6, size) if noise == "correlated" else None
    motion, span = Motion(drift, diffusion, correlation), torch.tensor([0.2])
    move = motion.shock(torch.randn(100_000, size) * span.sqrt()) + drift * span
    assert_mean(expansion.hedge(move, motion, motion, span), 0)
    other = Motion(drift / 2, diffusion * 0.7, correlation)
    gained = expansion.mean(motion, other.drift, span) - expansion.mean(other, other.drift, span)
    assert_mean(expansion.hedge(move, motion, other, span), gained)


# Control


@pytest.fixture(scope="module")
def regulator():
    return solved(fbsde.Problem(Convex(steps=8), NOTHING), 120, None)


def test_a_convex_problem_on_its_own_steps_has_two_proven_bounds(regulator):
    estimate = regulator.estimate
    assert_covers(estimate, riccati(8)[0], 0.005)
    assert (estimate.proven, estimate.dual_bound) == (["lower", "upper"], "pathwise")
    assert estimate.bounds_hold and estimate.bias == 0 and estimate.refinement == 1
    assert "lower bound" in estimate.summary()


def test_the_policy_is_riccati_s_and_reads_no_future(regulator):
    paths = regulator.simulate(50)
    policy = regulator.policy(paths)
    assert paths.shape == policy.shape == (50, 9, 1)
    assert policy[0, 0, 0] == pytest.approx(riccati(8)[1], abs=0.05)
    torch.testing.assert_close(regulator.policy(paths[:, :4]), policy[:, :4])
    assert regulator.predict(paths).y[0, 0] == pytest.approx(riccati(8)[0], rel=0.03)
    assert not torch.equal(paths, regulator.simulate(50, seed=1))
    assert len(fbsde.policy_figure(regulator).axes) == 2 and fbsde.value_figure(regulator).axes
    with pytest.warns(UserWarning, match="outside what training saw"):
        regulator.policy([1.0, 50.0])


def test_weights_price_again_without_a_trainer_and_pool(regulator):
    asked = replace(regulator.data.evaluation, max_paths=2000)
    other = fbsde.evaluate(regulator.model, regulator.data.sampler, asked, seed=1)
    pooled = fbsde.Estimate.pooled([regulator.estimate, other])
    assert other.y0 != regulator.estimate.y0 and pooled.proven == ["lower", "upper"]
    assert_covers(other, riccati(8)[0], 0.01)


@pytest.mark.parametrize("kind", [Steered, Convex])
def test_an_untrained_policy_s_loss_is_covered_and_flagged(kind):
    estimate = solved(fbsde.Problem(kind(steps=4, effort=0.3), NOTHING), 1, None).estimate
    true = riccati(4, effort=0.3)[0]
    assert estimate.upper.value > 1.02 * true
    assert_covers(estimate, true, 1, trusted=False)


def test_a_false_claim_of_convexity_proves_nothing():
    class Wavy(Convex):
        def flow(self, t, x, a):
            return super().flow(t, x, a) + (3 * x[:, 0]).cos()

    estimate = solved(fbsde.Problem(Wavy(steps=4), NOTHING), 2, None, max_paths=1000).estimate
    assert estimate.proven == ["upper"] and not estimate.bounds_hold
    assert "Wavy.convex is false" in estimate.warnings[-1]
    assert "lower estimate" in estimate.summary()


class ByNumPy(fbsde.Payoff):
    def terminal(self, paths):
        return torch.from_numpy(paths.x[:, -1, 0].numpy() ** 2)


@pytest.mark.parametrize(
    ("noise", "payoff", "pathwise"),
    [
        (0, fbsde.Script(exercise="abs(S - 0.8)"), True),
        (0, fbsde.Script(exercise="S > 0.8"), False),
        (0, ByNumPy(), False),
        (1, NOTHING, False),
    ],
)
def test_paths_are_differentiated_only_with_no_noise_and_no_jump(noise, payoff, pathwise):
    problem = fbsde.Problem(Steered(noise=noise, steps=5), payoff)
    solver = fbsde.FeedbackSolver(problem)
    solver.attach(fbsde.PathDataModule(problem, steps=5, substeps=1, depth=0, seed=0))
    assert solver.model.pathwise == pathwise


@pytest.mark.slow
def test_a_hedger_with_shares_and_cash_matches_riccati():
    """A forward on a Brownian price leaves the variance 25 h (1 - shares)^2 on each step."""

    class Forward(hedging.SquaredError):
        def terminal(self, paths):
            return (self.state(paths)[:, -1, 0] - paths.x[:, -1, 0] + 100).square()

    market, h, k = fbsde.BrownianMotion(volatility=5, start=100), 1 / 25, 0.0
    market.spot = 100
    for _ in range(25):
        k = 1 / (1 / (k + 25 * h) + h / 0.5)
    problem = fbsde.Problem(hedging.Hedger(market, 0, shares=0, cost=0.5), Forward(100))
    estimate = fbsde.solve(problem, 0.005, progress=False, gap=0.05).estimate
    assert estimate.trusted and estimate.ci95[0] - 2 * estimate.stderr < k
    assert abs(estimate.upper.value - k) < SIGMAS * estimate.upper.stderr + 0.02 * k


@pytest.mark.slow
def test_without_steps_the_value_is_that_of_continuous_time():
    true = math.tanh(1) * 9 / 2 + math.log(math.cosh(1)) / 2
    assert abs(riccati(10, 3)[0] / true - 1) > 0.015
    estimate = solved(fbsde.Problem(Steered(3.0), NOTHING), 150, 10, 0.001).estimate
    assert_covers(estimate, true, 0.007)
    assert estimate.proven == ["upper"]


@pytest.mark.slow
def test_a_control_finds_its_own_unit_and_keeps_to_its_bounds():
    problem = fbsde.Problem(Steered(1e4, noise=0, steps=8), NOTHING)
    # With no noise, the policy's bound is the true value, to within rounding in float32.
    true = 1e8 * (riccati(8)[0] - riccati(8, 0)[0])
    assert_covers(solved(problem, 150, None).estimate, true * (1 - 5e-7), 0.005)
    free = Steered(0.0, 0, 0, minimise=False, low=-1, high=0.5, rate=0.1)
    solver = solved(fbsde.Problem(free, fbsde.StateValue()), absolute_tolerance=0.002)
    assert_covers(solver.estimate, 0.5 * math.exp(-0.1), 0.01)
    assert solver.policy(solver.simulate(100)).max() == 0.5


@pytest.mark.slow
def test_a_distant_reward_that_the_policy_never_finds_is_flagged():
    prize = fbsde.Script(exercise="1 - min(S * S, 1) + 22 * exp(-4 * (S + 6) * (S + 6))")
    estimate = solved(fbsde.Problem(Steered(0.0, 0, minimise=False), prize), 160, 50).estimate
    assert not estimate.trusted and "bolder control" in estimate.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("own", [False, True])
def test_the_control_sees_what_the_contract_remembers(own):
    """Only the second half can be steered, and it must end where the first half did."""

    class Late(Steered):
        def f(self, t, x, a):
            return a * (t > 0.49)

    class Return(fbsde.Payoff):
        def __init__(self):
            self.half = fbsde.Schedule([0.5])

        def terminal(self, paths):
            return (paths.x[:, -1, 0] + paths.on_dates(self.half, paths.x[..., 0])[:, 0]).square()

    events = [{"dates": [0.5], "do": "seen = S"}]
    script = fbsde.Script(events, {"seen": 0}, "(S + seen) * (S + seen)")
    problem = fbsde.Problem(Late(0.0, 0, steps=4), Return() if own else script)
    k, c = 1.0, 0.0
    for _ in range(2):
        k, c = k / (1 + k / 2), c + k / 4
    assert_covers(solved(problem, 400, None).estimate, 2 * k + c, 0.01)


@pytest.mark.slow
def test_flows_end_with_the_contract_and_a_signal_may_jump_and_share_its_noise():
    class Invested(fbsde.ControlledSDE):
        noise_type = "general"

        def __init__(self):
            signal = fbsde.Merton(100, 0.2, jump_intensity=3, cash_dividends={"6M": 1})
            super().__init__(0.0, 1, minimise=True, signal=signal, noise_size=0)

        def f(self, t, x, a):
            return 0 * a

        def g(self, t, x, a):
            return a[..., None]

        def flow(self, t, x, a):
            return (a[:, 0] - 2).square()

    ends = fbsde.Script([{"dates": [0.75], "do": "pay(S[1] * S[1]); stop()"}])
    assert_covers(solved(fbsde.Problem(Invested(), ends), 200, 16).estimate, 0.75 * 2, 0.01)


# Uncertain volatility


def black_scholes(volatility, strike=100, rate=0.05):
    d = (math.log(100 / strike) + rate) / volatility + volatility / 2
    return 100 * norm.cdf(d) - strike * math.exp(-rate) * norm.cdf(d - volatility), norm.cdf(d)


@pytest.mark.slow
@pytest.mark.parametrize(("worst_for", "volatility"), [("seller", 0.25), ("buyer", 0.15)])
def test_a_call_takes_one_end_of_the_range(worst_for, volatility):
    estimate = solved(uncertain(fbsde.Vanilla(), worst_for), 150, tolerance=0.001).estimate
    price, delta = black_scholes(volatility)
    assert_covers(estimate, price, 0.01)
    assert estimate.delta[0] == pytest.approx(delta, abs=0.03)
    assert estimate.proven == ["lower" if worst_for == "seller" else "upper"]


@pytest.mark.slow
def test_correlated_assets_price_an_exchange_option():
    market = fbsde.UncertainVolatility([100, 100], 0.2, [0.3, 0.25], 0.03, correlation=0.4)
    problem = fbsde.Problem(market, fbsde.Basket("call", 0, [1, -1]))
    volatility = math.sqrt(0.3**2 + 0.25**2 - 0.8 * 0.3 * 0.25)
    assert_covers(solved(problem, 250).estimate, black_scholes(volatility, rate=0)[0], 0.015)


def tent(price):
    return np.maximum(10 - abs(price - 100), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "oracle", "width"),
    [
        ({"low": 0.1, "high": 0.4}, {"low": 0.1, "high": 0.4}, 0.08),
        ({"exercise_dates": 4, "worst_for": "buyer"}, {"dates": 4, "sign": -1}, 0.04),
    ],
)
def test_the_interval_covers_what_few_steps_lose(terms, oracle, width):
    problem = uncertain(fbsde.Script(exercise=cases.BUTTERFLY), maturity=0.25, **terms)
    market = {"low": 0.15, "high": 0.25, "rate": 0.05, "maturity": 0.25, **oracle}
    assert_covers(
        solved(problem, 250, 32).estimate, uncertain_volatility.price(tent, **market), width, None
    )


@pytest.mark.slow
def test_a_barrier_matches_finite_differences():
    true = uncertain_volatility.price(lambda s: (s - 100).clip(0), 0.15, 0.25, 0.05, 1, barrier=150)
    estimate = solved(uncertain(fbsde.KnockOut("call", 100, 150, "up")), 250, 32).estimate
    assert_covers(estimate, true, 0.03, None)


def test_the_oracle_has_the_published_butterfly():
    value = uncertain_volatility.price(tent, 0.15, 0.25, 0.1, 0.25, points=600, steps=400)
    assert value == pytest.approx(4.8815, abs=0.01)


# Coupled equations


@pytest.mark.slow
def test_a_diffusion_that_reads_y():
    problem = fbsde.Problem(**rebuild(cases.bender_zhang(2, 0.5)))
    solver = solved(problem, 100, 8)
    assert_covers(solver.estimate, 2 * math.exp(-0.1), 0.01)
    assert solver.estimate.proven == [] and solver.estimate.lower is None
    x = solver.simulate(200)[:, 4]
    found, t = solver.solution(0.5, x), torch.tensor(0.5)
    true = bender_zhang.solution(t, x)
    assert (found.y - true).square().mean().sqrt() < 0.06
    assert (found.z - 0.5 * true[:, None] * math.exp(-0.05) * x.cos()).square().mean() < 0.01
    with pytest.raises(fbsde.SettingError, match="has no control"):
        solver.policy(x[0])


@pytest.mark.slow
@pytest.mark.parametrize(("iterations", "steps"), [(3, 30), (30, 30), (300, 30), (300, 60)])
def test_a_drift_that_reads_y_and_z_is_right_or_flagged(iterations, steps):
    estimate = solved(fbsde.Problem(**rebuild(cases.drifting(2))), iterations, steps).estimate
    if steps == 60 or estimate.trusted:
        assert_covers(estimate, math.sin(1), 0.025)


@pytest.mark.slow
def test_a_system_whose_drift_reads_the_other_value():
    """u = (x / (1 + (T - t)), x): a linear equation in the first, and the second follows it."""

    class Pulled(fbsde.CoupledSDE):
        def f(self, t, x, y, z):
            return -y[:, :1]

        def g(self, t, x, y):
            return torch.full_like(x, 0.5)

    class Twice(fbsde.Payoff):
        def terminal(self, paths):
            return paths.x[:, -1].expand(-1, 2)

    class Follows(fbsde.Driver):
        def f(self, t, state, y, z):
            return torch.stack([0 * y[:, 0], y[:, 0]], 1)

    estimate = solved(fbsde.Problem(Pulled(2.0), Twice(), Follows()), 150).estimate
    assert_covers(estimate, np.array([1.0, 2.0]), 0.005)


@pytest.mark.slow
def test_a_coupled_process_takes_a_script_with_flows_and_a_barrier():
    class Deaf(fbsde.CoupledSDE):
        def f(self, t, x, y, z):
            return 0 * x

        def g(self, t, x, y):
            return torch.ones_like(x)

    events = [{"touch": {"low": -1}, "do": "stop()"}, {"dates": [0.5, 1], "do": "pay(1)"}]
    true = sum(math.exp(-0.1 * t) * (2 * norm.cdf(t**-0.5) - 1) for t in (0.5, 1))
    problem = fbsde.Problem(Deaf(0.0, rate=0.1), fbsde.Script(events))
    assert_covers(solved(problem, 100).estimate, true, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_random_problems_hold_their_values(seed):
    problem, true, *_ = with_feedback(seed)
    assert_covers(solved(problem, 160, 20).estimate, true, 0.15, None)


@pytest.mark.slow
def test_newton_s_step_is_checked_on_the_finer_steps_too():
    """Its scheme's own solution is 18% too high, and the networks learn that one."""
    problem, true, *_ = with_feedback(20)
    assert_covers(fbsde.solve(problem, 0.002, 20, False).estimate, true, 0.05, None)


@pytest.mark.slow
def test_training_goes_back_when_a_strong_coupling_runs_away():
    problem, true, *_ = with_feedback(1)
    assert_covers(fbsde.solve(problem, 0.002, 1, False).estimate, true, 0.05, None)


# What is refused


def broken(method, function, base=Steered):
    return type("Mine", (base,), {method: function})()


@pytest.mark.parametrize(
    ("method", "function", "said"),
    [
        ("f", lambda self, t, x, a: a[:, 0], r"Mine.f must return a tensor of shape \(61, 1\)"),
        ("g", lambda self, t, x: x, "Mine.g raised TypeError"),
        ("flow", lambda self, t, x, a: a, r"Mine.flow must return a tensor of shape \(61,\)"),
        (
            "flow",
            lambda self, t, x, a: (0.5 - t).log() + a[:, 0],
            "Mine.flow returned a non-finite",
        ),
        ("f", lambda self, t, x, a: a - a.mean(0), "Mine.f mixes paths"),
        ("f", lambda self, t, x, a: a.detach(), "Mine.f has another slope"),
        ("g", lambda self, t, x, a: torch.rand_like(a), "Mine.g gave two results"),
        ("f", lambda self, t, x, a: a.mul_(2), "must leave their arguments unchanged"),
    ],
)
def test_a_faulty_method_is_named(method, function, said):
    with pytest.raises(fbsde.SettingError, match=said):
        solved(fbsde.Problem(broken(method, function), NOTHING), steps=4)


def test_a_steep_turn_is_no_hidden_slope():
    process = broken("g", lambda self, t, x, a: 2 + (1e4 * (a - 5)).tanh())
    x, a = torch.zeros(50, 1), torch.full((50, 1), 5.0)
    check_feedback(fbsde.Problem(process, NOTHING), torch.tensor(0.0), x, a)
    process = broken("g", lambda self, t, x, a: (100 * a).round())
    with pytest.raises(fbsde.SettingError, match="another slope"):
        check_feedback(fbsde.Problem(process, NOTHING), torch.tensor(0.0), x, a)


def test_a_faulty_coupled_method_is_named():
    process = broken("g", lambda self, t, x, y: y[:, 0], cases.Drifting)
    with pytest.raises(fbsde.SettingError, match=r"Mine\.g must return"):
        solved(fbsde.Problem(process, cases.Sine()), steps=4)


CHOICE = fbsde.Script([{"dates": 2, "do": "if holder_chooses(): pay(S); stop()"}])


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: uncertain(CHOICE), "a script with choices cannot"),
        (lambda: uncertain(NOTHING, driver=fbsde.FundingRates(0.1)), "problem.driver that does"),
        (lambda: uncertain(NOTHING, region={"low": 1, "high": 2}), "problem.region cannot"),
        (lambda: uncertain(NOTHING, low=0.3), "low must be at most problem.process.high"),
        (lambda: uncertain(NOTHING, "bank"), "worst_for must be one of seller, buyer"),
        (lambda: solved(uncertain(fbsde.Vanilla("put", [90, 100]))), "has 2 values"),
        (lambda: solved(uncertain(NOTHING), greeks=["delta"]), "evaluation.greeks cannot"),
        (lambda: fbsde.BackwardSigSolver(uncertain(NOTHING)), "must be lightning_fbsde.Feedback"),
        (
            lambda: fbsde.FeedbackSolver(fbsde.Problem(fbsde.BlackScholes(), NOTHING)),
            "use Backward",
        ),
        (
            lambda: fbsde.Problem(cases.Drifting(), NOTHING, exercise_dates=2),
            "exercise_dates cannot",
        ),
        (
            lambda: solved(fbsde.Problem(Steered(steps=4), NOTHING, exercise_dates=3)),
            "not one of 4",
        ),
        (lambda: Steered(low=[0, 0]), "low has 2 entries for 1 control"),
        (lambda: Steered(signal=Steered()), "signal must be a Process with no feedback"),
    ],
)
def test_what_cannot_be_solved_is_refused_in_a_sentence(make, said):
    with pytest.raises(fbsde.SettingError, match=said):
        make()


# Runs


def test_rounds_go_on_for_the_aim_once_and_later_only_for_trust():
    rounds = Rounds()
    first = rounds.end
    assert rounds.due(first - 1) and rounds.rate(first) == 0
    rounds.review(over_aim=2, over_trusted=0.5)
    assert rounds.end == 3 * first and 0 < rounds.rate(first) < rounds.rate(first + 20) < 1
    rounds.review(over_aim=2, over_trusted=0.3)
    assert rounds.end == 3 * first
    for left, goes_on in ((2, True), (3.9, False)):
        rounds = Rounds(start=first, end=3 * first, count=2, left=4)
        rounds.review(9, left)
        assert rounds.over(3 * first) != goes_on


def test_training_resumes_exactly_and_any_solver_s_checkpoint_opens():
    class Save(Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == 5:
                trainer.save_checkpoint("middle.ckpt")

    def fit(callbacks, **source):
        problem = uncertain(fbsde.Vanilla())
        data, solver = (
            fbsde.PathDataModule(problem, 2, 2, 16, seed=0),
            fbsde.FeedbackSolver(problem),
        )
        trainer(max_steps=30, callbacks=callbacks).fit(solver, data, **source)
        return solver.state_dict()

    torch.testing.assert_close(fit([Save()]), fit([], ckpt_path="middle.ckpt"), rtol=0, atol=0)
    opened = fbsde.SigSolver.load_from_checkpoint("middle.ckpt", no_imports=True)
    assert opened.policy([100.0, 101.0, 99.0]).shape == (1, 2, 1)


@pytest.mark.slow
def test_the_command_draws_the_policy_and_reprices_from_its_weights():
    given = (EXAMPLES / "uncertain_barrier.yaml").read_text()
    Path("narrow.yaml").write_text(given + "model: {init_args: {hidden: [8]}}")
    first = run("narrow.yaml", "first", **{"data.steps": 4, "trainer.val_check_interval": 2})
    assert first["proven"] == ["lower"] and not first["trusted"]
    assert Path("first/policy.png").stat().st_size and list(Path("first").glob("events.out.*"))
    assert run("first/config.yaml", "again")["y0"] == first["y0"]
    moved = {"weights_from": "first", "evaluate_only": "true", "problem.process.spot": 60}
    assert run(None, "moved", **moved)["lower"]["value"] < first["lower"]["value"]
    longer = {"ckpt_path": "first/checkpoints/last.ckpt", "trainer.max_steps": 6}
    assert run(None, "longer", **longer)["steps"] == 6


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in EXAMPLES.glob("*.yaml")))
def test_every_example_runs(name):
    found = run(EXAMPLES / f"{name}.yaml", **{"data.steps": 4, "trainer.precision": 64})
    assert found["ci95"][0] < found["y0"] < found["ci95"][1] and not found["trusted"]
