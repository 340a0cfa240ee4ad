import csv
import datetime as dt
import math
from functools import cache

import numpy as np
import pytest
import torch
import yaml

import lightning_fbsde as fbsde
from benchmarks.cases import choices
from benchmarks.cases.sheets import part, problem, stock
from benchmarks.oracles import lattice
from lightning_fbsde import Problem, SettingError
from lightning_fbsde.model.sharing import MOST_HEADS, Sharing
from lightning_fbsde.parts.component import rebuild
from tests.helpers import ROOT, SIGMAS, assert_brackets, assert_holds, run, solve

SWING = problem(stock(100, 0.3, 0.1), choices.swing("max(100 - S, 0)", 4, 2))
SOAP = {"optimiser": "soap", "learning_rate": 0.05}


def solved(sheet, iterations=40, paths=4000, model=None, **settings):
    settings = {"steps": 4, "depth": 0, **settings}
    given = sheet if isinstance(sheet, Problem) else Problem(**rebuild(sheet))
    return solve(given, iterations=iterations, paths=paths, model=SOAP | (model or {}), **settings)


@cache
def exact(rights=2, spot=100, dates=4):
    """Of the swing's last few dates."""
    payoff = choices.swing("max(100 - S, 0)", dates, rights)
    return lattice.solve(problem(stock(spot, 0.3, 0.1), payoff, dates / 4))


@pytest.fixture(scope="module")
def swing():
    asked = {"cash_flows": True, "exposure": True, "greeks": ["delta"], "scenarios": [{"spot": 95}]}
    return solved(SWING, 120, 8000, evaluation=asked)


def test_the_lattice_gives_the_known_values():
    for sheet in (choices.SHEETS[0], choices.CANCELLABLE_PUT):
        assert lattice.solve(sheet.problem).price == pytest.approx(sheet.value, abs=1e-3)


@pytest.mark.parametrize("dual", ["max_projection", "nested"])
def test_the_bounds_of_a_game_hold_for_any_weights(dual):
    sheet = choices.CANCELLABLE_PUT
    solver = solved(sheet.problem, 0, 100)
    torch.manual_seed(0)
    for weight in solver.parameters():
        weight.data += 0.1 * torch.randn_like(weight)
    asked = fbsde.Evaluation(0, 4000, hedge_paths=0, dual_bound=dual)
    estimate = fbsde.evaluate(solver.model, solver.data.sampler, asked)
    assert_brackets(estimate, sheet.value, width=1)
    assert estimate.upper.value - estimate.lower.value > 10 * estimate.stderr


def test_a_swing_has_its_price_delta_and_scenario(swing):
    estimate = swing.estimate
    assert_brackets(estimate, exact().price, width=0.005)
    (delta,), (error,) = (estimate.greeks["delta"][key] for key in ("value", "stderr"))
    assert abs(delta - exact().delta) <= SIGMAS * error <= 0.1
    (moved,) = estimate.scenarios
    assert abs(moved["y0"] - exact(spot=95).price) <= SIGMAS * moved["stderr"] + 0.1


def test_cash_flows_and_exposure_follow_the_rule(swing):
    flows, profile = swing.estimate.cash_flows, swing.estimate.exposure
    error = SIGMAS * flows["present_value_so_far_stderr"][-1]
    assert flows["present_value_so_far"][-1] == pytest.approx(exact().price, abs=error)
    assert 0.5 < sum(flows["holder_chance"]) < 2 and flows["end_chance"] == [0, 0, 0, 1]
    # The mean value after a date is that of the payments which are still to come.
    later = exact().price - np.array(flows["present_value_so_far"][:3])
    np.testing.assert_allclose(
        profile["mean"][1:4], later * np.exp([0.025, 0.05, 0.075]), atol=error
    )


def test_predict_says_what_to_choose_given_the_mode(swing):
    def path(spot):
        return np.linspace(100, spot, 5)

    for rights, spot in ((1, 85), (2, 85), (1, 97), (2, 97)):
        used, kept = 100 - spot + exact(rights - 1, spot, 2).price, exact(rights, spot, 2).price
        found = swing.predict(path(spot), {"rights": rights})
        assert found.y[0, -1].item() == pytest.approx(max(used, kept), abs=0.4)
        if abs(used - kept) > 0.8:
            assert found.choices["holder"][0, -1] == (used > kept)
            assert found.mode["rights"][0, -1] == rights - (used > kept)
    # No decisions can have used a right before the first date.
    assert found.y[0].isfinite().all()
    assert swing.predict(path(90), {"rights": 1}).y[0].isnan().tolist() == [True, True, False]
    crash = swing.predict([100, 80, 65, 65, 65, 65, 65])
    assert crash.mode["rights"].tolist() == [[2, 1, 0, 0]] and abs(crash.holdings[0, 2]) < 0.02
    for mode, message in (({"left": 1}, "as in {'rights': 2"), ({"rights": 7}, "from 0 to 2")):
        with pytest.raises(SettingError, match=message):
            swing.predict(path(90), mode)


def test_a_history_makes_the_choices_of_dates_with_no_row(swing):
    days = [dt.date(2027, 1, 1) + dt.timedelta(n) for n in (0, 80, 100, 200, 365)]
    prices = dict(zip(days, (100, 68, 68, 68, 68), strict=True))
    hedged = swing.hedge_along(prices)
    assert hedged.choices["holder"].tolist() == [False, False, True, True, False]
    assert hedged.to_dict()["mode_rights"][:4].tolist() == [2, 2, 1, 0]
    assert abs(hedged.value[0] - exact().price) <= SIGMAS * hedged.stderr[0] + 0.05
    assert hedged.value[3:] == pytest.approx(0, abs=0.05)
    # The hedge of one right that is sure to be used is one share, which then earns no interest.
    assert hedged.holdings[2, 0] == pytest.approx(-1, abs=0.1)
    given = swing.hedge_along(prices, mode={"rights": 2})
    assert given.value[3] > 50 and np.isnan(given.pnl).all()
    assert fbsde.history_figure(hedged).axes[1].lines[-1].get_label() == "holder"


def test_the_figures_show_each_choice(swing):
    hold, used = fbsde.value_figure(swing, mode={"rights": 1}).axes[2].lines
    assert used.get_label() == "holder" and used.get_xdata().max() < 100 < hold.get_xdata().max()
    assert fbsde.cash_flow_figure(swing.estimate).axes[1].lines[0].get_label() == "holder"


def test_heads_span_the_differences_between_many_modes():
    draws = torch.randn(3, 200, 60, generator=torch.Generator().manual_seed(0))
    values = draws.cumsum(2).cumsum(2)
    sharing = Sharing(3, 60)
    sharing.fit(values, torch.ones(3, 60))
    assert sharing.basis.shape == (3, 60, MOST_HEADS)
    centred = values - values.mean(1, keepdim=True)
    fitted = sharing(torch.linalg.lstsq(sharing.basis, centred.mT).solution.mT)
    assert (fitted - centred).diff(dim=2).std() < 0.2 * centred.diff(dim=2).std()


def test_a_payment_that_waits_is_owed_until_it_is_made():
    text = "if left > 0 and holder_chooses():\n    left -= 1\n    pay(10 - 8 * t, after='6M')"
    payoff = choices.script(
        (4, text), (1, "pay(3, after=0.1)"), ([0.5], "pay(1, after=0.3)"), left=1
    )
    asked = {"cash_flows": True, "exposure": True}
    solver = solved(problem(stock(100, 0.2, 0.1), payoff), 0, 200, evaluation=asked)
    flows, times, amounts = solver.estimate.cash_flows, [0.75, 0.8, 1.1], [8, 1, 3]
    assert flows["t"] == pytest.approx([0.25, 0.75, 0.8, 1, 1.1])
    assert flows["payment"] == pytest.approx([0, 8, 1, 0, 3]) and flows["holder_chance"][0] == 1
    due = list(zip(times, amounts, strict=True))
    left = [sum(x * math.exp(0.1 * (t - s)) for s, x in due if s > t) for t in np.arange(5) / 4]
    assert flows["present_value_so_far"][-1] == pytest.approx(left[0])
    assert solver.estimate.exposure["mean"] == pytest.approx(left, abs=1e-4)
    assert solver.predict([100] * 9).y[0].tolist() == pytest.approx(left, abs=1e-4)


@pytest.mark.parametrize(("lag", "trusted"), [(0.01, True), (1, False)])
def test_the_interval_covers_a_drivers_rate_on_a_payment_that_waits(lag, trusted):
    payoff = choices.script((1, f"pay(100 + S / 1000, after={lag})"))
    sheet = problem(
        stock(100, 0.2, 0.03), payoff, driver=part("CreditRisk", counterparty_spread=0.05)
    )
    estimate = solved(sheet, 20, tolerance=5e-4).estimate
    true = (100 + 0.1 * math.exp(0.03)) * math.exp(-0.08 * (1 + lag))
    assert_holds(estimate, true, trusted, width=0.06, unhedged=None)


@pytest.mark.slow
@pytest.mark.parametrize("sheet", choices.SHEETS[6:], ids=lambda sheet: sheet.name)
def test_the_presets_bracket_the_known_values(sheet):
    estimate = fbsde.solve(Problem(**rebuild(sheet.problem)), 1e-3, progress=False).estimate
    assert_brackets(estimate, sheet.value, width=0.003)
    assert estimate.trusted


QUOTES = {t: {k: 0.35 - k / 1000 for k in range(70, 140, 10)} for t in (0.5, 1.0)}
SETTINGS = {
    "heston": {"process": part("Heston", spot=100, rate=0.05)},
    "rough": {"process": part("RoughBergomi", spot=100, rate=0.05)},
    "jumps": {"process": part("Merton", spot=100, volatility=0.2, rate=0.05, jump_intensity=1)},
    "smile": {"process": part("LocalVolatility", spot=100, rate=0.05, quotes=QUOTES)},
    "dividends": {"process": stock(100, 0.3, 0.05, cash_dividends={0.5: 4})},
    "assets": {"process": stock(100, 0.3, 0.05, assets=6, correlation=0.5)},
    "funding": {"driver": part("FundingRates", borrowing_rate=0.12)},
    "credit": {"driver": part("CreditRisk", counterparty_spread=0.08)},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SETTINGS)
def test_one_right_in_a_script_is_worth_the_bermudan(name):
    amount, terms = "max(110 - min(S), 0)", {"process": stock(100, 0.3, 0.05), **SETTINGS[name]}
    stated = {**terms, "payoff": choices.script(exercise=amount), "exercise_dates": 4}
    sheets = (stated, {**terms, "payoff": choices.swing(amount, 4, 1)})
    asked = {"hedge_paths": 0, "dual_bound": "max_projection" if name == "rough" else "auto"}
    one, other = (
        fbsde.solve(Problem(**rebuild(sheet)), 2e-3, seed, False, 100, **asked).estimate
        for seed, sheet in enumerate(sheets)
    )
    halves = [(each.ci95[1] - each.ci95[0]) / 2 for each in (one, other)]
    assert abs(one.y0 - other.y0) <= sum(halves) + 2 * math.hypot(one.stderr, other.stderr)
    assert halves[1] <= 0.02 * other.y0


@pytest.mark.slow
def test_a_run_lists_its_choices_and_is_repriced_with_another_strike(capsys):
    sheet = yaml.safe_load((ROOT / "examples" / "contracts" / "swing.yaml").read_text())
    sheet["problem"]["payoff"]["init_args"]["events"][0]["dates"] = 16
    with open("swing.yaml", "w") as file:
        yaml.safe_dump(sheet, file)
    first = run("swing.yaml", **{"evaluation.cash_flows": "true", "trainer.max_steps": 20})
    assert first["contract"]["mode_variables"] == ["used"] and first["contract"]["modes"] == 16
    assert "holder: problem.payoff.events[0].do, line 1" in capsys.readouterr().out
    with open("out/cash_flows.csv") as file:
        assert 0.3 < float(next(csv.DictReader(file))["holder_chance"]) < 0.9
    changed = {"weights_from": "out", "problem.payoff.state.strike": 90}
    assert run(None, "again", **changed)["ci95"][0] > first["ci95"][1]


def test_a_payment_that_waits_is_discounted_for_longer_in_rho_and_scenarios():
    sheet = problem(stock(100, 0.2, 0.05), choices.script((1, "pay(100, after='6M')")))
    asked = {"greeks": ["rho"], "scenarios": [{"rate": 0.1}]}
    estimate = solved(sheet, 0, 200, evaluation=asked).estimate
    assert estimate.greeks["rho"]["value"] == pytest.approx(-150 * math.exp(-0.075), rel=1e-3)
    assert estimate.scenarios[0]["y0"] == pytest.approx(100 * math.exp(-0.15))
