import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import oracles
from lightning_fbsde import (
    BasketAsian,
    BlackScholes,
    BrownianMotion,
    Discounting,
    FloatingLookback,
    Problem,
    SquaredIntegral,
    ZeroDriver,
    reference,
)
from lightning_fbsde.references.closed_forms import floating_lookback
from lightning_fbsde.references.lookup import exact_solution
from tests.helpers import amerasian, assert_mean, lookback, simulate


def value(problem, steps=20, substeps=100):
    known = reference(problem, problem.grid(steps, substeps))
    return known and known.value


@given(
    sign=st.sampled_from([1, -1]),
    distance=st.floats(0, 0.5),
    days=st.integers(5, 1000),
    volatility=st.floats(0.05, 2),
    rate=st.sampled_from([-0.02, 0.01, 0.08]),
    dividend=st.sampled_from([0, 0.03]),
)
def test_the_lookback_formula_matches_quantlib(sign, distance, days, volatility, rate, dividend):
    extreme = 100 * math.exp(-sign * distance)
    market = oracles.market(100, volatility, rate, dividend)
    exact = oracles.floating_lookback(market, "call" if sign > 0 else "put", extreme, days / 360)
    state = torch.tensor([100, extreme, days / 360], dtype=torch.float64)
    ours = floating_lookback(*state, volatility, rate, dividend, sign)
    assert ours.item() == pytest.approx(exact.NPV(), rel=1e-7)


def test_the_papers_problems():
    on_grid = Problem(BlackScholes(1, 1, 0.01), FloatingLookback(monitoring="grid"))
    assert value(lookback()) == pytest.approx(0.582817, abs=1e-6)
    assert value(on_grid) == pytest.approx(0.577397, abs=1e-6)
    assert value(Problem(BrownianMotion(20), SquaredIntegral())) == pytest.approx(20 / 3)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize("monitoring", ["grid", "continuous"])
def test_lookback_references_at_zero_rate_match_simulation(kind, monitoring):
    problem = Problem(BlackScholes(10, 0.4), FloatingLookback(kind, monitoring))
    assert_mean(problem.payoff.terminal(simulate(problem.process, 3, 2)), value(problem, 3, 2))


@pytest.mark.parametrize(
    "problem",
    [lookback(volatility=0.3, rate=0), Problem(BrownianMotion(2, 0.5, 1), SquaredIntegral())],
    ids=["lookback", "quadratic"],
)
def test_exact_solutions_are_martingales_with_the_stated_z(problem):
    paths = simulate(problem.process, 100, size=10_000, dtype=torch.float64)
    state = problem.payoff.state(paths).transpose(0, 1)
    y, z = exact_solution(problem, paths.t[:-1], paths.x.transpose(0, 1)[:-1], state[:-1])
    assert_mean(y[50], value(problem))
    assert_mean(
        y.diff(dim=0)[:50].square().sum(0) - z[:50].square().sum((0, 2)) / 100,
        0,
        0.02 * y[50].var(),
    )


def test_a_reference_belongs_to_its_exact_parameters():
    def changed(market=None, payoff=None, **problem):
        market = {"spot": [100.0] * 5, "volatility": 0.15, "rate": 0.05, **(market or {})}
        problem = {"exercise_dates": 20, **problem}
        return value(Problem(BlackScholes(**market), BasketAsian(**payoff or {}), **problem))

    assert value(amerasian(5)) == changed() == changed(driver=Discounting(0.05)) == 3.1060
    for market in ({"volatility": 0.3}, {"correlation": 0.1}, {"dividend": 0.01}, {"rate": 0}):
        assert changed(market) is None
    for payoff in ({"strike": 101}, {"kind": "put"}, {"weights": [1, 0, 0, 0, 0]}):
        assert changed(payoff=payoff) is None
    for other in ({"maturity": 2}, {"exercise_dates": 10}, {"driver": ZeroDriver()}):
        assert changed(**other) is None
