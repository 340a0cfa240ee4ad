import math

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats

from benchmarks import oracles
from lightning_fbsde import (
    BackwardSigSolver,
    Basket,
    BlackScholes,
    BrownianMotion,
    Evaluation,
    ForwardSigSolver,
    MaxCall,
    Problem,
    SquaredIntegral,
    Vanilla,
    evaluate,
)
from tests.helpers import SIGMAS, assert_estimates, lookback, solve, trainer

METHODS = pytest.mark.parametrize("method", [ForwardSigSolver, BackwardSigSolver])
PAPER = {
    "activation": "relu",
    "share_weights": False,
    "state_inputs": False,
    "asset_increments": False,
    "directions": 0,
}


@METHODS
def test_lookback_price_and_delta(method):
    estimate = solve(lookback(), method, 150, hedge_paths=20_000).estimate
    assert_estimates(estimate, 0.582817, stderr=0.0015)
    assert estimate.delta[0] == pytest.approx(0.582817, rel=0.02)
    assert estimate.residual_variance < estimate.payoff_variance / 100
    if method is ForwardSigSolver:
        assert estimate.trained_y0 == pytest.approx(0.582817, rel=0.02)


@pytest.mark.slow
def test_a_small_lookback_delta_is_as_accurate_as_a_large_one():
    estimate = solve(lookback(volatility=0.1), iterations=150, hedge_paths=100_000).estimate
    exact = oracles.floating_lookback(oracles.market(1, 0.1, 0.01), "call").NPV()
    assert estimate.delta[0] == pytest.approx(exact, rel=0.02)


@METHODS
@pytest.mark.slow
def test_the_papers_networks_learn_from_signatures_alone(method):
    estimate = solve(lookback(), method, 200, model=PAPER, steps=20, raw_path=True).estimate
    assert_estimates(estimate, 0.582817)
    assert estimate.residual_variance < estimate.payoff_variance / 10


@pytest.mark.parametrize(("model", "log"), [({}, True), ({"embedding": "linear"}, False)])
def test_quadratic(model, log):
    problem = Problem(BrownianMotion(6), SquaredIntegral())
    solver = solve(problem, model=model, steps=5, substeps=10, log_signature=log)
    assert_estimates(solver.estimate, 2, stderr=0.002)


def test_the_same_settings_serve_any_scale():
    small, large = (solve(lookback(spot=spot), iterations=30).estimate for spot in (1, 5000))
    assert_estimates(large, 5000 * 0.582817)
    assert large.stderr / 5000 == pytest.approx(small.stderr, rel=0.05)


@METHODS
def test_a_strike_ladder_matches_black_scholes(method):
    terms, strikes = (100, 0.25, -0.01, 0.02), [80, 100, 125]
    problem = Problem(BlackScholes(*terms), Vanilla("put", strikes), maturity=2)
    estimate = solve(problem, method, hedge_paths=10_000).estimate
    for i, strike in enumerate(strikes):
        exact = oracles.vanilla(oracles.market(*terms), "put", strike, 2)
        assert abs(estimate.y0[i] - exact.NPV()) <= SIGMAS * estimate.stderr[i] < 0.01 * exact.NPV()
        assert abs(estimate.z0[i][0] - 25 * exact.delta()) <= SIGMAS * estimate.z0_stderr[i][0]
        assert estimate.delta[i] == pytest.approx([estimate.z0[i][0] / 25])
        assert estimate.delta_stderr[i] == pytest.approx([estimate.z0_stderr[i][0] / 25])


def test_the_error_of_delta_is_its_spread_between_seeds_on_correlated_assets():
    problem = Problem(BlackScholes([100, 50], [0.2, 0.4], correlation=0.9), Basket(strike=75))
    solver, seeds = solve(problem, iterations=10, paths=1000), range(30)
    asked = Evaluation(0, 1000, hedge_paths=1000)
    runs = [evaluate(solver.model, solver.data.sampler, asked, seed) for seed in seeds]
    spread = np.std([run.delta for run in runs], 0, ddof=1)
    stated = np.mean([run.delta_stderr for run in runs], 0)
    assert spread == pytest.approx(stated, rel=SIGMAS / (2 * len(seeds)) ** 0.5)
    assert f"delta          {runs[0].delta[0]:.4g} +- " in runs[0].summary()


def test_a_correlated_max_call_matches_quantlib_in_price_and_deltas():
    def stulz(first, second):
        markets = oracles.market(first, 0.2, 0.05, 0.01), oracles.market(second, 0.35, 0.05, 0.03)
        option = ql.BasketOption(
            ql.MaxBasketPayoff(oracles.payoff("call", 100)), oracles.european()
        )
        return oracles.priced(option, ql.StulzEngine(*markets, 0.6)).NPV()

    market = BlackScholes([100, 90], [0.2, 0.35], 0.05, [0.01, 0.03], correlation=0.6)
    estimate = solve(Problem(market, MaxCall(100)), hedge_paths=30_000).estimate
    assert_estimates(estimate, stulz(100, 90), stderr=0.003)
    deltas = [stulz(100.5, 90) - stulz(99.5, 90), stulz(100, 90.5) - stulz(100, 89.5)]
    assert estimate.delta == pytest.approx(deltas, rel=0.03)


@pytest.mark.slow
def test_the_interval_covers_the_price_95_times_in_100():
    # Ten trainings, each evaluated on ten sets of fresh paths.
    covered, runner = 0, trainer()
    for training in range(10):
        solver = solve(lookback(), iterations=15, paths=2000, steps=4, seed=training)
        for evaluation in range(10):
            solver.data.seed = 100 + 10 * training + evaluation
            runner.test(solver, solver.data, verbose=False)
            low, high = solver.estimate.ci95
            covered += low <= 0.582817 <= high
    assert stats.binomtest(covered, 100, 0.95).pvalue > 0.01


def test_evaluation_stops_at_the_tolerance_or_the_cap_and_says_which():
    met = solve(lookback(), iterations=20, tolerance=0.004, paths=10**9).estimate
    assert met.stopped_by == "tolerance"
    assert 0.002 < met.stderr / met.y0 <= 0.004
    capped = solve(lookback(), iterations=20, tolerance=0.004, paths=2049).estimate
    assert (capped.stopped_by, capped.paths) == ("max_paths", 2049)


@METHODS
class TestEdgeCases:
    def test_zero_volatility(self, method):
        estimate = solve(
            Problem(BlackScholes(100, 0, 0.05), Vanilla()), method, 20, 500, 100
        ).estimate
        assert estimate.y0 == pytest.approx(100 - 100 * math.exp(-0.05), rel=1e-5)
        assert estimate.stderr < 1e-6
        assert (estimate.z0, estimate.delta) == ([0], None)

    def test_never_in_the_money(self, method):
        estimate = solve(
            Problem(BlackScholes(), Vanilla("call", 1e6)), method, 20, 500, 100
        ).estimate
        assert (estimate.y0, estimate.stderr, estimate.delta) == (0, 0, [0])

    def test_one_step_and_zero_rate(self, method):
        problem = Problem(BlackScholes(), Vanilla())
        solver = solve(problem, method, 50, steps=1, substeps=1, model={"embedding": "linear"})
        exact = oracles.vanilla(oracles.market(100, 0.2), "call", 100).NPV()
        assert_estimates(solver.estimate, exact)

    def test_perfect_correlation(self, method):
        problem = Problem(BlackScholes(rate=0.03, assets=3, correlation=1), Basket())
        estimate = solve(problem, method, 50, hedge_paths=10_000).estimate
        exact = oracles.vanilla(oracles.market(100, 0.2, 0.03), "call", 100)
        assert_estimates(estimate, exact.NPV())
        assert sum(estimate.delta) == pytest.approx(exact.delta(), rel=0.02)
