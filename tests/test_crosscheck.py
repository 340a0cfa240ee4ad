"""A few of the draws of `make crosscheck`, and its solver against values from elsewhere."""

import pytest
import QuantLib as ql

from benchmarks import crosscheck, finite_differences, oracles
from benchmarks.sheets import american, part, problem, stock, vanilla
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


def test_the_first_random_term_sheets():
    trusted = [each for seed in range(6) if (each := crosscheck.compared(seed, 0.01)).trusted]
    assert len(trusted) >= 5
    for outcome in trusted:
        assert outcome.width <= crosscheck.WIDEST, outcome.text
        assert max([outcome.miss + 1.96, *outcome.greeks.values()]) <= SIGMAS, outcome.text


@pytest.mark.parametrize("name", crosscheck.IDENTITIES)
def test_an_identity(name):
    assert crosscheck.IDENTITIES[name](0, tolerance=0.01) <= SIGMAS - 1.96
