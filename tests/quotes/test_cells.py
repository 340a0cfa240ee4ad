"""Files of implied volatilities, as desks keep them."""

from pathlib import Path

import numpy as np
import pytest

from lightning_fbsde import LocalVolatility, Problem, SettingError, Vanilla

YEARS, STRIKES = (0.5, 1.0), (4050.0, 4500.0, 4950.0)
VOLATILITIES = ((0.25, 0.22, 0.2), (0.245, 0.225, 0.21))
SAME = {
    "rows": "expiry,strike,volatility\n0.5,4050,0.25\n0.5,4500,.22\n0.5,4950,0.2\n"
    "1,4050,0.245\n1,4500,0.225\n1,4950,0.21\n",
    "an export": "Surface of ABC\n\nQuote Date;Type;Strike;Maturity;Bid IV;Mid IV;Ask IV\n"
    + "".join(
        f"2027-01-04;P;{strike:,.2f};{tenor};1;{100 * v:.1f};99\n".translate({44: 46, 46: 44})
        for tenor, row in zip(("6M", "1y"), VOLATILITIES, strict=True)
        for strike, v in zip(STRIKES, row, strict=True)
    ),
    "strikes across": ',"4,050","4,500","4,950"\n6M,25%,22%,20%\n1Y,24.5%,22.5%,21%\n',
    "strikes down": "\t0.5\t1\n4050\t0.25\t0.245\n4500\t0.22\t0.225\n4950\t0.2\t0.21\n",
    "no corner": "0.5 1\n4050 0.25 0.245\n4500 0.22 0.225\n4950 0.2 0.21\n",
    "percent of spot": "Tenor|90%|100%|110%\n6 months|25|22|20\n12M|24.5|22.5|21\n",
    "moneyness": "months,moneyness,impliedVolatility\n6,0.9,0.25\n6,1,0.22\n6,1.1,0.2\n"
    "12,0.9,0.245\n12,1,0.225\n12,1.1,0.21\n",
    "holes": "Strike,6M,9M,1Y\n3000,,n/a,0\n4050,0.25,-,0.245\n4500,0.22,,0.225\n4950,0.2,,0.21\n",
}


def read(text, spot=4500, today=None, encoding="utf-8"):
    Path("quotes.csv").write_text(text, encoding=encoding)
    problem = Problem(LocalVolatility(spot, "quotes.csv"), Vanilla(), today=today)
    return problem.process.quotes[0].listed()[1]


@pytest.mark.parametrize("name", SAME)
def test_every_layout_gives_the_same_quotes(name):
    expected = [np.repeat(YEARS, 3), np.tile(STRIKES, 2), np.ravel(VOLATILITIES)]
    np.testing.assert_allclose(read(SAME[name]), expected)
    np.testing.assert_allclose(read(SAME[name].replace("\n", "\r\n"), encoding="utf-16"), expected)


def test_dates_and_tenors_count_days_from_today():
    text = "expiry,strike,vol\n2027-01-01,100,0.2\n15 Mar 2027,100,0.2\n2W,100,0.2\n1M,100,0.2\n"
    with pytest.warns(UserWarning, match="expired are left out: 2027-01-01"):
        years = read(text, 100, "2027-01-31")[0]
    np.testing.assert_allclose(years * 365, [14, 28, 43])


def test_a_call_and_a_put_of_one_strike_are_averaged():
    with pytest.warns(UserWarning, match="differ by 2 points, at strike 100"):
        assert read("T,K,iv\n1,100,0.21\n1,100,0.23\n", 100)[2] == pytest.approx([0.22])


@pytest.mark.parametrize(
    ("text", "spot", "cause"),
    [
        (",90,100,110\n1Y,0.25,0.22,0.2\n", 4500, "may be percentages"),
        (",0.9,1,1.1\n1Y,0.25,0.22,0.2\n", 50, "may be fractions"),
        (",1,1.1\n1,0.1,0.1\n2,0.1,0.1\n", 1.05, "either edge"),
        ("expiry,strike,vol\n30,100,0.2\n90,100,0.2\n", 100, "days, months or years"),
        ("expiry,strike,vol\n1,100,3\n", 100, "3% or 300%"),
        ("expiry,strike,vol\n03/04/2028,100,0.2\n", 100, "day-month order"),
        ("expiry,strike,vol\n2028-01-04,100,0.2\n", 100, "set problem.today"),
        ("expiry,strike,vol\n1,100,0,2\n", 100, "more cells than the header"),
        ("expiry,strike,vol\n1,100,-0.2\n", 100, "a volatility must be"),
        ("expiry,strike,vol\n1,100,high\n", 100, "cannot read 'high'"),
        (",25DP,ATM,25DC\n1Y,0.25,0.22,0.2\n", 100, "is no strike"),
        (",90,100,110\n1Y,0.25,0.22,0.2\nsoon,0.2,0.2,0.2\n", 100, "in the row 'soon'"),
        (",90,,110\n1Y,0.25,0.22,0.2\n", 100, "0.22 stands in .* the column ''"),
        ("1,100,0.2\n2,100,0.2\n", 100, "has no header"),
        ("nothing\n", 100, "needs columns"),
        ("expiry,strike,vol\n" + "1,100,0.2\n" * 20_001, 100, "20,000"),
        ("years,strike,vol\n" + "".join(f"{k / 9},100,0.2\n" for k in range(1, 82)), 100, "and 80"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_unclear_is_refused_with_its_cause(text, spot, cause):
    with pytest.raises(SettingError, match=rf"^problem\.process\.quotes.*{cause}"):
        read(text, spot)
