"""The fit to a smile, and the paths under it."""

import math
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
import torch
import yaml

from benchmarks import oracles
from benchmarks.cases.sheets import part, problem
from benchmarks.oracles import finite_differences
from benchmarks.oracles.smiles import SSVI, equity_smile
from lightning_fbsde import (
    FundingRates,
    LocalVolatility,
    Problem,
    SettingError,
    SigSolver,
    UntrustedResult,
    Vanilla,
    solve_book,
)
from lightning_fbsde.markets.smile.smoother import Stage, smoothed
from lightning_fbsde.parts.component import rebuild
from tests.helpers import QUICK, SIGMAS, assert_holds, assert_mean, run, solve

FEW = {0.5: {80: 0.28, 100: 0.22, 120: 0.19}, 1.0: {80: 0.27, 100: 0.22, 120: 0.195}}


def smile(quotes=None, **terms):
    return LocalVolatility(100, quotes or equity_smile(), 0.03, 0.01, **terms)


def paths(market, maturity, size=100_000):
    own = Problem(
        market, Vanilla() if market.assets == 1 else rebuild(part("Basket")), None, maturity
    )
    grid = own.grid(20, 4)
    dw = torch.randn(
        size, grid.fine_steps, market.assets, generator=torch.Generator().manual_seed(0)
    )
    return grid, own.process.simulate(grid, dw * grid.fine_spans(dw).sqrt()[:, None])


def test_clean_quotes_are_followed_and_give_back_the_volatility_behind_them():
    market = smile()
    (fit,) = market.calibrations()
    middle = (fit.expiry > 0.24) & (abs(fit.strike - 100) <= 30)
    assert abs(fit.fitted - fit.quoted)[middle].max() < 5e-4 and not fit.warnings(3)
    x = torch.linspace(70, 130, 13, dtype=torch.float64)[:, None]
    ours = market.volatility_at(x.new_tensor([0.875]), x)[:, 0]
    exact = SSVI().local_variance(np.log(x[:, 0].numpy() / 100) - 0.02 * 0.875, 0.875) ** 0.5
    np.testing.assert_allclose(ours, exact, rtol=0.03)


@pytest.mark.parametrize(
    ("dividends", "forward"),
    [
        ({}, 100 * math.exp(0.02)),
        (
            {"cash_dividends": {0.3: 3, 0.8: 3, 1.3: 3}, "proportional_dividends": {0.8: 0.02}},
            0.98 * (100 * math.exp(0.02) - 3 * math.exp(0.014)) - 3 * math.exp(0.004),
        ),
    ],
)
def test_simulated_options_cost_what_they_are_quoted_at(dividends, forward):
    last = paths(smile(**dividends), 1)[1][:, -1, 0]
    assert_mean(last, forward)
    for strike, volatility in equity_smile()[1].items():
        kind, sign = ("call", 1) if strike > forward else ("put", -1)
        exact = ql.blackFormula(oracles.KINDS[kind], strike, forward, volatility)
        assert_mean((sign * (last - strike)).relu(), exact)


def test_large_cash_dividends_leave_the_quotes_and_the_forward_as_they_are():
    quotes = {5: {40: 0.47, 60: 0.41, 80: 0.37, 100: 0.35, 130: 0.33}}
    market = LocalVolatility(100, quotes, 0.03, cash_dividends={k + 0.5: 5 for k in range(5)})
    grid, x = paths(market, 5)
    assert_mean(math.exp(-0.15) * x[:, -1, 0], 76.786)
    assert_mean(math.exp(-0.15) * (60 - x[:, -1, 0]).relu(), 12.035)
    assert market.calibrations()[0].distances()["worst"] < 1e-4
    assert x[:, grid.positions([3.5])[0]].min() > 5 * math.exp(-0.03) - 1e-4


def test_the_volatility_is_that_of_the_price_over_its_dividends():
    market = LocalVolatility(100, {1: {80: 0.2}}, cash_dividends={0.5: 20, 30: 50})
    process = Problem(market, Vanilla()).process
    for t, x, volatility in ((0.25, 100, 0.16), (0.25, 40, 0.1), (0.75, 40, 0.2)):
        found = process.volatility_at(torch.tensor([t]), torch.tensor([float(x)]))
        assert found == pytest.approx(volatility, abs=1e-3)


def test_a_quote_under_the_dividends_to_come_is_reported_as_missed():
    quotes = {0.5: {15: 0.9, 100: 0.2}, 1: {80: 0.2}}
    (fit,) = LocalVolatility(100, quotes, cash_dividends={0.75: 20}).calibrations()
    np.testing.assert_allclose(fit.fitted, [0, 0.2, 0.2], atol=1e-3)


def test_the_smoother_agrees_with_the_whole_matrix():
    generator, size, periods = np.random.default_rng(0), 3, 4
    whole, pull = np.kron(4 * np.eye(periods), np.eye(size)), np.zeros(periods * size)
    between, stages, passed = generator.normal(size=(periods - 1, size, size)) / 2, [], []
    earlier, picks = np.zeros((0, len(pull))), np.split(np.eye(len(pull)), periods)
    for j, own in enumerate(picks):
        state = np.vstack([earlier, own])
        root, gradient, onwards = (generator.normal(size=(*n, len(state))) for n in ([2], [], [2]))
        stages.append(Stage(root.T @ root, gradient, onwards))
        link = own.T @ between[j - 1] @ picks[j - 1] * bool(j)
        whole += state.T @ stages[-1].hessian @ state + link + link.T
        pull, earlier = pull + gradient @ state, onwards @ state
        passed.append(state)
    found, exact = (
        smoothed(stages, np.stack([4 * np.eye(size)] * periods), between),
        np.linalg.inv(whole),
    )
    np.testing.assert_allclose(np.hstack(found.states), np.vstack(passed) @ exact @ -pull)
    np.testing.assert_allclose(found.within, [own @ exact @ own.T for own in picks])
    np.testing.assert_allclose(found.between, [b @ exact @ a.T for a, b in pairwise(picks)])


def test_assets_keep_their_own_smiles_and_their_correlation():
    market = LocalVolatility([100, 50], [{1: {100: 0.2}}, {"2Y": {50: "40%"}}], correlation=0.6)
    returns = (paths(market, 1, 40_000)[1][:, -1] / torch.tensor([100, 50])).log()
    spreads = torch.tensor([0.2, 0.4])
    normals = (returns + spreads**2 / 2) / spreads
    assert_mean(normals[:, :, None] * normals[:, None], [[1, 0.6], [0.6, 1]])


def test_noise_is_smoothed_and_a_bad_quote_is_named():
    generator, clean = np.random.default_rng(0), equity_smile()
    noisy = {t: {k: v + 0.005 * generator.normal() for k, v in r.items()} for t, r in clean.items()}
    noisy[1][90] += 0.06
    (fit,), (exact,) = smile(noisy).calibrations(), smile().calibrations()
    middle = (fit.expiry > 0.24) & (abs(fit.strike - 100) <= 30)
    assert np.sqrt(np.mean((fit.fitted - exact.quoted)[middle] ** 2)) < 0.005 / 2
    assert "are: strike 90 at expiry 1 is quoted at" in fit.warnings(1)[0]


def test_the_volatility_levels_off_beyond_quotes_that_are_rough():
    levels = [0.3, 0.24, 0.23, 0.2, 0.19, 0.165, 0.16, 0.175, 0.2]
    market = LocalVolatility(100, {0.25: dict(zip(range(80, 121, 5), levels, strict=True))})
    x = torch.tensor([[150.0], [300.0]])
    near, far = market.volatility_at(x.new_zeros(1), x)[:, 0]
    assert far < 1.1 * near


def test_quotes_that_allow_arbitrage_get_the_nearest_market_that_does_not():
    (fit,) = smile({1: {100: 0.3}, 1.1: {100: 0.2}, 2: {100: 0.3}}).calibrations()
    assert (np.diff(fit.fitted**2 * fit.expiry) > 0).all() and fit.distances()["worst"] < 0.1
    said = fit.warnings(3)
    assert "arbitrage" in said[0] and "end at 2 years, before problem.maturity" in said[1]


def test_a_market_that_was_used_is_fitted_again_on_another_calendar():
    market = smile({"1M": {100: 0.3}, "2M": {100: 0.25}})
    assert market.calibrations()[0].expiry[0] == 1 / 12
    dated = Problem(market, Vanilla(), today="2027-02-01").process
    before, after = (torch.tensor([days / 365]) for days in (27.5, 28.5))
    assert dated.volatility_at(before, torch.tensor([100.0])) == pytest.approx(0.3, abs=0.01)
    assert dated.volatility_at(after, torch.tensor([100.0])) < 0.22


def test_dividends_cannot_be_worth_more_than_the_spot():
    with pytest.raises(SettingError, match=r"cash_dividends leave no forward price after 0\.5"):
        Problem(smile(FEW, cash_dividends={0.5: 120}), Vanilla())


def test_a_barrier_matches_finite_differences_under_the_exact_local_volatility():
    market = part("LocalVolatility", spot=100, quotes=equity_smile(), rate=0.03, dividend=0.01)
    terms = {"kind": "put", "strike": 100, "direction": "down", "monitoring": "continuous"}
    sheet = problem(market, part("KnockIn", **terms, barrier=75, rebate=0))
    exact = finite_differences.solve(sheet, points=600).price
    assert_holds(solve(Problem(**rebuild(sheet)), substeps=4, iterations=60).estimate, exact)


@pytest.mark.slow
def test_greeks_keep_the_quotes_fixed_by_strike():
    """A quoted option's Greeks are then Black's, at its quote."""
    asked = {"greeks": ["delta", "vega", "rho"]}
    solver = solve(Problem(smile(FEW), Vanilla("put", 80)), iterations=60, evaluation=asked)
    exact = oracles.vanilla(oracles.market(100, 0.27, 0.03, 0.01), "put", 80)
    for name, greek in solver.estimate.greeks.items():
        value, stderr, true = (
            np.ravel(greek["value"]),
            np.ravel(greek["stderr"]),
            getattr(exact, name)(),
        )
        assert abs(value - true) < SIGMAS * stderr < 0.25 * abs(true)


@pytest.mark.slow
def test_a_funded_call_on_a_flat_smile_is_the_call_at_the_borrowing_rate():
    own = Problem(LocalVolatility(100, {1: {100: 0.2}}, 0.01), Vanilla(), FundingRates(0.06))
    exact = oracles.vanilla(oracles.market(100, 0.2, 0.06), "call", 100).NPV()
    assert_holds(solve(own, iterations=60).estimate, exact)


def test_a_book_is_priced_again_once_its_quotes_have_changed():
    Path("desk").mkdir()
    Path("desk/book.csv").write_text('name,problem.process.quotes\na,"[q.csv, q.csv, q.csv]"\n')
    prices = []
    for volatility in (0.2, 0.2, 0.4):
        Path("desk/q.csv").write_text(f"expiry,strike,volatility\n2,100,{volatility}\n")
        with pytest.warns(UntrustedResult):
            (row,) = solve_book("desk/book.csv", "smile_autocallable", "out", QUICK, progress=False)
        prices.append(row["y0"])
    assert prices[0] == prices[1] > prices[2] + 5
    assert len(list(Path("out/replaced").iterdir())) == 1


def test_a_run_repeats_after_its_file_has_changed():
    Path("desk").mkdir()
    file, config = Path("desk/quotes.csv"), Path("desk/put.yaml")
    file.write_text(",80,100,120\n6M,28%,22%,19%\n1Y,27%,22%,19.5%\n")
    market = part("LocalVolatility", spot=100, quotes="quotes.csv")
    moved = {"scenarios": [{"spot": 105, "quotes": "quotes.csv"}]}
    sheet = problem(market, part("Vanilla"))
    config.write_text(yaml.safe_dump({"problem": sheet, "evaluation": moved}))
    first = run(config)
    file.write_text("gone")
    again = run("out/config.yaml", "again")
    assert again["y0"] == first["y0"] < first["scenarios"][0]["y0"] == again["scenarios"][0]["y0"]
    assert first["calibration"][0]["rms"] <= first["calibration"][0]["worst"] < 1e-3
    assert Path("out/smile.png").stat().st_size
    saved = SigSolver.load_from_checkpoint("out/checkpoints/last.ckpt").problem.process
    assert saved.quotes[0].plain()["1Y"] == {80: 0.27, 100: 0.22, 120: 0.195}
