import csv
import datetime as dt
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde.io.prices import read_history
from lightning_fbsde.risk.history import hedge_along
from tests.helpers import SIGMAS, lookback, run, solve

DAYS = [dt.date(2027, 1, 12), dt.date(2027, 1, 13)]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Date,ACME\n2027-01-12,1000.5\n2027-01-13,999\n", "utf-8-sig"),
        (
            "Kurse für ACME\r\nStand;13.01.2027\r\n\r\n"
            "Datum;Kurs\r\n13.01.2027;999,00\r\n;\r\n12.01.2027;1.000,50 €\r\n",
            "cp1252",
        ),
        (
            "Date\tOpen\tClose\tVolume\n1/12/27\t1\t$1,000.50\t5\n"
            "1/13/27\t2\t$999.00\t6\nSource: us\n",
            "utf-16",
        ),
        ('"Jan 12, 2027","1,000.50"\n"13-Jan-2027",999\n', "ascii"),
        ("date|price\n20270112|1000.5\n2027-01-13 16:00:00|999\n2027-01-14|null\n", "ascii"),
        (
            "Price,Close,High,Low,Open,Volume\nTicker,ABC,ABC,ABC,ABC,ABC\nDate,,,,,\n"
            "2027-01-12,1000.5,1,2,3,120000\n2027-01-13,999,1,2,3,98000\n",
            "ascii",
        ),
        ("Date,Close,Volume\n,USD,shares\n2027-01-12,1000.5,5,\n2027-01-13,999,6,\n", "ascii"),
        ("d,p\n12.01.27,1000.5\n13.01.27,999\n", "ascii"),
        ("d,p\n12-Jan-27,1000.5\n13-Jan-27,999\n", "ascii"),
        ("sep=;\nDate;Price\n46399;1000,5\n46400;999\n", "ascii"),
    ],
)
@pytest.mark.filterwarnings("ignore:history")
def test_exports_are_read(text, encoding):
    Path("h.csv").write_bytes(text.encode(encoding))
    history = read_history("h.csv", 1)
    assert (history.dates, history.prices.tolist()) == (DAYS, [[1000.5], [999]])


@pytest.mark.parametrize(
    ("text", "setting", "answer"),
    [
        ("d,p\n12/01/2027,1\n11/01/2027,1\n", "history_day_first", {"day_first": True}),
        ("d,a,b\n2027-01-12,1,2\n", "history_columns", {"columns": ["A"]}),
        ("d;p\n2027-01-12;1,000\n", "history_decimal", {"decimal": "comma"}),
        ("d,e,p\n2027-01-12,2027-01-14,1\n", "history_date_column", {"date_column": "d"}),
    ],
)
def test_what_is_ambiguous_names_its_setting(text, setting, answer):
    Path("h.csv").write_text(text)
    with pytest.raises(fbsde.SettingError, match=setting):
        read_history("h.csv", 1)
    history = read_history("h.csv", 1, **answer)
    assert (history.dates[-1], history.prices[-1, 0]) == (DAYS[0], 1)


@pytest.mark.parametrize(
    "dates", [("27-03-04", "27-03-05"), ("Mar 4 16:00", "Mar 5 16:00"), ("27-Mar-04", "27-Mar-05")]
)
def test_a_year_is_never_guessed(dates):
    Path("h.csv").write_text("date,price\n" + "".join(f"{date},36\n" for date in dates))
    with pytest.raises(fbsde.SettingError, match="ambiguous"):
        read_history("h.csv", 1)


def test_several_tickers_under_stacked_headers():
    Path("h.csv").write_text(
        "Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n2027-01-12,1,2,3,4\n"
    )
    assert read_history("h.csv", 2).names == ["A", "B"]
    assert read_history("h.csv", 2, ["open b", "Open A"]).prices.tolist() == [[4, 3]]


def test_every_row_counts_towards_the_extreme():
    solver = solve(lookback(volatility=0.3), iterations=100, paths=100)
    t, prices = np.array([0, 5, 6, 50, 181, 360]) / 360, np.array([1, 0.97, 0.93, 1.02, 1.1, 1.2])
    along = hedge_along(solver.model, solver.source.sampler, t, prices[:, None])
    for row in (3, 4):
        exact, up = (
            oracles.floating_lookback(
                oracles.market(prices[row] + h, 0.3, 0.01), "call", 0.93, 1 - t[row]
            ).NPV()
            for h in (0, 1e-4)
        )
        assert abs(along.value[row, 0] - exact) < SIGMAS * along.stderr[row, 0] < 0.02 * exact
        assert along.holdings[row, 0, 0] == pytest.approx((up - exact) / 1e-4, abs=0.05)
    assert along.value[-1, 0] == pytest.approx(1.2 - 0.93)


def test_a_forward_is_hedged_exactly_through_dividends():
    market = fbsde.BlackScholes(100, 0.2, 0.05, 0.02, proportional_dividends={0.3: 0.04})
    solver = solve(fbsde.Problem(market, fbsde.Vanilla("call", 0)), iterations=100, paths=100)
    t, prices = np.array([0, 0.2, 0.35, 0.8, 1]), np.array([[100], [110], [95], [120], [105]])
    assert hedge_along(solver.model, solver.source.sampler, t, prices).pnl.abs().max() < 0.3


def test_the_command_writes_the_table_and_warns_of_a_strange_history(capsys):
    Path("h.csv").write_text("Date,=ACME$^{$\n2027-01-04,36\n2027-01-05,20\n2027-03-18,21\n")
    run("american_put", history="h.csv", **{"data.steps": 5})
    with open("out/history.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["exercise"] for row in rows[1:]] == ["1", "1"] and float(rows[2]["value"]) == 19
    assert not any(name.startswith("=") for name in rows[0]) and Path("out/history.png").exists()
    assert "leaves the region" in capsys.readouterr().err


def test_the_command_says_how_it_read_a_history_and_what_is_missing_at_its_ends(capsys):
    rows = ["2027-01-04,#N/A", "2027-02-04,36", "2027-03-04,37", "2027-05-04,#N/A", "soon,38"]
    Path("h.csv").write_text("\n".join(["Date,Close", *rows]))
    said = " ".join(run("american_put", history="h.csv", **{"data.steps": 5})["warnings"])
    assert "2 row(s) with a missing date or price are left out, among them the first and" in said
    assert "'soon,38' has no date" in said
    assert "dates from 'Date', prices from 'Close'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("header", "cell", "cause"),
    [
        ("Close (GBp)", "3600", "may not hold prices.*history_columns"),
        ("Return %", "0.5", "may not hold prices"),
        ("Close", "36 PCT", "cannot read '36 PCT'"),
        ("Close", "36 EUR", "mixes EUR and USD"),
    ],
)
def test_a_word_that_may_change_a_price_is_refused(header, cell, cause):
    Path("h.csv").write_text(f"Date,{header}\n2027-01-04,36 USD\n2027-01-05,37\n2027-01-06,{cell}")
    with pytest.raises(fbsde.SettingError, match=cause):
        read_history("h.csv", 1)


def test_a_digital_s_holdings_are_usable_and_lie_within_their_errors():
    digital = fbsde.Script([{"dates": 1, "do": "pay(1 if S > 120 else 0)"}])
    solver = solve(fbsde.Problem(fbsde.BlackScholes(100, 0.3), digital), iterations=5, paths=64)
    t, prices = np.array([0, 0.33]), np.array([[100.0], [112.0]])
    found = hedge_along(solver.model, solver.source.sampler, t, prices, most=100_000)
    spread = 0.3 * (1 - t[:, None]) ** 0.5
    true = norm.pdf(np.log(prices / 120) / spread - spread / 2) / (prices * spread)
    errors = found.holdings_stderr[:, 0].numpy()
    assert (abs(found.holdings[:, 0].numpy() - true) <= SIGMAS * errors).all()
    assert (errors <= 0.04 * true).all()
