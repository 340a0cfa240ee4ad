"""From an option chain's prices to a market, and whether a run on it is trusted."""

import math
from pathlib import Path

import numpy as np
import pytest
import yaml

from benchmarks import oracles
from benchmarks.cases.sheets import part, problem
from benchmarks.oracles.smiles import equity_smile
from lightning_fbsde import KnockIn, LocalVolatility, Problem, Script, SettingError, Vanilla
from lightning_fbsde.problems.shifts import scenario
from tests.helpers import SIGMAS, assert_holds, run, solve
from tests.quotes.chains import (
    EXPIRIES,
    LAYOUTS,
    RATE,
    SPOT,
    TODAY,
    YIELD,
    cboe,
    deribit,
    fitted,
    market,
    options,
    write,
    yahoo,
)

pytestmark = pytest.mark.filterwarnings("ignore:problem.process.quotes")
LISTED = list(options())
PUT = next(o for o in LISTED if o[:3] == (EXPIRIES[1], 90, "put"))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("dividend", [YIELD, "implied"])
def test_a_download_gives_the_volatilities_and_forwards_behind_it(layout, dividend):
    fit = fitted(market(layout(LISTED), dividend))
    np.testing.assert_allclose(fit.quoted, [o.volatility for o in LISTED[::2]], rtol=1e-5)
    np.testing.assert_allclose(fit.forward, [o.forward for o in LISTED[::2]], rtol=1e-7)
    assert fit.distances()["worst"] < 1e-3 and "18 in the money" in " ".join(fit.reading)
    assert ("not prices in the currency" in " ".join(fit.notices)) == (layout is deribit)


def test_implied_forwards_allow_for_the_dividends_that_are_listed():
    fit = fitted(market(cboe(LISTED), "implied", cash_dividends={"2027-03-01": 2, "2027-06-01": 9}))
    np.testing.assert_allclose(fit.forward, [o.forward for o in LISTED[::2]], rtol=1e-7)
    assert fit.distances()["worst"] < 1e-3


def test_holes_and_the_side_in_the_money_are_left_out():
    rows = yahoo([o._replace(price=o.price + 3 * (o[1:3] == (80, "call"))) for o in LISTED])
    rows[2][5], rows[4][5], rows[17][6] = 0, 99, ""
    fit = fitted(market(rows))
    assert fit.strike[fit.expiry < 0.3].tolist() == list(range(90, 120, 5))
    assert "1 with no bid, 1 with crossed prices, 1 with no ask" in fit.notices[0]
    assert fit.distances()["worst"] < 1e-3 and not fit.warnings(0.5)[1:]


def test_calls_alone_serve_on_both_sides_of_the_money():
    fit = fitted(market(yahoo(LISTED[::2])))
    np.testing.assert_allclose(fit.quoted, [o.volatility for o in LISTED[::2]], rtol=1e-5)


def test_a_wide_quote_yields_to_narrow_ones():
    true = equity_smile()[1]
    narrow = {k: v for k, v in true.items() if k % 20 == 0}
    quotes = {k: {"volatility": v + 0.015, "spread": 0.04} for k, v in true.items()}
    quotes |= {k: {"volatility": v, "spread": 0.001} for k, v in narrow.items()}
    (fit,) = LocalVolatility(100, {1: quotes}, 0.03, 0.01).calibrations()
    assert abs(fit.fitted - list(true.values()))[abs(fit.strike - 100) <= 30].max() < 0.002
    assert not fit.warnings(1)


def test_prices_for_a_hundred_shares_are_refused():
    rows = yahoo([o._replace(price=100 * o.price) for o in LISTED])
    with pytest.raises(SettingError, match="not prices in the currency of the strikes"):
        market([row[:9] for row in rows])


@pytest.mark.slow
def test_a_listed_put_costs_its_quote_and_its_greeks_hold_its_volatility():
    own = Problem(
        market(cboe(LISTED), "implied"), Vanilla("put", 90), None, PUT.expiry, today=TODAY
    )
    estimate = solve(
        own,
        iterations=60,
        evaluation={"greeks": ["delta", "vega", "rho"], "scenarios": [{"spot": 90}]},
    ).estimate
    assert_holds(estimate, PUT.price)
    exact = oracles.vanilla(
        oracles.market(SPOT, PUT.volatility, RATE, YIELD), "put", 90, own.maturity
    )
    assert estimate.scenarios[0]["y0"] > 1.5 * estimate.y0
    for name, greek in estimate.greeks.items():
        true = getattr(exact, name)()
        assert (
            abs(np.ravel(greek["value"]) - true)
            < SIGMAS * np.ravel(greek["stderr"])
            < abs(true) / 3
        )

    before, (after,) = fitted(own.process), scenario(own, {"spot": 90}).process.calibrations()
    np.testing.assert_allclose([after.quoted, after.forward], [before.quoted, 0.9 * before.forward])
    with pytest.raises(SettingError, match="with symbol, name the file"):
        scenario(own, {"symbol": "XYZ"})


def test_a_run_says_how_it_read_the_file_and_repeats_without_it(capsys):
    rows = cboe(LISTED)
    rows[4][15] = 0
    process = part("LocalVolatility", spot=SPOT, rate=RATE, dividend="implied", quotes=write(rows))
    sheet = {**problem(process, part("Vanilla"), 0.4), "today": str(TODAY)}
    Path("call.yaml").write_text(yaml.safe_dump({"problem": sheet}))
    first, printed = run("call.yaml"), capsys.readouterr().out
    for words in ("side by side", "bid from 'Bid' (prices)", "35 kept", "European", "parity"):
        assert words in printed
    Path("quotes.csv").unlink()
    again = run("out/config.yaml", "again")
    resumed = run(None, "resumed", ckpt_path="out/checkpoints/last.ckpt")
    assert first["y0"] == again["y0"] == resumed["y0"] and first["warnings"] == again["warnings"]
    assert "problem.process.quotes: 35 kept; left out are 1 with no bid" in first["warnings"]


def doubts(process, payoff, maturity=1, **terms):
    own = Problem(process, payoff, maturity=maturity, **terms)
    estimate = solve(own, iterations=0, paths=4096, evaluation={"absolute_tolerance": 0}).estimate
    found = [text for text in estimate.warnings if "that matter to this contract" in text]
    assert not (found and estimate.trusted)
    return found


def spoilt(expiry, strike, by=0.15):
    quotes = {t: dict(row) for t, row in equity_smile().items() if t in (0.5, 1, 2)}
    quotes[expiry][strike] += by
    return LocalVolatility(100, quotes, 0.03, 0.01)


@pytest.mark.parametrize("bad", [80, 100, 120])
def test_a_bad_quote_takes_trust_from_the_contracts_that_depend_on_it(bad):
    process = spoilt(1, bad)
    for strike in (80, 100, 120):
        found = doubts(process, Vanilla("put", strike))
        assert [f"strike {bad} at expiry 1 is" in text for text in found] == [True] * (
            strike == bad
        )


def test_which_quotes_matter_follows_the_contract():
    process, put = spoilt(1, 80), Vanilla("put", 80)
    assert not doubts(process, put, 0.5) and not doubts(process, put, 2)
    assert doubts(process, put, 1.1) and doubts(process, put, exercise_dates=4)
    assert doubts(process, KnockIn("put", 100, barrier=80, monitoring=1))
    assert doubts(process, Script(events=[{"dates": [1], "do": "pay(max(80 - S, 0))"}]), 2)
    assert not doubts(process, Script(exercise="S - 80"))


@pytest.mark.parametrize(("error", "trusted"), [(0.003, True), (0.04, False), (-0.04, False)])
def test_a_forward_against_parity_is_pointed_out(error, trusted):
    process = market(cboe(options(range(80, 121, 10))), YIELD + error)
    found = doubts(process, Vanilla(), PUT.expiry, today=TODAY)
    said = [*found, *fitted(process).notices]
    assert ["problem.process.dividend to implied" in text for text in said] == [True] * 2 * (
        not trusted
    )


def test_a_wrong_spot_is_pointed_out_under_implied_forwards():
    fit = fitted(market(cboe(LISTED), "implied", spot=SPOT * math.exp(0.1)))
    assert "far from problem.process.spot" in fit.notices[0]
