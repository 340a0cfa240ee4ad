"""Early exercise under a driver that is not plain discounting, against finite differences."""

from dataclasses import replace

import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks.cases.own import Hazard, Straddle
from benchmarks.cases.sheets import part, problem, stock, vanilla
from benchmarks.oracles import finite_differences
from examples.credit_forward import Forward
from examples.default_risk_d100 import LowestPrice
from examples.funding_d100 import BestOfSpread
from lightning_fbsde import BlackScholes, CreditRisk, FundingRates, Problem, Vanilla
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.solvers.presets import presets
from tests.helpers import assert_brackets, assert_holds, assert_mean, solve

QUICKLY = {"model": {"optimiser": "soap", "learning_rate": 0.05}, "depth": 0, "substeps": 1}
FUNDING = part("FundingRates", borrowing_rate=0.2)
FORWARD = part("examples.credit_forward.Forward", strike=90)
BARRIER = {"barrier": 80, "direction": "down", "monitoring": "continuous", "rebate": 4}
NOTE = {"coupon_dates": 4, "coupon": 3, "barrier": 0.8, "initial": 100, "monitoring": [0.5, 1]}


def credit(theirs, ours):
    return part("CreditRisk", counterparty_spread=theirs, own_spread=ours)


def sheet(payoff, driver, by="holder", dates=4):
    market = stock(100, 0.3, 0.02, 0.1)
    return problem(market, payoff, driver=driver, exercise_dates=dates, exercised_by=by)


@pytest.mark.parametrize(
    "terms",
    [
        sheet(FORWARD, FUNDING),
        sheet(FORWARD, FUNDING, "issuer"),
        sheet(FORWARD, credit(0.3, 0.02)),
        sheet(FORWARD, credit(0.3, 0.02), "issuer"),
        sheet(part("KnockOut", kind="call", strike=95, **BARRIER), FUNDING, dates="american"),
        sheet(part("ReverseConvertible", **NOTE), FUNDING, "issuer"),
    ],
)
@pytest.mark.slow
def test_the_interval_holds_on_every_side_trained_or_not(terms):
    exact, given = finite_differences.solve(terms, 600).price, Problem(**rebuild(terms))
    plain = finite_differences.solve({**terms, "driver": {}}, 600).price
    # Where the driver takes most of the value, the steps' error is a large share of the rest.
    steps, width = (64, 0.15) if exact < plain / 4 else (16, 0.01)
    untrained = solve(given, iterations=0, paths=4000, steps=16, **QUICKLY)
    assert_holds(untrained.estimate, exact, width=25, unhedged=None)
    solver = solve(given, iterations=60, paths=4000, steps=steps, **QUICKLY)
    nested = fbsde.Evaluation(0, 2000, hedge_paths=0, dual_bound="nested")
    for estimate in (solver.estimate, fbsde.evaluate(solver.model, solver.data.sampler, nested)):
        assert estimate.bounds_hold
        assert_holds(estimate, exact, width=width)
        assert estimate.ci95[1] - estimate.ci95[0] < max(abs(exact - plain), 0.02 * exact)


def test_a_driver_that_is_neither_convex_nor_concave_gets_an_interval_but_no_bounds():
    terms = sheet(FORWARD, credit({0.5: 0.02, 1.0: 0.2}, 0.15))
    estimate = solve(Problem(**rebuild(terms)), iterations=60, steps=16, **QUICKLY).estimate
    assert estimate.bounds_hold is False
    assert_holds(estimate, finite_differences.solve(terms, 600).price)


def test_a_rate_that_depends_on_the_path_gets_both_bounds():
    put = Problem(BlackScholes(100, 0.3, 0.03), Vanilla("put"), Hazard(), 2, 10)
    estimate = solve(put, iterations=100, steps=20, **QUICKLY).estimate
    assert estimate.bounds_hold and estimate.trusted
    assert_brackets(estimate, 13.2545)
    assert estimate.upper.value - estimate.lower.value < 0.02 * 13.2545


class RunningCost(fbsde.Driver):
    def f(self, t, state, y, z):
        return -1 + 0 * y


def test_a_holder_who_pays_to_hold_on_exercises_for_nothing():
    worthless = Problem(BlackScholes(), Vanilla("put", 1), RunningCost(), exercise_dates=4)
    estimate = solve(worthless, iterations=0, paths=100, steps=4).estimate
    assert [estimate.lower.value, estimate.upper.value] == pytest.approx([-0.25, -0.25])


def test_the_finite_differences_meet_known_values_under_both_drivers():
    call = problem(stock(100, 0.25, 0.02, 0.08), vanilla("call", 100), 2, exercise_dates=10)
    call["driver"] = part("FundingRates", borrowing_rate=0.07)
    forward = problem(stock(100, 0.3, 0.02), {**FORWARD, "init_args": {"strike": 100}}, 5)
    forward["driver"] = credit(0.06, 0.01)
    prices = [finite_differences.solve(each).price for each in (call, forward)]
    assert prices == pytest.approx([11.8911, 4.4224], abs=3e-4)


@pytest.mark.parametrize("strong", [False, True])
def test_nested_increments_have_mean_zero_under_the_change_of_measure(strong):
    driver = fbsde.QuadraticDriver(0.15) if strong else FundingRates(0.15)
    market = BlackScholes(100, 0.3, 0.02)
    given = Problem(market, fbsde.KnockOut("call", 90, 70, rebate=5), driver, exercise_dates=2)
    solver = solve(given, iterations=30, paths=10, steps=4, **QUICKLY)
    source = replace(solver.source, sampler=replace(solver.source.sampler, branches=4))
    assert (source.sampler.drift is not None) == strong
    batch = source.batch(Purpose.NESTED, 0, 10_000)
    with torch.no_grad():
        inputs = solver.model.inputs(batch.features)
        scheme = solver.model.scheme(inputs, batch)
        nested = Nested(solver.model, source.sampler, batch, inputs, scheme)
        for each in (scheme, nested.hedged(solver.model.value(inputs, batch.features))):
            assert_mean(each.terms.martingale[..., 0].T, 0)


@pytest.mark.parametrize(
    ("payoff", "side"),
    [(BestOfSpread(95, 115), 1), (LowestPrice(), -1), (Straddle(), 0), (Forward(), 0)],
)
def test_a_payoff_on_the_best_or_worst_asset_is_ranked_unasked(payoff, side):
    given = Problem(BlackScholes(assets=5), payoff, CreditRisk(0.05), exercise_dates=4)
    assert given.leading_side == side
    assert ("ranks" in presets(given)["model"]["init_args"]) == bool(side)
