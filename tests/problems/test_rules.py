import datetime as dt
import random
import warnings

import pytest
import QuantLib as ql

import lightning_fbsde as fbsde
from lightning_fbsde import BlackScholes, Problem, SettingError, Vanilla
from lightning_fbsde.reporting.contract import contract, describe
from tests.helpers import run

CALENDARS = {
    None: ql.NullCalendar(),
    "weekends": ql.WeekendsOnly(),
    "XNYS": ql.UnitedStates(ql.UnitedStates.NYSE),
    "ECB": ql.TARGET(),
    ("NYSE", "ECB"): ql.JointCalendar(ql.UnitedStates(ql.UnitedStates.NYSE), ql.TARGET()),
}
DAY_COUNTS = {
    "actual/365": ql.Actual365Fixed(),
    "actual/360": ql.Actual360(),
    "30/360": ql.Thirty360(ql.Thirty360.BondBasis),
    "actual/actual": ql.ActualActual(ql.ActualActual.ISDA),
}


def theirs(day):
    return ql.Date(day.day, day.month, day.year)


def some_day(draw):
    """Half are among the last days of a month."""
    first = dt.date(draw.randint(2026, 2040), draw.randint(1, 12), 1)
    return first - dt.timedelta(draw.randint(1, 3) if draw.random() < 0.5 else draw.randint(1, 31))


def fixed(fixings, **terms):
    return Problem(BlackScholes(), fbsde.BasketAsian(fixings=fixings), **terms)


def made(fixings, **terms):
    return contract(fixed(fixings, **terms))["schedules"]["problem.payoff.fixings"]


@pytest.mark.filterwarnings("ignore:.*last period")
@pytest.mark.parametrize("holidays", CALENDARS)
def test_rules_holidays_and_day_counts_agree_with_quantlib(holidays):
    draw, calendar = random.Random(0), CALENDARS[holidays]
    for _ in range(100):
        today, day_count = some_day(draw), draw.choice([*DAY_COUNTS])
        every, months = draw.choice(["1W", "2W", "1M", "2M", "3M", "6M", "1Y"]), draw.randint(2, 40)
        start = today + dt.timedelta(draw.choice([0, 0, draw.randint(1, 20)]))
        end, typed = theirs(today) + ql.Period(months, ql.Months), draw.random() < 0.5
        schedule = ql.Schedule(
            *(theirs(start), end, ql.Period(every), calendar, ql.ModifiedFollowing),
            *(ql.Unadjusted if typed else ql.ModifiedFollowing, ql.DateGeneration.Forward, False),
        )
        expected = list(schedule)[1:]
        problem = fixed(
            {"every": every, "start": start},
            today=today,
            maturity=end.ISO() if typed else f"{months}M",
            holidays=holidays,
            day_count=day_count,
        )
        assert [day.isoformat() for day in problem.payoff.fixings.placed] == [
            day.ISO() for day in expected
        ]
        years = [DAY_COUNTS[day_count].yearFraction(theirs(today), day) for day in expected]
        assert problem.payoff.fixings.times == pytest.approx(years, abs=1e-12)
        assert problem.maturity == pytest.approx(years[-1], abs=1e-12)


@pytest.mark.parametrize("holidays", [each for each in CALENDARS if each])
def test_tenors_and_business_days_agree_with_quantlib(holidays):
    draw, calendar = random.Random(1), CALENDARS[holidays]
    for _ in range(20):
        today, n = some_day(draw), draw.randint(5, 30)
        terms = {"today": today, "holidays": holidays, "maturity": "3Y"}
        days = [theirs(today) + ql.Period(f"{n}{unit}") for unit in "DWM"]
        expected = [calendar.adjust(day, ql.ModifiedFollowing).ISO() for day in days]
        assert made([f"{n}{unit}" for unit in "DWM"], **terms) == expected
        later = [calendar.advance(theirs(today), k, ql.Days).ISO() for k in range(1, n + 1)]
        assert made({"every": "1B", "end": f"{n}B"}, **terms) == later
        assert made({"every": "2B", "end": f"{n // 2 * 2}B"}, **terms) == later[1::2]


def test_new_york_s_year():
    daily = made({"every": "1B"}, today="2027-01-04", maturity="2027-12-31", holidays="XNYS")
    quarterly = made({"every": "3M"}, today="2026-12-26", maturity="1Y", holidays="xnys")
    assert len(daily) == 250
    assert quarterly == ["2027-03-29", "2027-06-28", "2027-09-27", "2027-12-27"]


def test_listed_holidays_close_weekends_too_and_typed_dates_stay():
    terms = {"today": "2027-01-04", "holidays": ["2027-01-11", dt.date(2027, 1, 12)]}
    assert made(["5D", "2027-01-10"], **terms) == ["2027-01-10", "2027-01-13"]


def test_with_no_dates_a_rule_is_equally_spaced():
    assert fixed({"every": "1M"}, maturity="2Y").grid(4, 1) == fixed(24, maturity=2).grid(4, 1)
    assert made({"every": "3M", "start": "6M", "end": 1.1}, maturity=2) == [0.75, 1, 1.1]
    assert fixed(1, maturity="90D", day_count="actual/360").maturity == 0.25


@pytest.mark.parametrize("today", ["2027-01-04", "2027-07-04", "2028-01-31"])
@pytest.mark.parametrize("years", [0.5, 1, 2.5])
def test_a_maturity_in_years_adds_no_period_of_a_few_days(today, years):
    assert len(made({"every": "3M"}, today=today, maturity=years, holidays="XNYS")) == 4 * years


def test_a_period_of_a_few_days_before_a_typed_end_is_kept_and_pointed_out():
    with pytest.warns(UserWarning, match="only 2 day"):
        assert len(made({"every": "3M"}, today="2027-01-04", maturity="2027-07-06")) == 3


def test_every_setting_that_takes_times_takes_tenors_and_rules():
    def build(time, dates):
        quotes = {time("1Y"): {90: 0.22, 110: 0.2}, time("6M"): {100: 0.2}}
        dividends, rate = {time("3M"): 1}, {time("3M"): 0.01, time("1Y"): 0.02}
        markets = [
            BlackScholes(100, {time("6M"): 0.2, time("1Y"): 0.3}, rate, cash_dividends=dividends),
            fbsde.LocalVolatility(100, quotes, rate, cash_dividends=dividends),
        ]
        payoffs = [
            fbsde.Autocallable(dates, [1, 0.9, 0.8, 0.7]),
            fbsde.ReverseConvertible(dates, monitoring=dates),
            fbsde.MovingAverage(window=2, fixings=dates),
            fbsde.FixedLookback(monitoring=dates),
        ]
        terms = {"today": "2026-12-26", "holidays": "XNYS", "day_count": "actual/360"}
        driver = fbsde.CreditRisk(rate)
        problems = [Problem(markets[0], p, driver, time("1Y"), dates, **terms) for p in payoffs]
        smile = Problem(markets[1], Vanilla(), None, time("1Y"), **terms).process
        told = [{**contract(problem), "schedules": None} for problem in problems]
        return told, smile.calibrations()[0].expiry.tolist()

    days = {"3M": "2027-03-29", "6M": "2027-06-28", "9M": "2027-09-27", "1Y": "2027-12-27"}
    by_rule = build(str, {"every": "3M"})
    assert by_rule == build(days.get, [*days.values()])
    assert by_rule[1][-1] == 366 / 360


@pytest.mark.parametrize(
    ("fixings", "terms", "message"),
    [
        ({"every": "1M", "start": "2026-10-04"}, {}, "2 date.* before today.*past_fixings"),
        ({"evry": "1M"}, {}, "Did you mean every"),
        ({"every": 0.25}, {}, r"fixings\.every must be a tenor"),
        ({"every": "0M"}, {}, r"fixings\.every must be a tenor"),
        ({"every": "1M", "start": "2Y"}, {}, "starts at 2029-01-04"),
        ({"every": "1M", "end": "2Y"}, {}, "after problem.maturity"),
        ({"every": "1D"}, {"maturity": "60Y"}, "limit of 20,000"),
        ({"every": "1B"}, {"today": None}, "set problem.today"),
        (["99999Y"], {}, "over 1000 years"),
        ("3M", {}, r"\[3M\], or a rule, such as \{every: 3M\}"),
        (4, {"holidays": "XNYZ"}, "nearest codes are .*XNYS"),
        (4, {"holidays": "XNYS", "today": None}, "needs problem.today"),
        (4, {"day_count": "act/365"}, "problem.day_count must be one of actual/365"),
    ],
)
def test_bad_input_names_its_setting(fixings, terms, message):
    with pytest.raises(SettingError, match=message):
        fixed(fixings, **{"today": "2027-01-04", **terms})


def test_years_that_an_exchange_s_calendar_lacks_are_pointed_out():
    with warnings.catch_warnings(record=True, action="always") as said:
        fixed(["2Y"], today="2100-01-04", maturity="2Y", holidays="XNYS")
    assert "known from" in str(said[0].message)


def test_a_run_shows_its_dates_in_brief_and_writes_them_all():
    settings = {"today": "2027-01-04", "maturity": "1Y", "holidays": "XNYS"}
    flags = {f"problem.{key}": value for key, value in settings.items()}
    written = run("asian_fixings", **flags, **{"problem.payoff.fixings": "{every: 1M}"})
    assert len(written["contract"]["schedules"]["problem.payoff.fixings"]) == 12
    assert run("out/config.yaml", "again")["contract"] == written["contract"]
    shown = [text for _, text in describe(fixed({"every": "1M"}, **settings))]
    assert "problem.payoff.fixings: [2027-02-04, 2027-03-04, ..., 2028-01-04 (12 in all)]" in shown


def test_a_tenor_never_rolls_back_to_today():
    problem = Problem(BlackScholes(), Vanilla(), maturity="1D", today="2027-07-30", holidays="XNYS")
    assert problem.calendar.last_day == dt.date(2027, 8, 2)


@pytest.mark.parametrize(
    ("code", "whole"), [("XSHG", False), ("XNSE", False), ("XNYS", True), ("XKRX", True)]
)
def test_holidays_that_wait_to_be_announced_are_pointed_out(code, whole):
    with warnings.catch_warnings(record=True, action="always") as said:
        fixed(["1Y"], today="2024-01-04", maturity="1Y", holidays=code)
        assert not said
        fixed(["1Y"], today="2040-01-04", maturity="1Y", holidays=code)
    assert {"known in full only up to" in str(each.message) for each in said} == {True} - {whole}
