import datetime as dt

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_fbsde as fbsde
from lightning_fbsde import BlackScholes, Problem, SettingError, Vanilla
from lightning_fbsde.reporting.contract import contract

TODAY = dt.date(2027, 1, 4)
days = st.lists(st.integers(1, 729), max_size=80)


@given(days, days, st.integers(1, 30), st.integers(1, 4))
def test_the_grid_holds_every_date_and_its_minimum_size(exercise, fixings, steps, substeps):
    exercise, fixings = ([d / 365 for d in [*each, 730]] for each in (exercise, fixings))
    problem = Problem(BlackScholes(), fbsde.BasketAsian(fixings=fixings), None, 2, exercise)
    grid = problem.grid(steps, substeps)
    assert grid.steps >= steps and grid.substeps >= substeps
    assert grid.dates[[0, -1]].tolist() == [0, 2] and (np.diff(grid.dates) > 0).all()
    assert grid.dates[grid.positions(fixings)] == pytest.approx(fixings)
    assert [*grid.step_dates[problem.exercise_steps(grid)], 2] == pytest.approx(
        sorted(set(exercise))
    )


def test_a_daily_calendar_needs_no_step_a_day():
    grid = Problem(BlackScholes(), fbsde.KnockOut(monitoring=30 * 365), maturity=30).grid(20, 1)
    assert grid.steps == 20 and grid.fine_steps < 1.01 * 30 * 365


def test_equal_dates_keep_an_even_grid_and_others_refuse_dt():
    assert Problem(BlackScholes(), Vanilla(), exercise_dates=7).grid(20, 5).dt == 1 / 21
    with pytest.raises(SettingError, match=r"use grid\.fine_spans"):
        _ = Problem(BlackScholes(), Vanilla(), exercise_dates=[0.123]).grid(20, 5).fine_dt


@given(days, st.sampled_from([str, lambda d: d, np.datetime64, lambda d: f"{d} 00:00:00"]))
def test_dates_and_their_year_fractions_agree(listed, spell):
    def build(time, **today):
        market = BlackScholes(rate={time(90): 0.01, time(900): 0.03}, cash_dividends={time(50): 1})
        dates = [time(day) for day in [*listed, 730]]
        return Problem(market, Vanilla("PUT"), None, time(730), dates, **today)

    dated = build(lambda day: spell(TODAY + dt.timedelta(day)), today=TODAY)
    plain = build(lambda day: day / 365)
    assert dated.grid(4, 2) == plain.grid(4, 2)
    assert contract(dated) == {**contract(plain), "today": "2027-01-04"}


@given(st.floats(-0.05, 0.2), st.floats(0.01, 1))
def test_a_flat_curve_is_its_number(rate, volatility):
    curves = BlackScholes(100, {0.3: volatility, 2: volatility}, {0.7: rate, 0.9: rate})
    dw, paths = torch.randn(3, 8, 1, generator=torch.Generator().manual_seed(0)) / 3, []
    for market in (curves, BlackScholes(100, volatility, rate)):
        problem = Problem(market, Vanilla())
        paths.append(problem.process.simulate(problem.grid(4, 2), dw))
    torch.testing.assert_close(*paths)


@pytest.mark.parametrize(
    ("build", "advice"),
    [
        (lambda: BlackScholes(dividend=40), "cash_dividends"),
        (lambda: BlackScholes(volatility=20), "write 0.2"),
        (lambda: BlackScholes(rate={1: 5}), "write 0.05"),
        (lambda: fbsde.Autocallable(barrier=60), "write 0.6"),
        (lambda: fbsde.ReverseConvertible(coupon=0.02), "write 2"),
    ],
)
def test_implausible_values_say_what_was_probably_meant(build, advice):
    with pytest.warns(UserWarning, match=advice):
        build()


def test_a_barrier_pair_must_be_in_order():
    with pytest.raises(SettingError, match=r"problem\.payoff\.barrier .* in that order"):
        fbsde.KnockOut(barrier=[110, 90])


@pytest.mark.parametrize(
    "text",
    ["2027/01/04", "4 Jan 2027", "January 4, 2027", "04-Jan-2027", "2027.1.4", "4th Jan 2027"],
)
def test_a_date_may_be_spelt_in_any_way_that_is_clear(text):
    assert Problem(BlackScholes(), Vanilla(), today=text, maturity="13/01/2027").maturity == 9 / 365


@pytest.mark.parametrize("text", ["27-03-04", "Mar 4 16:00", "4 Jan 27", "Jan 2027", "03.04.2027"])
def test_a_date_that_is_not_clear_is_refused(text):
    with pytest.raises(SettingError, match=r"problem\.today"):
        Problem(BlackScholes(), Vanilla(), today=text)
