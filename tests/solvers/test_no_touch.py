"""Barriers at which the value jumps."""

from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
import torch

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import BlackScholes, KnockIn, KnockOut, Problem
from lightning_fbsde.solvers.presets import presets
from tests.helpers import assert_mean, simulate, solve

LIKE = torch.empty(0)


class LooksAhead(BlackScholes):
    def step_variance(self, grid, x):
        return super().step_variance(grid, x) * (x[:, 1:, 0] / x[:, :-1, 0]) ** 8


def up_and_out(spot, maturity=1.0):
    terms = (120, 0, oracles.payoff("call", 100), oracles.european(maturity))
    engine = ql.AnalyticBarrierEngine(oracles.market(spot, 0.2, 0.03))
    return oracles.priced(ql.BarrierOption(ql.Barrier.UpOut, *terms), engine).NPV()


@pytest.mark.parametrize(
    "market",
    [
        BlackScholes(100, {0.25: 0, 1: 0.3}, 0.1, cash_dividends={0.5: 5}),
        LooksAhead(100, 0.3),
        fbsde.Heston(xi=1.5, v0=0),
        fbsde.RoughBergomi(100),
    ],
    ids=repr,
)
def test_the_options_gain_nothing_on_average_in_any_market(market):
    problem = Problem(market, KnockOut(barrier=[85, 110]))
    sampler = replace(fbsde.PathDataModule(problem, 4, 3, depth=0).sampler, no_touch=True)
    batch = sampler.sample(40_000, [0], LIKE)
    gains, x = batch.increments.no_touch, batch.features.x[:-1, :, :1]
    assert gains[-1].std() > 0.05
    for weight in (1, x > 100):
        assert_mean((gains * weight).transpose(0, 1), 0, bias=1e-6)


@pytest.mark.slow
def test_they_cut_the_noise_and_are_part_of_the_hedge():
    problem = Problem(BlackScholes(100, 0.2, 0.03), KnockOut(barrier=120, direction="up"))
    plain, hedged = (
        solve(problem, model={"no_touch": each, "optimiser": "soap"}, substeps=1, depth=0)
        for each in (False, True)
    )
    assert abs(hedged.estimate.y0 - up_and_out(100)) < 4 * hedged.estimate.stderr
    assert hedged.estimate.residual_variance < plain.estimate.residual_variance / 2
    delta = (up_and_out(117.1, 0.1) - up_and_out(116.9, 0.1)) / 0.2
    held = hedged.predict(np.linspace(100, 117, 10)).holdings[0, -1, 0]
    # Without the option's own Z, the holding would have the other sign.
    assert float(held) == pytest.approx(delta, rel=0.5)


@pytest.mark.parametrize(
    ("payoff", "terms", "chosen"),
    [
        (KnockOut(barrier=120, direction="up"), {}, True),
        (KnockIn("put", barrier=80), {}, True),
        (KnockOut(rebate=1), {}, True),
        (KnockOut(), {}, False),
        (KnockOut(barrier=120, direction="up", monitoring=4), {}, False),
        (KnockOut(barrier=120, direction="up"), {"exercise_dates": 4}, False),
    ],
)
def test_they_are_chosen_where_a_touch_at_maturity_changes_the_payment(payoff, terms, chosen):
    model = presets(Problem(BlackScholes(), payoff, **terms))["model"]["init_args"]
    assert model.get("no_touch", False) == chosen


@pytest.mark.parametrize("width", [2, 5, 10, 25])
def test_a_corridors_chance_of_a_touch_is_exact_on_one_step(width):
    paths = simulate(BlackScholes(100, 0.25, 0.1), 1, maturity=0.05, dtype=torch.float64)
    paths = replace(paths, uniform=torch.zeros(len(paths.x), 1))
    alive = 1 - paths.bridge.exit_chance(100 - width, 100 + 2 * width)[:, 1]
    terms = (100 - width, 100 + 2 * width, 0, oracles.payoff("call", 100), oracles.european(0.05))
    engine = ql.AnalyticDoubleBarrierEngine(oracles.market(100, 0.25, 0.1), 20)
    exact = oracles.priced(ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, *terms), engine).NPV()
    assert_mean(np.exp(-0.005) * alive * (paths.x[:, 1, 0] - 100).relu(), exact)
