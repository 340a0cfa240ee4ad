"""A few of the draws of `make crosscheck`, and its solver against values from elsewhere."""

import pytest
import QuantLib as ql

from benchmarks import oracles
from benchmarks.accuracy import crosscheck
from benchmarks.cases.markets import jumps
from benchmarks.cases.sheets import american, part, problem, stock, vanilla
from benchmarks.oracles import finite_differences
from benchmarks.oracles.smiles import equity_smile
from tests.helpers import SIGMAS


def test_the_finite_differences_match_quantlib():
    market, terms = stock(100, 0.25, 0.08, 0.04), {"kind": "call", "strike": 90, "rebate": 3}
    engine = ql.AnalyticBarrierEngine(oracles.market(100, 0.25, 0.08, 0.04))
    for name, style in (("KnockOut", ql.Barrier.DownOut), ("KnockIn", ql.Barrier.DownIn)):
        payoff = part(name, **terms, barrier=95, direction="down", monitoring="continuous")
        option = ql.BarrierOption(style, 95, 3, oracles.payoff("call", 90), oracles.european())
        ours = finite_differences.solve(problem(market, payoff))
        assert ours.price == pytest.approx(oracles.priced(option, engine).NPV(), abs=2e-4)
    exact = oracles.vanilla(oracles.market(100, 0.25, 0.08, 0.04), "put", 110)
    ours = finite_differences.solve(problem(market, vanilla("put", 110)))
    assert ours == pytest.approx((exact.NPV(), exact.delta(), exact.gamma()), abs=1e-4)
    put = finite_differences.solve(american(stock(36, 0.2, 0.06), "put", 40))
    assert put.price == pytest.approx(4.48667, abs=2e-4)


def test_the_finite_differences_match_published_values_under_jumps_and_a_smile():
    crashes = part(
        "Merton", spot=100, volatility=0.15, rate=0.05, dividend=0, **jumps(0.1, -0.9, 0.45)
    )
    put = finite_differences.solve(american(crashes, "put", 100, 0.25))
    assert put.price == pytest.approx(3.24124, abs=5e-4)
    smile = part("LocalVolatility", spot=100, quotes=equity_smile(), rate=0.03, dividend=0.01)
    ours = finite_differences.solve(problem(smile, vanilla("put", 90)), points=1200)
    exact = oracles.vanilla(oracles.market(100, equity_smile()[1][90], 0.03, 0.01), "put", 90)
    assert ours == pytest.approx((exact.NPV(), exact.delta(), exact.gamma()), abs=5e-4)


@pytest.mark.slow
def test_the_first_random_term_sheets():
    trusted = [each for seed in range(3) if (each := crosscheck.compared(seed, 0.01)).trusted]
    assert len(trusted) >= 2
    for outcome in trusted:
        assert outcome.width <= crosscheck.WIDEST, outcome.text
        assert max([outcome.miss + 1.96, *outcome.greeks.values()]) <= SIGMAS, outcome.text


@pytest.mark.parametrize("name", crosscheck.IDENTITIES)
@pytest.mark.slow
def test_an_identity(name):
    assert crosscheck.IDENTITIES[name](0, tolerance=0.01) <= SIGMAS - 1.96
