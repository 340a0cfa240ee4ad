"""Dividend, monitoring, flows, exercise; and an American right before them all."""

import math

import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks.cases.sheets import part, problem, stock
from benchmarks.oracles import finite_differences
from lightning_fbsde import BlackScholes, KnockOut, Paths, Problem, ReverseConvertible
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.problems.settlement import proceeds, settle
from lightning_fbsde.reporting.contract import contract
from tests.helpers import assert_estimates, assert_holds, solve

MARKET = BlackScholes(100, 0.2, 0.04)


class OwnKnockOut(fbsde.Payoff):
    def __init__(self):
        self.dates = fbsde.Schedule([0.5])

    def exercise(self, paths):
        price = paths.x[..., 0]
        touched = paths.running((price > 105) & paths.is_date(self.dates), "max")
        return (paths.at_steps(price) - 100).relu() * ~touched


@pytest.mark.parametrize(
    ("payoff", "market", "by", "expected"),
    [
        (KnockOut("call", 100, 105, "up", [0.5]), {}, "holder", [0, 10, 0]),
        (OwnKnockOut(), {}, "holder", [0, 10, 0]),
        (OwnKnockOut(), {"cash_dividends": {0.5: 4}}, "holder", [0, 14, 0]),
        (KnockOut("call", 100, 105, "up", [0.5], 30), {}, "issuer", [0, 10, 0]),
        (fbsde.BasketAsian("put", 120, fixings=2, past_fixings=[100]), {}, "holder", [20, 20, 20]),
        (fbsde.FloatingLookback("put", [1.0]), {}, "issuer", [0, 0, 10]),
        (ReverseConvertible(2, 5, 0), {}, "issuer", [100, 100, 100]),
        (ReverseConvertible([0.0], 5, 0.95), {}, "holder", [105, 100, 100]),
        (fbsde.Autocallable([0.5], 1, 5), {}, "issuer", [100, 100, 0]),
    ],
)
def test_all_that_the_best_american_exercise_gets_on_each_date(payoff, market, by, expected):
    stated = Problem(BlackScholes(**market), payoff, exercise_dates="american", exercised_by=by)
    paths = Paths(stated.process, fbsde.TimeGrid(1.0, 2, 1), torch.tensor([[[100.0], [110], [90]]]))
    paid = settle(stated, paths)
    flows = 0 if paid.flows is None else torch.cat([paid.today[:, None], paid.flows], 1)
    total = proceeds(stated, paths, paid, slice(None)) + flows
    assert total.flatten().tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("barrier", "monitoring", "value"), [(105, [0.25], 8.2283), (120, 4, 9.5177)]
)
def test_an_american_holder_exercises_just_before_the_barrier_is_read(barrier, monitoring, value):
    payoff = KnockOut("call", 100, barrier, "up", monitoring)
    estimate = solve(Problem(MARKET, payoff, exercise_dates="american"), steps=12).estimate
    assert_holds(estimate, value)
    assert estimate.ci95[1] - estimate.ci95[0] < 0.04 * value


def test_inner_paths_see_the_instant_before_a_date():
    payoff = part("BasketAsian", kind="put", strike=110, fixings=[0.5], past_fixings=[100])
    sheet = problem(stock(100, 0.3, 0.05), payoff, exercise_dates="american")
    nested = {"dual_bound": "nested"}
    estimate = solve(Problem(**rebuild(sheet)), steps=4, evaluation=nested).estimate
    assert_holds(estimate, finite_differences.solve(sheet).price)
    assert estimate.upper.value - estimate.lower.value < 0.01 * estimate.y0


def test_an_issuer_calls_just_before_the_first_coupon():
    note = Problem(MARKET, ReverseConvertible(4, 5, 0, [1.0]), None, 1, "american", None, "issuer")
    estimate = solve(note, iterations=20, steps=8, paths=2000).estimate
    assert estimate.y0 == pytest.approx(100 * math.exp(-0.01), rel=1e-5)


def test_a_flow_today_is_paid_on_exercise_today():
    payoff = ReverseConvertible([0, 0.5, 1], 5, 0, [1.0])
    note = Problem(MARKET, payoff, exercise_dates=[0, 0.5], exercised_by="issuer")
    estimate = solve(note, iterations=5, paths=2000, evaluation={"exposure": True}).estimate
    assert estimate.ci95 == [105, 105] and not any(estimate.exposure["mean"])


@pytest.mark.parametrize("method", [fbsde.ForwardSigSolver, fbsde.BackwardSigSolver])
def test_a_flow_today_is_in_the_price_and_not_in_the_value_after_it(method):
    note, later = Problem(MARKET, ReverseConvertible([0, 1], 5, 0)), 105 * math.exp(-0.04)
    risk = {"exposure": True, "greeks": ["theta"]}
    solver = solve(note, method, 5, 2000, evaluation=risk)
    assert solver.estimate.y0 == pytest.approx(5 + later)
    assert solver.estimate.exposure["mean"][0] == pytest.approx(later)
    assert solver.predict([100]).y.item() == pytest.approx(later)
    assert solver.estimate.greeks["theta"]["value"] == pytest.approx(0.04 * later, rel=0.01)


class OwnRate(fbsde.Driver):
    affine_in_y = True

    def f(self, t, state, y, z):
        return -0.08 * y


@pytest.mark.parametrize("driver", [fbsde.Discounting(0.08), OwnRate()], ids=["ours", "own"])
@pytest.mark.slow
def test_a_rebate_is_discounted_at_the_drivers_rate(driver):
    payoff = KnockOut("call", 1e5, 90, "down", rebate=10)
    rebate = Problem(BlackScholes(100, 0.25, 0.02), payoff, driver, 5)
    assert_estimates(
        solve(rebate, iterations=30, paths=50_000, steps=20).estimate, 8.2197, 2e-4, 1e-3
    )


def test_a_subclass_escapes_its_barrier_once():
    payoff = type("Mine", (KnockOut,), {"state": lambda self, paths: None})("call", 100, 105, "up")
    stated = Problem(BlackScholes(), payoff, exercise_dates="american")
    x = torch.tensor([[[100.0], [110], [120]]])
    assert settle(stated, Paths(stated.process, fbsde.TimeGrid(1.0, 2, 1), x)).flows.sum() == 5


def test_triggers_stay_with_their_dates():
    notes = [
        Problem(BlackScholes(100, 0.2, 0.03), fbsde.Autocallable(dates, levels, 5, 0.9), None, 1.5)
        for dates, levels in (([1.5, 1, 0.5], [0.8, 1, 1.1]), ([0.5, 1, 1.5], [1.1, 1, 0.8]))
    ]
    assert contract(notes[0]) == contract(notes[1])
    assert_estimates(solve(notes[0], iterations=20).estimate, 103.080, unhedged=0.6)
