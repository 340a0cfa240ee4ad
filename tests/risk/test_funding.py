"""Risk under drivers whose answer is that of a plain market: a call is always funded by debt."""

import numpy as np
import pytest

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import BlackScholes, Problem, Vanilla
from lightning_fbsde.risk.history import hedge_along
from tests.helpers import SIGMAS, assert_holds, solve

RATE = 0.2
FAST = {"optimiser": "soap", "learning_rate": 0.05}


def call(spot=100, maturity=1.0):
    return oracles.vanilla(oracles.market(spot, 0.3, RATE), "call", 100, maturity=maturity)


@pytest.fixture(scope="module")
def solver():
    problem = Problem(BlackScholes(100, 0.3, 0.02), Vanilla(), fbsde.FundingRates(RATE))
    return solve(problem, iterations=150, paths=100, steps=12, depth=0, model=FAST)


def evaluated(solver, **settings):
    evaluation = fbsde.Evaluation(0, 30_000, hedge_paths=0, **settings)
    return fbsde.evaluate(solver.model, solver.data.sampler, evaluation)


@pytest.mark.slow
def test_greeks(solver):
    greeks, exact = (
        evaluated(solver, greeks=["delta", "gamma", "vega", "rho", "theta"]).greeks,
        call(),
    )
    for name in ("delta", "gamma", "vega", "theta"):
        value, stderr = (np.ravel(greeks[name][key])[0] for key in ("value", "stderr"))
        true = getattr(exact, name)()
        assert abs(value - true) < SIGMAS * stderr < 0.2 * abs(true), name
    # The borrowing rate stays, and nothing is lent.
    assert abs(greeks["rho"]["value"]) < SIGMAS * greeks["rho"]["stderr"] < 0.05 * exact.rho()


def test_vega_with_a_right_to_exercise_that_is_never_used():
    market, driver = BlackScholes(100, 0.3, 0.02), fbsde.FundingRates(RATE)
    problem = Problem(market, Vanilla(), driver, exercise_dates=3)
    settings = {"model": FAST, "evaluation": {"greeks": ["vega"]}}
    vega = solve(problem, paths=8000, steps=12, depth=0, **settings).estimate.greeks["vega"]
    assert abs(vega["value"][0] - call().vega()) < SIGMAS * vega["stderr"][0] < 0.3 * call().vega()


def test_a_scenario_and_the_exposure(solver):
    estimate = evaluated(solver, scenarios=[{"spot": 115}], exposure=True)
    assert_holds(type("Scenario", (), estimate.scenarios[0]), call(115).NPV(), unhedged=None)
    z, weights = np.polynomial.hermite_e.hermegauss(30)
    spots = 100 * np.exp((0.02 - 0.045) / 2 + 0.3 * 0.5**0.5 * z)
    mean = weights @ [call(spot, 0.5).NPV() for spot in spots] / weights.sum()
    assert estimate.exposure["mean"][6] == pytest.approx(mean, rel=0.01)


def test_a_history_between_the_steps_pays_the_funding_out_of_its_premium(solver):
    t = np.arange(0, 181) / 360
    # Its moves are exactly of the usual size, so the hedge leaves next to nothing.
    prices = 100 * np.exp(0.3 / 360**0.5 * (np.arange(181) % 2))
    hedging = hedge_along(solver.model, solver.data.sampler, t, prices[:, None], most=256)
    for row in (1, 44, 179):
        exact = call(prices[row], 1 - t[row])
        error = abs(hedging.value[row, 0] - exact.NPV())
        assert error < SIGMAS * hedging.stderr[row, 0] + 0.003 * exact.NPV()
    funding = (RATE - 0.02) * 0.5 * (call().delta() * 100 - call().NPV())
    assert abs(hedging.pnl[-1, 0]) < 0.1 * funding
