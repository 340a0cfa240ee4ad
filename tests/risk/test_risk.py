"""Greeks, scenarios, repricing and exposure, against QuantLib."""

import csv
import math
from pathlib import Path

import pytest
import QuantLib as ql

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import BlackScholes, Problem, Vanilla
from lightning_fbsde.cli.main import main
from tests.helpers import SIGMAS, assert_holds, run, solve

ALL = ["delta", "gamma", "vega", "rho", "theta"]


def barrier(spot, volatility=0.25, maturity=1.0):
    terms = (ql.Barrier.DownOut, 90, 0, oracles.payoff("call", 100), oracles.european(maturity))
    engine = ql.AnalyticBarrierEngine(oracles.market(spot, volatility, 0.05))
    return oracles.priced(ql.BarrierOption(*terms), engine).NPV()


def assert_greek(greek, expected, precision):
    value, stderr = (
        greek[key][0] if isinstance(greek[key], list) else greek[key] for key in ("value", "stderr")
    )
    assert abs(value - expected) <= SIGMAS * stderr <= SIGMAS * precision * abs(expected)


@pytest.mark.slow
def test_the_greeks_of_a_call():
    problem = Problem(BlackScholes(100, 0.3, 0.05, 0.02), Vanilla("call", 110))
    greeks = solve(problem, evaluation={"greeks": ALL}).estimate.greeks
    exact = oracles.vanilla(oracles.market(100, 0.3, 0.05, 0.02), "call", 110)
    for name in ALL:
        assert_greek(greeks[name], getattr(exact, name)(), 0.05)


def test_delta_beside_a_barrier():
    problem = Problem(BlackScholes(90.5, 0.25, 0.05), fbsde.KnockOut())
    greeks = solve(problem, evaluation={"greeks": ["delta"]}).estimate.greeks
    assert_greek(greeks["delta"], (barrier(90.51) - barrier(90.49)) / 0.02, 0.05)


@pytest.mark.slow
def test_the_greeks_of_a_bermudan_put():
    problem = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=5)
    greeks = solve(problem, iterations=150, evaluation={"greeks": ALL[:4]}).estimate.greeks
    for name, expected in zip(ALL, (-0.67469, 0.074842, 11.528, -12.629), strict=False):
        assert_greek(greeks[name], expected, 0.05)


def test_hestons_vega_is_in_the_root_of_v0():
    def price(root):
        return oracles.heston_vanilla(0, root**2, 1.5, 0.04, 0.5, -0.7)

    greeks = solve(
        Problem(fbsde.Heston(), Vanilla()), iterations=40, evaluation={"greeks": ["vega"]}
    ).estimate.greeks
    assert_greek(greeks["vega"], (price(0.201) - price(0.199)) / 0.002, 0.05)


def test_a_notes_initial_levels_stay_fixed():
    # Its barrier is breached, so it repays min(X / 100, 1) of the one asset that can fall.
    problem = Problem(
        BlackScholes(100, [0.2, 0.0], dividend=[0, -1]), fbsde.ReverseConvertible(1, barrier=4)
    )
    delta = solve(
        problem, iterations=30, paths=8000, evaluation={"greeks": ["delta"]}
    ).estimate.greeks["delta"]
    assert_greek(delta, -oracles.vanilla(oracles.market(100, 0.2), "put", 100).delta(), 0.05)
    assert abs(delta["value"][1]) <= SIGMAS * delta["stderr"][1]


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (Problem(BlackScholes(volatility=0), Vanilla(strike=90)), "volatility is zero"),
        (Problem(fbsde.BrownianMotion(), fbsde.SquaredIntegral()), "no traded asset"),
    ],
)
def test_a_greek_without_meaning_says_why(problem, reason):
    with pytest.warns(UserWarning, match=reason):
        solver = solve(problem, fbsde.ForwardSigSolver, 0, 500, evaluation={"greeks": ["vega"]})
    assert solver.estimate.greeks == {"vega": {"value": None, "stderr": None}}


def test_scenarios_have_their_own_intervals():
    changes = [{"spot": 95}, {"spot": 120, "volatility": 0.3}]
    problem = Problem(BlackScholes(100, 0.25, 0.05), fbsde.KnockOut())
    scenarios = solve(problem, evaluation={"scenarios": changes}).estimate.scenarios
    for each, given in zip(scenarios, changes, strict=True):
        assert each["changes"] == given
        assert abs(each["y0"] - barrier(**given)) <= SIGMAS * each["stderr"] < 0.5


@pytest.mark.slow
def test_repricing_needs_no_training_and_leaves_the_earlier_run_alone(capsys):
    run("barrier", **{"trainer.max_steps": 60, "data.batch_size": 128})
    before = {file: file.read_bytes() for file in Path("out").rglob("*.*")}
    moved = {
        "problem.process.spot": 120,
        "problem.process.volatility": 0.3,
        "problem.maturity": 1.2,
    }
    done = run(
        None,
        "moved",
        weights_from="out",
        evaluate_only="true",
        **moved,
        **{"evaluation.max_paths": 20_000},
    )
    assert done["steps"] == 0 and done["residual_variance"] < done["payoff_variance"] / 4
    assert abs(done["y0"] - barrier(120, 0.3, 1.2)) <= SIGMAS * done["stderr"]
    assert fbsde.SigSolver.load_from_checkpoint("moved/checkpoints/last.ckpt").predict([120]).y > 0
    assert run(None, "trained", weights_from="out", **moved)["steps"] == 4
    assert {file: file.read_bytes() for file in Path("out").rglob("*.*")} == before
    assert main(["--weights_from=out", "--data.steps=7"]) == 2
    assert "25 steps there and 7 here" in capsys.readouterr().err


@pytest.mark.slow
def test_the_exposure_of_a_call():
    Path("call.yaml").write_text(
        "problem: {process: BlackScholes, payoff: Vanilla}\ndata: {steps: 4}"
    )
    settings = {"trainer.max_steps": 200, "data.batch_size": 256, "evaluation.max_paths": 50_000}
    run("call.yaml", **settings, **{"evaluation.exposure": "true"})
    with open("out/exposure.csv") as file:
        half = {key: float(value) for key, value in list(csv.DictReader(file))[2].items()}
    high = oracles.market(100 * math.exp(1.96 * 0.2 * 0.5**0.5 - 0.01), 0.2)
    assert half["t"] == 0.5 and Path("out/exposure.png").exists()
    assert [half["mean"], half["mean_positive"]] == pytest.approx([7.9656] * 2, rel=0.01)
    assert half["quantile_97.5"] == pytest.approx(
        oracles.vanilla(high, "call", 100, 0.5).NPV(), rel=0.03
    )


def test_nothing_is_exposed_after_exercise():
    problem = Problem(BlackScholes(10, 0.2, 0.1), Vanilla("put", 40), exercise_dates=2)
    estimate = solve(
        problem, iterations=20, paths=2000, steps=4, evaluation={"exposure": True}
    ).estimate
    assert_holds(estimate, 40 * math.exp(-0.05) - 10)
    assert estimate.exposure["mean"] == pytest.approx([28.05, 28.76, 0, 0, 0], rel=0.02)


def test_a_right_that_is_never_used_leaves_the_exposure_alone():
    problem = Problem(BlackScholes(100, 0.2, 0.1), Vanilla("call", 50), exercise_dates=[0.01])
    estimate = solve(problem, iterations=20, steps=2, evaluation={"exposure": True}).estimate
    assert estimate.exposure["mean"][-1] == pytest.approx(100 * math.exp(0.1) - 50, rel=0.015)
