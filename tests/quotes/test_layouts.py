"""One surface, however it is written down, gives the same quotes or a refusal with its cause."""

import datetime as dt
import math
import random
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import QuantLib as ql

from lightning_fbsde import LocalVolatility, Problem, SettingError, Vanilla
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.io.quotes import read_quotes
from lightning_fbsde.io.quotes.names import named
from lightning_fbsde.markets.smile.forward import Forward
from lightning_fbsde.markets.smile.implied import implied
from tests.quotes.chains import RATE, TODAY, YIELD, options, pairs, write

pytestmark = pytest.mark.filterwarnings("ignore:problem.process.quotes")

EXPIRY_FORMS = {
    "Expiration Date": lambda day: day,
    "expirydate": lambda day: f"{day:%d %b %Y}",
    "Maturity": lambda day: f"{(day - TODAY).days} DAYS",
    "Days to Expiry": lambda day: (day - TODAY).days,
    "expire_unix": lambda day: int(dt.datetime(*day.timetuple()[:3], 8, tzinfo=dt.UTC).timestamp()),
    "T (yrs)": lambda day: (day - TODAY).days / 365,
}


def written(generator, spot):
    """The options, and their rows in a layout drawn at random."""
    listed = list(options([spot * k / 100 for k in range(85, 116, 5)], spot=spot))
    expiry, as_expiry = generator.choice(list(EXPIRY_FORMS.items()))
    strike, per = generator.choice(
        [
            ("Strike", 1),
            ("strike_price (USD)", 1),
            ("Strike (% of spot)", spot / 100),
            ("K/S", spot),
        ]
    )
    volatility, times = generator.choice([("IV", 1), ("impliedvol", 100), ("Mid Vol (%)", 100)])
    layout = generator.choice(["grid", "turned grid", "rows", "names", "side by side"])
    priced = "grid" not in layout and generator.random() < 0.5
    if priced and per != 1:
        strike, per = "K", 1

    def quote(o):
        return [o.bid, o.ask] if priced else [round(times * o.volatility, 6)]

    heads, calls = ["Bid", "Ask"] if priced else [volatility], listed[::2]
    if "grid" in layout:
        rows = [[f"{expiry} \\ {strike}", *(round(o.strike / per, 6) for o in calls[:7])]]
        for row in (calls[:7], calls[7:]):
            rows.append([as_expiry(row[0].expiry), *(quote(o)[0] for o in row)])
        if layout == "turned grid":
            rows = [list(column) for column in zip(*rows, strict=True)]
            rows[0][0] = f"{strike} \\ {expiry}"
        return listed, rows
    if layout == "side by side":
        header = [*heads, expiry, strike, *heads]
        body = [
            [*quote(c), as_expiry(c.expiry), c.strike / per, *quote(p)] for c, p in pairs(listed)
        ]
        return listed, [["CALLS", "", "PUTS"], header, *generator.sample(body, len(body))]
    if layout == "names":
        name = generator.choice(["occ", "dashed"])
        header, body = ["id", *heads], [[getattr(o, name)(), *quote(o)] for o in listed]
    else:
        header = [expiry, strike, "cp_flag", *heads]
        body = [[as_expiry(o.expiry), o.strike / per, o.side[0], *quote(o)] for o in listed]
    header, body = [*header, "Open Interest"], [[*row, generator.randrange(999)] for row in body]
    order = generator.sample(range(len(header)), len(header))
    return listed, [[row[i] for i in order] for row in (header, *generator.sample(body, len(body)))]


def saved(generator, rows):
    rows = [["Options on ABC"], []] * generator.randrange(2) + rows
    if (separator := generator.choice([",", ";", "\t", "|", None])) is None:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save("quotes.xlsx")
        return "quotes.xlsx"
    if separator == ";":
        rows = [[str(c).replace(".", ",") if isinstance(c, float) else c for c in r] for r in rows]
    return write(rows, delimiter=separator)


@pytest.mark.parametrize("seeds", [range(60), range(60, 120)], ids=str)
def test_one_surface_in_many_layouts_gives_the_same_quotes(seeds):
    for generator in map(random.Random, seeds):
        spot = generator.choice([40, 108, 4500])
        listed, rows = written(generator, spot)
        quotes = LocalVolatility(spot, saved(generator, rows)).quotes[0].on(Calendar(TODAY))
        read = implied("quotes", quotes.listing(), Forward(spot, RATE, YIELD))[0]
        true = [((o.expiry - TODAY).days / 365, o.strike, o.volatility) for o in listed[::2]]
        found = np.stack([read.expiry, read.strike, read.volatility], 1)
        np.testing.assert_allclose(found, true, rtol=1e-5, err_msg=str(rows[:3]))


DAYS, STRIKES = ("2027-04-05", "2027-07-05"), (80, 90, 100, 110, 120)


def each(header, row):
    return header + "\n" + "".join(row(day, k) + "\n" for day in DAYS for k in STRIKES)


def months(header, unit):
    smiles = {3: (22, 20, 19), 6: (24, 22, 21), 9: (26, 24, 23)}
    return header + "".join(
        f"\n{m}{unit},{k},{v}"
        for m in smiles
        for k, v in zip((90, 100, 110), smiles[m], strict=True)
    )


TWO = each("symbol,expiry,strike,vol", lambda d, k: f"AAA,{d},{k},0.2\nBBB,{d},{k},0.6")
SKEW = ",80,90,100,110,120\n6M,28,25,22,20,19\n1Y,28,25,22,20,19\n"
FLAT = {
    "placeholders": each(
        "expiry,strike,type,impliedVolatility",
        lambda d, k: (
            f"{d},{k},call,{0.2 if k >= 100 else 1e-5}\n{d},{k},put,{0.2 if k < 100 else 1e-5}"
        ),
    ),
    "placeholders alone": each(
        "expiry,strike,impliedVolatility",
        lambda d, k: f"{d},{k},{ {80: 1e-5, 110: 0.500005, 120: -99.99}.get(k, 0.2) }",
    ),
    "side by side": each(
        "Expiration Date,Calls,IV,Strike,Puts,IV", lambda d, k: f"{d},C{k},0.2,{k},P{k},0.2"
    ),
    "date and days": each(
        "expirationDate,days_to_expire,strike,impliedVolatility", lambda d, k: f"{d},91,{k},0.2"
    ),
    "mark, bid and ask": each(
        "expiration,strike,mark_iv,bid_iv,ask_iv", lambda d, k: f"{d},{k},20,19,22"
    ),
    "bid and ask": each("expiry,strike,bid vol,ask vol", lambda d, k: f"{d},{k},0.19,0.21"),
    "one word": each("Expiry,strike,impliedvol", lambda d, k: f"{d},{k},20"),
    "names alone": each(
        "instrument_name,mark_iv,underlying_price,volume",
        lambda d, k: f"ABC-5{'APR' if '-04-' in d else 'JUL'}27-{k}-C,20.0,100.5,3",
    ),
    "a volume called vol": each("expiry,strike,Vol,IV,Open Int", lambda d, k: f"{d},{k},35,0.2,7"),
}


def call_at_the_money(text, spot, rate, maturity, today=None, **reading):
    """Black's price, at the fitted volatility of the quote that is that option's."""
    Path("quotes.csv").write_text(text)
    market = LocalVolatility(spot, "quotes.csv", rate, **reading)
    problem = Problem(market, Vanilla(), maturity=maturity, today=today)
    (fit,), t = problem.process.calibrations(), problem.maturity
    (volatility,) = fit.fitted[np.isclose(fit.expiry, t) & np.isclose(fit.strike, spot)]
    growth = math.exp(rate * t)
    return ql.blackFormula(ql.Option.Call, spot, spot * growth, volatility * t**0.5, 1 / growth)


@pytest.mark.parametrize("name", FLAT)
def test_a_flat_smile_is_found_among_what_surrounds_it(name):
    assert call_at_the_money(FLAT[name], 100, 0, DAYS[1], TODAY) == pytest.approx(5.6295, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "terms", "reading", "value"),
    [
        (TWO, (100, 0, DAYS[1], TODAY), {"symbol": "aaa"}, 5.6295),
        (months("expiry,strike,vol", " MOS"), (100, 0.03, 0.75), {}, 9.35),
        (months("Tenor (mths),strike,vol", ""), (100, 0.03, 0.75), {}, 9.35),
        (months("Tenor,strike,vol\nmonths,USD,%", ""), (100, 0.03, 0.75), {}, 9.35),
        (months("Expiries in months\nT,strike,vol", ""), (100, 0.03, 0.75), {}, 9.35),
        ("Expiry \\ % of spot" + SKEW, (108, 0.03, 1), {}, 11.00),
        ("Rates in %\nStrikes relative to spot\nSPX Index" + SKEW, (108, 0.03, 1), {}, 11.00),
        (",Moneyness (%),,,,\nExpiry" + SKEW, (108, 0.03, 1), {}, 11.00),
        ("Spot,108\nmoneyness" + SKEW.replace("\n", "\nexpiry\n", 1), (108, 0.03, 1), {}, 11.00),
        (
            months("Frist,Basis,Schwankung", "M"),
            (100, 0.03, 0.75),
            {"quote_columns": {"expiry": "Frist", "strike": 2, "volatility": "schwankung"}},
            9.35,
        ),
        ("Frist" + SKEW, (100, 0.03, 1), {"quote_columns": {"expiry": "Frist"}}, 11.00 / 1.08),
    ],
    ids=lambda value: str(value)[:20],
)
def test_units_and_settings_are_understood(text, terms, reading, value):
    assert call_at_the_money(text, *terms, **reading) == pytest.approx(value, abs=0.006)


def test_a_grid_with_forwards_and_a_second_row_of_strikes():
    write(
        [
            ["Exp Date", "ImpFwd", "90.0%", "110.0%"],
            ["", "", 91.8, 112.2],
            ["19 Mar 2027", 102.6, 25, 16],
        ]
    )
    quotes, _ = read_quotes("quotes", "quotes.csv", 100)
    assert quotes == {"2027-03-19": {91.8: 0.25, 112.2: 0.16, "forward": 102.6}}


ROW = "\n1,100,0.2"
PRICES = "expiry,strike,type,bid,ask\n1,90,P,3,3.1\n1,100,P,7,7.1\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TWO, "on AAA, BBB; choose one in problem.process.symbol"),
        ("name,iv\nAAA270405C00100000,0.2\nAAA1270405C00100000,0.3\n", "on AAA, AAA1"),
        (
            TWO.replace("symbol", "book"),
            "where 'book' is AAA and BBB.*quote_columns: {symbol: book}",
        ),
        (
            "as of,T,K,iv\n2027-01-04,1,100,0.2\n2027-01-05,1,100,0.21\n",
            "'as of' is 2027-01-04 and",
        ),
        ("ticker,root,T,K,iv\nA,A,1,100,0.2\nA,A1,1,90,0.3\n", "on A, A1"),
        ("ticker,name,T,K,iv\nA,Ay,1,100,0.2\nB,Bee,1,90,0.3\n", "on A, B;"),
        ("expiry,strike,vol\n1,100,0.2\n1,100,0.6\n", "nothing tells them apart"),
        ("Delta,10%,25%,50%,75%,90%\n6M,19,20,22,25,28\n", "by delta are not read"),
        (",10%,25%,50%,75%,90%\n6M,19,20,22,25,28\n", "may be deltas"),
        ("expiry,delta,vol\n1,0.5,0.2\n", "holds no strike"),
        ("Frist" + SKEW, "'frist' in the first cell.*quote_columns: {expiry: Frist}"),
        ("Expiry \\ % of forward" + SKEW, "'forward' in the first cell"),
        ("STDEV" + SKEW, "'stdev' in the first cell"),
        ("Call prices\nExpiry" + SKEW, "may change what the numbers mean"),
        ("Strike/Fwd\nExpiry" + SKEW, "may change what the numbers mean"),
        ("Normal vols in bp\nExpiry" + SKEW, "may change what the numbers mean"),
        ("Expiry" + SKEW + "Strikes are % of the forward", "may change what the numbers mean"),
        ("expiry,strike,vol (bp)" + ROW, "'bp' is not understood.*quote_columns"),
        ("expiry,strike,hist vol" + ROW, "'hist' is not understood"),
        ("expiry,log moneyness,vol" + ROW, "'log' is not understood"),
        ("expiry,S/K,vol" + ROW, "'inverse' is not understood"),
        ("expiry,strike (GBp),vol" + ROW, "'pence' is not understood"),
        ("business days,strike,vol" + ROW, "'business' is not understood"),
        ("expiry,strike,vol,unit\n3,100,0.2,months\n", "'months' under 'unit'"),
        ("expiry,strike,vol,kind\n1,100,0.2,Normal\n", "'Normal' under 'kind'"),
        ("expiry,strike,vol (%)\n1,100,0.8\n", "0.8% or 80%"),
        ("expiry,strike,vol\n1,100 PCT,0.2\n", "cannot read '100 PCT' as the strike"),
        ("expiry,strike,vol\nJUN27,100,0.2\n", "cannot read 'JUN27' as the expiry"),
        ("expiry,strike,vol\n1,100 USD,0.2\n1,90 EUR,0.2\n", "mixes EUR and USD"),
        ("expiry,strike,vol\n1,9000,0.2\n", "nowhere near problem.process.spot"),
        ("expiry,strike,iv,sigma,ivol\n1,100,0.2,0.3,0.4\n", "'iv' and 'ivol' may each hold"),
        ("expiry,iv,strike,iv\n1,0.2,100,0.3\n", "nothing says which is the calls'"),
        (
            'CALLS,,PUTS\n,OI,IV,BID,ASK,STRIKE,BID,ASK,IV,OI,\n,16,20,3,4,100,2,3,21,"1,07,458",\n',
            "holds no expiry",
        ),
        (PRICES.replace("type", "venue"), "nothing says which are calls"),
        (PRICES.replace(",P,", ",C,"), "do not move with the strike"),
        (PRICES.replace(",3,", ",0,").replace(",7,", ",8,"), "1 with no bid, 1 with crossed"),
        ("symbol,strike,iv\nABC270405C00100000,100000,0.2\n", "nowhere near"),
        ("symbol,strike,iv\nABC270405C00100000,90,0.2\n", "disagree with the expiry, strike"),
        ('expiry,strike,vol\n1,"90,0.2\n1,100,0.2\n1,110,0.2\n', "is not closed"),
        ("expiry,strike,vol" + ROW * 1_000_000, "limit of 20,000"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_what_is_not_known_is_refused_with_its_cause(text, cause):
    Path("quotes.csv").write_text(text)
    with pytest.raises(SettingError, match=rf"^problem\.process\.quotes.*{cause}"):
        LocalVolatility(100, "quotes.csv")


def test_a_point_between_thousands_is_no_decimal_point():
    Path("quotes.csv").write_text("Laufzeit;900;1.000;1.100\n6M;25%;22%;20%\n")
    with pytest.raises(SettingError, match=r"1\.000 may mark thousands"):
        LocalVolatility(1000, "quotes.csv")


@pytest.mark.parametrize(
    ("reading", "cause"),
    [
        ({"symbol": "CCC"}, "symbol: the file has no CCC, but AAA, BBB"),
        ({"quote_columns": {"volatilty": "vol"}}, "Did you mean volatility"),
        ({"quote_columns": {"strike": "K"}}, r"quote_columns\.strike: 'K' is none of the columns"),
        ({"symbol": "AAA", "dividend": "implied"}, "implied needs the prices of a call and a put"),
    ],
)
def test_a_wrong_setting_is_named(reading, cause):
    Path("quotes.csv").write_text(TWO)
    with pytest.raises(SettingError, match=cause):
        Problem(LocalVolatility(100, "quotes.csv", **reading), Vanilla(), today=TODAY)


def test_each_asset_takes_its_symbol_from_one_file():
    Path("quotes.csv").write_text(TWO)
    market = LocalVolatility(100, "quotes.csv", symbol=["BBB", "AAA"])
    assert [each.plain()[DAYS[0]][100] for each in market.quotes] == [0.6, 0.2]
    with pytest.raises(SettingError, match="holds what was read for BBB"):
        LocalVolatility(100, market.quotes[0].plain(), symbol="AAA")


def test_weekly_options_on_an_index_are_on_that_index():
    names = ("SPX270416C00100000", "SPXW270416C00100000", "SPX270521C00100000")
    write([["symbol", "iv"], *zip(names, (0.3, 0.2, 0.25), strict=True)])
    quotes, _ = read_quotes("quotes", "quotes.csv", 100)
    assert quotes == {"2027-04-16": {100: 0.2}, "2027-05-21": {100: 0.25}}


@pytest.mark.parametrize(
    "name",
    [
        "SPY   270416P00097500",
        "O:SPY270416P00097500",
        ".SPY270416P97.5",
        "SPY-16APR27-97d5-P",
        "SPY-270416-97.5-P",
        "SPY US 04/16/27 P97.5 Equity",
        "27 Apr 97.50 (SPY2716P97.5-E)",
    ],
)
def test_a_name_gives_the_option(name):
    assert named(name) == ("SPY", dt.date(2027, 4, 16), 97.5, "put")


def test_a_workbook_keeps_its_percentages_and_its_sheets_apart():
    book = openpyxl.Workbook()
    for sheet, volatility in ((book.active, 0.2), (book.create_sheet("BBB"), 0.3)):
        sheet.append(["expiry", "strike", "vol"])
        sheet.append([dt.datetime(2027, 4, 5), 0.9, volatility])
        sheet["B2"].number_format = "0%"
    book.save("quotes.xlsx")
    with pytest.raises(SettingError, match="'sheet' is Sheet and BBB"):
        read_quotes("quotes", "quotes.xlsx", 50)
    quotes, _ = read_quotes("quotes", "quotes.xlsx", 50, "BBB", {"symbol": "sheet"})
    assert quotes == {"2027-04-05": {45: 0.3}}

    book["BBB"]["C2"] = "=0.1+0.2"
    book.save("quotes.xlsx")
    with pytest.raises(SettingError, match="formula in BBB!C2 has no saved value"):
        read_quotes("quotes", "quotes.xlsx", 50)
    with zipfile.ZipFile("quotes.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "damaged")
    with pytest.raises(SettingError, match=r"cannot read quotes\.xlsx as a workbook"):
        read_quotes("quotes", "quotes.xlsx", 50)
