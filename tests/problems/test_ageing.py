"""A replayed trade pays, path by path, what the same trade does when it is restated by hand."""

import datetime as dt
import math
from pathlib import Path

import pytest
import torch

import lightning_fbsde as fbsde
from lightning_fbsde import (
    Autocallable,
    BasketAsian,
    BlackScholes,
    FloatingLookback,
    KnockIn,
    KnockOut,
    MovingAverage,
    Problem,
    ReverseConvertible,
    Script,
    SettingError,
    Vanilla,
)
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.problems.trial import Trial
from tests.helpers import ROOT, SIGMAS, result, run

START, TODAY, END = "2027-01-04", "2027-07-07", "2028-01-04"
QUARTERS = ["2027-04-05", "2027-07-06", "2027-10-04", END]
MARKET = BlackScholes(90, 0.3, 0.04)
PHOENIX = """
coupons += 2.5
if S >= 0.8 * initial:
    pay(coupons, after="5B")
    coupons = 0
if S >= initial:
    pay(100, after="5B")
    stop()
"""


def daily(special=None, usual=95.0):
    days = (dt.date(2027, 1, 4) + dt.timedelta(n) for n in range(400))
    prices = {str(day): usual for day in days if day.weekday() < 5}
    return prices | {START: 100, TODAY: 90} | (special or {})


def aged(payoff, special=None, today=TODAY, market=MARKET, fixings=None, **more):
    dates = {"today": today, "start": START, "holidays": "XNYS", "maturity": "1Y", **more}
    return Problem(market, payoff, fixings=fixings or daily(special), **dates)


def by_hand(payoff, today=TODAY, **more):
    return Problem(MARKET, payoff, today=today, maturity=END, holidays="XNYS", **more)


def paid(problem, grid):
    like = torch.empty(0, dtype=torch.float64)
    found = settle(problem, Trial.draw(problem, grid, like, 200, True).paths())
    flows = 0 if found.flows is None else found.today + found.flows.sum(1)
    return (found.terminal + flows)[:, 0]


def assert_same(ours, theirs):
    assert ours.maturity == theirs.maturity and ours.exercise == theirs.exercise
    grid = theirs.grid(8, 2)
    expected = paid(theirs, grid)
    assert expected.std() > 0
    torch.testing.assert_close(paid(ours, grid), expected)


def phoenix(dates, state, *first):
    last = {"dates": 1, "do": "pay(100 * min(S / initial, 1))"}
    return Script([*first, {"dates": dates, "do": PHOENIX}, last], state)


def traded_phoenix():
    strike = {"dates": [0], "do": "initial = S"}
    return phoenix({"every": "3M"}, {"initial": 1, "coupons": 0}, strike)


def test_a_phoenix_remembers_its_coupons_and_owes_those_that_are_fixed():
    missed = aged(traded_phoenix(), dict.fromkeys(QUARTERS[:2], 70))
    assert_same(missed, by_hand(phoenix(QUARTERS[2:], {"initial": 100, "coupons": 5})))
    owed = {"dates": [0], "do": 'pay(5, after="4B")'}
    restated = phoenix(QUARTERS[2:], {"initial": 100, "coupons": 0}, owed)
    assert_same(aged(traded_phoenix(), {QUARTERS[0]: 70}), by_hand(restated))


def test_a_trade_that_has_ended_is_worth_what_it_still_owes():
    called = {START: 100, QUARTERS[0]: 70, QUARTERS[1]: 101}
    estimate = fbsde.solve(aged(traded_phoenix(), fixings=called), progress=False).estimate
    assert estimate.y0 == pytest.approx(105 * math.exp(-0.04 * 6 / 365)) and estimate.trusted
    for today, worth in (("2027-07-13", 105), ("2027-07-14", 0), ("2029-01-02", 0)):
        problem = aged(traded_phoenix(), today=today, fixings=called)  # With no later price.
        assert (paid(problem, problem.grid(1, 1)) == worth).all()


@pytest.mark.parametrize(
    ("payoff", "special", "restated"),
    [
        (
            BasketAsian("call", 90, fixings={"every": "3M"}),
            {QUARTERS[0]: 80},
            BasketAsian("call", 90, fixings=QUARTERS[2:], past_fixings=[80, 95]),
        ),
        (KnockIn("put", 100, 80), {"2027-02-10": 79}, Vanilla("put", 100)),
        (KnockIn("put", 100, 80), {}, KnockIn("put", 100, 80)),
        (
            KnockOut("call", 90, 80, monitoring={"every": "3M"}),
            {"2027-02-10": 79},
            KnockOut("call", 90, 80, monitoring=QUARTERS[2:]),
        ),
        (FloatingLookback(), {"2027-02-10": 79}, FloatingLookback(past_extreme=79)),
        (FloatingLookback("put", {"every": "3M"}), {}, FloatingLookback("put", QUARTERS[2:], 100)),
        (
            MovingAverage("put", 3, {"every": "3M"}),
            {},
            MovingAverage("put", 3, QUARTERS[2:], [95, 95]),
        ),
        (
            Autocallable({"every": "3M"}, [1.2, 1.1, 1, 0.9], 2, 0.8),
            {QUARTERS[1]: 105},
            Autocallable(QUARTERS[2:], [1, 0.9], 2, 0.8, initial=100),
        ),
        (
            ReverseConvertible({"every": "3M"}, 2, 0.8),
            {"2027-02-10": 79},
            ReverseConvertible(QUARTERS[2:], 2, 5, [0], initial=100),
        ),
        (
            Script(
                [
                    {"touch": {"low": 80}, "do": "level = S + t"},
                    {"dates": 1, "do": "pay(max(level - S, 0) + t)"},
                ],
                {"level": 0},
            ),
            {"2027-02-10": 70},
            Script([{"dates": 1, "do": f"pay(max({80 + 37 / 365} - S, 0) + 1)"}]),
        ),
        (
            Script(
                [
                    {"touch": {"high": 96}, "between": ["1M", "2M"], "do": "pay(1); stop()"},
                    {"dates": 1, "do": "pay(S)"},
                ]
            ),
            {},
            Script([{"dates": 1, "do": "pay(S)"}]),
        ),
    ],
)
def test_a_replayed_contract_is_the_one_restated_by_hand(payoff, special, restated):
    ours = aged(payoff, special).with_sampled_touches()
    assert_same(ours, by_hand(restated).with_sampled_touches())


def test_a_note_with_memory_pays_what_the_script_does():
    note = Autocallable({"every": "3M"}, 1, 2.5, 0.8, 1, memory=True)
    script = Script(
        [
            {"dates": {"every": "3M"}, "do": PHOENIX.replace(', after="5B"', "")},
            {"dates": 1, "do": "pay(min(S, 100))"},
        ],
        {"initial": 100, "coupons": 0},
    )
    for special in ({QUARTERS[0]: 70}, {QUARTERS[1]: 70}, dict.fromkeys(QUARTERS[:2], 70)):
        assert_same(aged(note, special), aged(script, special))


def test_a_continuous_average_weighs_its_past_by_time():
    problem = aged(BasketAsian("call", 0), fixings=daily({START: 90}, usual=90))
    fresh, share = by_hand(BasketAsian("call", 0)), 184 / 365
    grid = fresh.grid(8, 2)
    torch.testing.assert_close(paid(problem, grid), share * 90 + (1 - share) * paid(fresh, grid))


def test_dates_run_from_the_start_and_past_rights_are_not_used():
    right = {"exercise_dates": {"every": "3M"}}
    assert_same(aged(Vanilla("put"), **right), by_hand(Vanilla("put"), exercise_dates=QUARTERS[2:]))
    counted = aged(Vanilla("put"), maturity=1.0, exercise_dates=4)
    assert [*counted.exercise.times, counted.maturity] == pytest.approx(
        [0.75 - 184 / 365, 1 - 184 / 365]
    )
    do = "if rights > 0 and holder_chooses():\n rights -= 1\n pay(S - 80)\nelse:\n passed += 1"
    swing = Script([{"dates": {"every": "3M"}, "do": do}], {"rights": 2, "passed": 0})
    assert aged(swing).replayed == ["As the script stands today, passed is 2.0"]


def test_today_s_events_read_the_spot_and_the_last_day_pays():
    asian = BasketAsian("call", 80, fixings={"every": "3M"})
    today = QUARTERS[1]
    restated = BasketAsian("call", 80, fixings=QUARTERS[1:], past_fixings=[95])
    assert_same(aged(asian, {today: 90}, today), by_hand(restated, today))
    last = aged(asian, {END: 90}, END)
    assert paid(last, last.grid(1, 1)).tolist() == pytest.approx([(3 * 95 + 90) / 4 - 80] * 200)
    with pytest.warns(UserWarning, match="for today, but today's prices"):
        aged(asian, today=today, special={today: 120})


def test_past_dividends_are_ignored():
    market = BlackScholes(90, 0.3, cash_dividends={"2027-03-01": 5, TODAY: 3, "2027-09-01": 2})
    assert aged(Vanilla(), market=market).process.cash_dividends[0].points == [(56 / 365, 2)]


class Own(Vanilla):
    def terminal(self, paths):
        return paths.x[..., 0].amax(1)


@pytest.mark.parametrize(
    ("payoff", "more", "message"),
    [
        (BasketAsian(fixings={"every": "3M"}), {"fixings": {QUARTERS[0]: 9}}, "for 2027-07-06"),
        (traded_phoenix(), {"fixings": {START: 100, QUARTERS[1]: 90}}, "no price for 2027-04-05"),
        (Autocallable(), {"fixings": {QUARTERS[0]: 9}}, "2027-01-04, which problem.payoff.initial"),
        (KnockIn(), {"fixings": {START: 100}}, "no price for 2027-01-05"),
        (KnockIn(monitoring="grid"), {}, "would move from day to day"),
        (Own(), {}, "what Own did before today cannot be replayed"),
        (Vanilla(), {"today": "2026-01-05"}, "set problem.today to that day or later"),
        (Vanilla(), {"special": {"2027-02-10": -1}}, "2027-02-10 is not positive"),
        (Vanilla(), {"fixings": "nowhere.csv"}, "problem.fixings: there is no file"),
    ],
)
def test_what_cannot_be_replayed_is_refused(payoff, more, message):
    with pytest.raises(SettingError, match=message):
        aged(payoff, **more)


def test_fixings_with_no_start_are_said_to_be_idle():
    with pytest.warns(UserWarning, match="problem.fixings is not read"):
        Problem(MARKET, Vanilla(), fixings={START: 100})


def test_a_gap_only_warns_where_it_may_be_a_holiday():
    with pytest.warns(UserWarning, match="no price on 130 weekday.s. from 2027-01-05"):
        aged(KnockIn(), fixings={START: 100, "2027-03-01": 99}, holidays=None)


def test_a_file_s_columns_are_picked_by_name_and_a_checkpoint_keeps_them():
    Path("closes.csv").write_text(f"date,C,B,A\n{START},1,50,100\n{QUARTERS[0]},1,40,\n")
    market, asian = BlackScholes([90, 45, 2]), BasketAsian(fixings=[QUARTERS[0], END])
    terms = {"market": market, "fixings": "closes.csv", "names": ["A", "B", "C"]}
    problem = aged(asian, assets="B", **terms)
    assert problem.payoff.past_fixings == [40] and problem.start_prices == [45]
    Path("closes.csv").unlink()
    again = rebuild(problem.describe())
    assert again.payoff.past_fixings == [40]


DAY = {
    "problem.today": "2027-04-02",
    "problem.maturity": "1Y",
    "problem.payoff.observations": '{"every": "3M"}',
    "problem.holidays": "XNYS",
    "problem.start": START,
    "problem.fixings": "closes.csv",
    "trainer.max_steps": -1,
    "data.batch_size": 256,
    "evaluation.tolerance": 0.002,
    "evaluation.max_paths": 100_000,
}


@pytest.mark.slow
def test_yesterday_s_weights_serve_though_dates_have_passed(capsys):
    Path("closes.csv").write_text(f"date,A,B,C\n{START},105,105,105\n{QUARTERS[0]},99,99,99\n")
    run("autocallable", "friday", **DAY)
    later = DAY | {"problem.today": "2027-04-06"}
    fresh = run("autocallable", "fresh", **later)
    reused = run(None, "reused", **later, weights_from="friday")
    assert reused["steps"] == 0 and reused["trusted"] and "warning" not in capsys.readouterr().err
    assert abs(reused["y0"] - fresh["y0"]) < SIGMAS * math.hypot(reused["stderr"], fresh["stderr"])
    assert reused["residual_variance"] < 1.5 * fresh["residual_variance"]
    assert run(None, "next", **later | {"problem.today": "2027-04-07"}, weights_from="reused")
    assert result("next")["steps"] == 0


def test_weights_of_an_earlier_release_take_other_steps_once_the_trade_has_a_start(capsys):
    dates = {"problem.today": START, "problem.start": START, "data.steps": 8}
    run(None, weights_from=ROOT / "tests/fixtures/format_3/asian/last.ckpt", **dates)
    assert "starts without them" not in capsys.readouterr().err


def test_moving_today_with_no_start_warns_that_the_dates_moved(capsys):
    run("barrier", "first", **{"problem.today": START})
    run(None, "second", **{"problem.today": TODAY}, weights_from="first")
    assert (
        f"dates have moved with it. For the same trade on a later day, set problem.start to {START}"
        in capsys.readouterr().err
    )
