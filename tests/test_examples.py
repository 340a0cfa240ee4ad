import math
import runpy
import sys

import numpy as np
import pytest
import QuantLib as ql

from benchmarks import oracles
from tests.helpers import ROOT, SIGMAS, run

pytestmark = pytest.mark.slow
EXAMPLES = ROOT / "examples"
BRIEFLY = {"trainer.max_steps": 60, "data.batch_size": 128, "evaluation.max_paths": 10_000}


def test_the_drawdown_contract_matches_plain_monte_carlo_and_reruns_from_its_folder():
    assert len((EXAMPLES / "drawdown.py").read_text().splitlines()) < 30
    run(EXAMPLES / "drawdown.yaml", "first")  # The next run finds the module already imported.
    ours = run(EXAMPLES / "drawdown.yaml", **BRIEFLY)
    returns = np.random.default_rng(0).normal(0.01 / 250, 0.2 / math.sqrt(250), (40_000, 250))
    x = 100 * np.exp(np.pad(returns, ((0, 0), (1, 0))).cumsum(1))
    paid = math.exp(-0.03) * np.maximum((np.maximum.accumulate(x, 1) - x).max(1) - 15, 0)
    assert abs(ours["y0"] - paid.mean()) < SIGMAS * math.hypot(ours["stderr"], paid.std() / 200)
    sys.path.remove(str(EXAMPLES))
    del sys.modules["drawdown"]
    assert run("out/config.yaml", "again")["steps"] == 4


def test_the_custom_sde_matches_quantlib():
    ours = run(EXAMPLES / "cev.yaml", **BRIEFLY)
    engine = ql.AnalyticCEVEngine(100, 2, 0.5, oracles.curve(0))
    for strike, y0, stderr in zip((90, 100, 110), ours["y0"], ours["stderr"], strict=True):
        option = ql.VanillaOption(oracles.payoff("put", strike), oracles.european())
        assert abs(y0 - oracles.priced(option, engine).NPV()) < SIGMAS * stderr < 0.1
    assert -1 < ours["delta"][2][0] < ours["delta"][0][0] < 0


def test_the_put_on_the_chain_lies_within_its_bid_and_ask():
    (row,) = (
        r for r in (EXAMPLES / "simulated_chain.csv").read_text().split() if "270705P00090000" in r
    )
    ours, (bid, ask) = run(EXAMPLES / "chain.yaml", **BRIEFLY), map(float, row.split(",")[-2:])
    assert bid < ours["y0"] < ask and SIGMAS * ours["stderr"] < ask - bid


def test_kou_s_jumps_match_their_fourier_transform():
    def exponent(z):
        return (0.16 * z) ** 2 / 2 + 0.4 / (1 - 0.1 * z) + 0.6 / (1 + 0.2 * z) - 1

    exact, ours = (
        oracles.call_from_exponent(exponent, 98, 0.05, 0.5),
        run(EXAMPLES / "kou.yaml", **BRIEFLY),
    )
    assert exact == pytest.approx(9.14732, abs=1e-5)  # As Kou published it.
    assert abs(ours["y0"] - exact) < SIGMAS * ours["stderr"] + ours["bias"] < 0.02 * exact


def test_path_dependent_volatility_matches_plain_monte_carlo():
    european = {"problem.exercise_dates": "null", "trainer.max_steps": 30}
    ours = run(EXAMPLES / "path_dependent_volatility.yaml", **{**BRIEFLY, **european})
    value, error = oracles.path_dependent_volatility_put(20_000)
    assert abs(ours["y0"] - value) < SIGMAS * math.hypot(ours["stderr"], error) < 0.07 * value


@pytest.mark.parametrize(
    ("name", "value"),
    [("credit_forward", 4.4224), ("default_risk_d100", 57.3), ("funding_d100", 21.17)],
)
def test_the_nonlinear_examples_are_near_their_values_after_a_few_steps(name, value):
    """Y0's error is of second order in the networks', so a brief run is close already."""
    brief = {"trainer.max_steps": 30, "data.steps": 10, "evaluation.max_paths": 4000}
    ours = run(EXAMPLES / f"{name}.yaml", **brief)
    assert abs(ours["y0"] - value) < SIGMAS * ours["stderr"] + ours["bias"] < 0.25 * value


def test_hedging_along_a_path(monkeypatch):
    run(**{**BRIEFLY, "trainer.max_steps": 200})
    monkeypatch.setattr(sys, "argv", ["", "out/checkpoints/last.ckpt"])
    example = runpy.run_path(str(EXAMPLES / "hedge_along_path.py"))
    today, history = example["today"], example["history"]

    def exact(spot):
        market = oracles.market(spot, 1, 0.01)
        return oracles.floating_lookback(market, "call", min(spot, history.min()), 0.5).NPV()

    spot = history[-1]
    assert today.t[-1] == 0.5
    assert today.y[0, -1] == pytest.approx(exact(spot), rel=0.05)
    delta = (exact(spot + 1e-4) - exact(spot)) / 1e-4
    assert today.holdings[0, -1, 0] == pytest.approx(delta, abs=0.1)
