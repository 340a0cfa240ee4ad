import math

import pytest
import QuantLib as ql
import torch

from benchmarks import oracles
from lightning_fbsde import (
    BasketAsian,
    BlackScholes,
    BrownianMotion,
    FixedLookback,
    FloatingLookback,
    KnockOut,
    MaxCall,
    Paths,
    SquaredIntegral,
    TimeGrid,
)
from tests.helpers import assert_mean, simulate

TERMS = (100, 0.3, 0.05, 0.02)


def discounted(payoff):
    # Four fine steps: without the bridge, these prices would be tens of percent out.
    return math.exp(-0.05) * payoff.terminal(simulate(BlackScholes(*TERMS), 2, 2, 400_000))


@pytest.mark.parametrize("kind", ["call", "put"])
def test_continuous_lookbacks_match_quantlib_on_a_coarse_grid(kind):
    market = oracles.market(*TERMS)
    assert_mean(discounted(FloatingLookback(kind)), oracles.floating_lookback(market, kind).NPV())
    engine = ql.AnalyticContinuousFixedLookbackEngine(market)
    options = [
        ql.ContinuousFixedLookbackOption(100, oracles.payoff(kind, strike), oracles.european())
        for strike in (90, 110)
    ]
    exact = [oracles.priced(option, engine).NPV() for option in options]
    assert_mean(discounted(FixedLookback(kind, [90, 110])), exact)


@pytest.mark.parametrize("kind", ["call", "put"])
@pytest.mark.parametrize(
    ("direction", "barrier", "style"),
    [("down", 85, ql.Barrier.DownOut), ("up", 130, ql.Barrier.UpOut)],
)
def test_continuous_barriers_match_quantlib_on_a_coarse_grid(kind, direction, barrier, style):
    option = ql.BarrierOption(style, barrier, 0, oracles.payoff(kind, 100), oracles.european())
    exact = oracles.priced(option, ql.AnalyticBarrierEngine(oracles.market(*TERMS))).NPV()
    assert_mean(discounted(KnockOut(kind, 100, barrier, direction)), exact)


def test_the_maximum_of_brownian_motion_follows_the_reflection_principle():
    maximum = simulate(BrownianMotion(volatility=2), 2).running_maximum(continuous=True)
    assert_mean(maximum[:, -1], 2 * math.sqrt(2 / math.pi))


@pytest.mark.parametrize("substeps", [2, 3])
def test_the_time_integral_has_its_exact_law_on_any_grid(substeps):
    # The plain trapezoid rule would be 6% or 3% short of this variance.
    paths = simulate(BrownianMotion(3), 1, substeps, size=400_000)
    assert_mean(SquaredIntegral().terminal(paths), 1)
    assert_mean(paths.integral(paths.x[..., 0])[:, -1] * paths.x[:, -1, 0], 1 / 2)


@pytest.mark.slow
def test_an_asian_on_two_substeps_has_no_visible_bias():
    paths = simulate(BlackScholes(100, 0.15, 0.05), 20, 2, size=400_000)
    average = paths.average(paths.x[..., 0])[:, -1]
    hedge = 0.65 * (average - 100 * math.expm1(0.05) / 0.05)
    assert_mean(math.exp(-0.05) * (BasketAsian().terminal(paths) - hedge), 4.6864, bias=1e-3)


def test_the_asian_exercises_on_the_average_so_far():
    paths = Paths(BlackScholes(), TimeGrid(1.0, 2, 2), torch.linspace(100, 60, 5)[None, :, None])
    assert BasketAsian("put", 100).exercise(paths)[0].tolist() == pytest.approx([0, 10, 20])
    assert BasketAsian("call", 170, [2]).exercise(paths)[0].tolist() == pytest.approx([30, 10, 0])


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (FloatingLookback("call", "grid"), [0, 30, 10]),
        (FloatingLookback("put", "grid"), [0, 0, 30]),
        (FixedLookback("call", 105, "grid"), [0, 5, 15]),
        (KnockOut("put", 120, 115, "up", "grid"), [20, 10, 0]),
        (KnockOut("call", 80, 85, "down", "grid"), [20, 0, 0]),
        (MaxCall(95), [5, 15, 0]),
    ],
    ids=repr,
)
def test_exercise_values_worked_out_on_paper(payoff, expected):
    x = torch.tensor([100.0, 80, 110, 120, 90])[None, :, None]
    paths = Paths(BlackScholes(), TimeGrid(1.0, 2, 2), x)
    assert payoff.exercise(paths)[0].tolist() == pytest.approx(expected, abs=1e-4)
