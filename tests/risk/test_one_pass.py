"""The likelihood ratio and the Greeks that it brings, against formulas and QuantLib."""

import csv
import math
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import BlackScholes, Problem, Script, Vanilla
from lightning_fbsde.risk.methods import Methods
from tests.helpers import SIGMAS, run, solve
from tests.risk.test_risk import barrier

FIRST = ["delta", "vega", "rho", "theta", "dividend", "correlation"]
TWO = {"spot": [100.0, 50.0], "volatility": [0.2, 0.35], "dividend": [0.01, 0.03], "rate": 0.04}
BOTH_ABOVE = Script(events=[{"dates": [0.5], "do": "pay(10 if S[0] > 95 and S[1] > 52 else 0)"}])
STRIKES = (70, 80, 90, 100, 110, 125)
SMILE = {t: {k: 0.2 - 0.2 * math.log(k / 100) for k in STRIKES} for t in (0.25, 0.5, 1.0)}


@pytest.fixture
def by_ratio(monkeypatch):
    """No Greek may fall back on differences."""
    monkeypatch.setattr(Methods, "_prefers_differences", lambda *args: False)
    monkeypatch.setattr(Methods, "_by_differences", None)


@pytest.fixture
def by_differences(monkeypatch):
    monkeypatch.setattr(Methods, "_prefers_differences", lambda *args: True)


def greeks(problem, names, iterations=30, paths=30_000, **more):
    more = {"steps": 4, "substeps": 2, "evaluation": {"greeks": names}, **more}
    return solve(problem, iterations=iterations, paths=paths, **more).estimate.greeks


def assert_near(greek, true, precision):
    """precision: the most that any error may be, as a share of the largest true entry."""
    value, stderr = np.array(greek["value"]), np.array(greek["stderr"])
    assert np.all(abs(value - true) <= SIGMAS * stderr + 1e-9), (greek, true)
    assert stderr.max() <= precision * np.abs(true).max(), (greek, true)


def both_above(spot, volatility, dividend, rate, correlation=0.4, t=0.5):
    spread = np.multiply(volatility, t**0.5)
    d = (np.log(np.divide(spot, [95, 52])) + np.subtract(rate, dividend) * t) / spread - spread / 2
    # By the first asset's own noise, since SciPy's bivariate distribution is itself random.
    z, weights = np.polynomial.legendre.leggauss(200)
    z, weights = (z - 1) * (d[0] + 9) / 2 + d[0], weights * (d[0] + 9) / 2
    given = norm.cdf((d[1] - correlation * z) / math.sqrt(1 - correlation**2))
    return 10 * math.exp(-rate * t) * weights @ (norm.pdf(z) * given)


def digital_greeks():
    def slope(name, unit=1, f=both_above, h=1e-3):
        def moved(**given):
            at = {**TWO, "correlation": 0.4, "t": 0.5, **given}
            up, down = ({**at, name: np.add(at[name], s * h * unit)} for s in (1, -1))
            return (f(**up) - f(**down)) / (2 * h)

        return moved

    axes, pair = np.eye(2), slope("correlation")()
    second = [[slope("spot", i, slope("spot", j, h=0.05), 0.05)() for i in axes] for j in axes]
    each = {"delta": "spot", "vega": "volatility", "dividend": "dividend"}
    return {name: [slope(what, unit)() for unit in axes] for name, what in each.items()} | {
        "rho": slope("rate")(),
        "theta": -slope("t")(),
        "correlation": [[0, pair], [pair, 0]],
        "cross_gamma": second,
        "gamma": np.diag(second),
    }


def test_the_oracle_is_the_bivariate_normal():
    still = {"spot": [95, 52], "volatility": [1e-6] * 2, "dividend": 0, "rate": 0}
    true = multivariate_normal(cov=[[1, 0.4], [0.4, 1]]).cdf([0, 0])
    assert both_above(**still) == pytest.approx(10 * true, rel=1e-3)


@pytest.mark.parametrize("iterations", [0, 40])
def test_every_greek_of_a_digital_on_two_assets_under_any_hedge(by_ratio, iterations):
    true = digital_greeks()
    found = greeks(Problem(BlackScholes(**TWO, correlation=0.4), BOTH_ABOVE), [*true], iterations)
    for name, value in true.items():
        assert_near(found[name], value, 0.35)


def test_differences_give_the_new_greeks_too(by_differences):
    # The product of two prices has the mean S0 S1 exp((2 r - q0 - q1 + rho v0 v1) T).
    problem = Problem(BlackScholes(**TWO, correlation=0.4), Script(exercise="S[0] * S[1]"))
    value, apart = 5000 * math.exp(0.4 * 0.07), 1 - np.eye(2)
    true = {"dividend": [-value] * 2, "correlation": 0.07 * value * apart}
    true["cross_gamma"], names = value / 5000 * apart, [*true, "cross_gamma"]
    for name, greek in greeks(problem, names, paths=8000, steps=2, substeps=1).items():
        assert_near(greek, true[name], 0.05)


def test_a_touch_between_dates_reads_the_volatility_itself(by_ratio):
    problem = Problem(BlackScholes(110, 0.25, 0.05), fbsde.KnockOut())
    true = (barrier(110, 0.251) - barrier(110, 0.249)) / 0.002
    assert_near(greeks(problem, ["vega"], substeps=1, paths=60_000)["vega"], [true], 0.15)


class Unannounced(fbsde.Payoff):
    """It reads a date of no schedule, and its market's volatility."""

    def __init__(self, scaled=False):
        self.scaled = scaled

    def terminal(self, paths):
        size = paths.process.volatility[0] if self.scaled else 1
        return size * (paths.x[:, (paths.x.shape[1] - 1) // 2, 0] - 100).relu()


@pytest.mark.parametrize("scaled", [False, True])
def test_the_paths_refute_false_guesses_about_a_user_s_payoff(by_ratio, scaled):
    exact = oracles.vanilla(oracles.market(100, 0.3), "call", 100, 0.5)
    spread = 0.3 * 0.5**0.5
    price, vega = 100 * (2 * norm.cdf(spread / 2) - 1), exact.vega()
    found = greeks(Problem(BlackScholes(100, 0.3), Unannounced(scaled)), ["vega"])
    assert_near(found["vega"], [0.3 * vega + price if scaled else vega], 0.05)


def test_a_contract_that_reads_today_s_price_falls_back_on_differences(monkeypatch):
    monkeypatch.setattr(Methods, "_prefers_differences", lambda *args: False)
    events = [{"dates": [0], "do": "first = S"}]
    struck = Script(events=events, state={"first": 0}, exercise="max(S - first, 0)")
    found = greeks(Problem(BlackScholes(100, 0.3), struck), ["delta"], paths=8000)
    assert_near(found["delta"], [2 * norm.cdf(0.15) - 1], 0.05)


@pytest.mark.slow
def test_jumps_and_cash_dividends_agree_with_differences(monkeypatch):
    market = fbsde.Merton(100, 0.2, 0.03, cash_dividends={0.4: 3.0})
    problem, found = Problem(market, Vanilla("put", 100), exercise_dates=2), []
    for differences in (False, True):
        monkeypatch.setattr(Methods, "_prefers_differences", lambda *_, d=differences: d)
        found.append(greeks(problem, [*FIRST[:5], "gamma"], 150, 50_000, seed=int(differences)))
    for name, own in found[0].items():
        other = found[1][name]
        both = {**own, "stderr": np.hypot(own["stderr"], other["stderr"])}
        assert_near(both, other["value"], 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("cash", [None, {0.3: 4.0}])
def test_a_quoted_put_has_black_s_greeks_and_its_own_quote_s_vega(by_ratio, cash):
    market = fbsde.LocalVolatility(100, SMILE, 0.03, cash_dividends=cash)
    problem, names = (
        Problem(market, Vanilla("put", 90), maturity=0.5),
        ["delta", "quote_vega", "vega"],
    )
    found = greeks(problem, names, 150, 150_000, steps=10, substeps=4)
    forward = (100 - 4 * math.exp(-0.009) * bool(cash)) * math.exp(0.015)
    spread = SMILE[0.5][90] * 0.5**0.5
    d = math.log(forward / 90) / spread + spread / 2
    vega, quotes = math.exp(-0.015) * forward * norm.pdf(d) * 0.5**0.5, found["quote_vega"]
    assert_near(found["delta"], [-norm.cdf(-d)], 0.02)
    assert_near(found["vega"], [vega], 0.02)
    own = [place == (0.5, 90) for place in zip(quotes["expiry"], quotes["strike"], strict=True)]
    assert_near(quotes, vega * np.array(own), 0.05)
    assert sum(quotes["value"]) == pytest.approx(found["vega"]["value"][0])


def test_the_headline_delta_of_a_digital_is_usable():
    problem = Problem(BlackScholes(**TWO, correlation=0.4), BOTH_ABOVE)
    estimate = solve(problem, iterations=30, paths=2000, hedge_paths=8000, steps=4).estimate
    true = digital_greeks()["delta"]
    assert_near({"value": estimate.delta, "stderr": estimate.delta_stderr}, true, 0.04)
    root = problem.process.correlation_root.values.numpy()
    z = np.multiply(true, TWO["spot"]) * TWO["volatility"] @ root
    assert_near({"value": estimate.z0, "stderr": estimate.z0_stderr}, z, 0.04)


@pytest.mark.parametrize(
    ("market", "name", "reason"),
    [
        (BlackScholes(), "quote_vega", "fitted to no quotes"),
        (BlackScholes(assets=2, correlation=1), "correlation", "singular"),
    ],
)
def test_a_new_greek_without_meaning_says_why(market, name, reason):
    with pytest.warns(UserWarning, match=reason):
        found = greeks(Problem(market, Script(exercise="mean(S)")), [name], 0, 500)
    assert found == {name: {"value": None, "stderr": None}}


@pytest.mark.slow
def test_the_command_writes_every_risk_and_draws_the_quotes_vegas():
    process = {"spot": [100, 100], "quotes": SMILE, "correlation": 0.3}
    Path("two.yaml").write_text(
        f"problem: {{process: {{class_path: LocalVolatility, init_args: {process}}}, "
        "payoff: {class_path: Script, init_args: {exercise: 'max(100 - mean(S), 0)'}}}"
    )
    asked = {"evaluation.greeks": "[rho,correlation,cross_gamma,quote_vega]"}
    done = run("two.yaml", runs=2, **asked)
    with open("out/risk.csv") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["greek", "asset", "other", "expiry", "strike", "value", "stderr"]
    pairs = [(row["greek"], row["asset"], row["other"]) for row in rows[:5]]
    assert pairs[:2] == [("rho", "", ""), ("correlation", "0", "1")]
    assert pairs[2:] == [("cross_gamma", *pair) for pair in ("00", "01", "11")]
    quotes = done["greeks"]["quote_vega"]
    assert [float(row["value"]) for row in rows[5:]] == pytest.approx(quotes["value"])
    assert (rows[-1]["asset"], rows[-1]["expiry"], rows[-1]["strike"]) == ("1", "1", "125")
    assert Path("out/vega.png").exists()
