import math

import numpy as np
import pytest
from scipy.stats import norm

import lightning_fbsde as fbsde
from lightning_fbsde import BlackScholes, Problem, Script, Vanilla
from tests.helpers import SIGMAS, solve

MARKET = BlackScholes(100, 0.25, 0.08)
NOTE = fbsde.ReverseConvertible(4, 3, 0.8)
PROBLEMS = {
    "ladder": Problem(MARKET, Vanilla("put", [90, 110, 300]), exercise_dates=[0, 0.5]),
    "rebate": Problem(fbsde.Heston(100, 0.08), fbsde.KnockOut(rebate=5)),
    "called": Problem(MARKET, NOTE, exercise_dates="american", exercised_by="issuer"),
    "credit": Problem(MARKET, fbsde.Autocallable(4, 1, 2), fbsde.CreditRisk(0.1)),
    "funded": Problem(MARKET, Vanilla(), fbsde.FundingRates(0.2), exercise_dates=2),
    "source": Problem(fbsde.BrownianMotion(5), fbsde.LogSquaredNorm(), fbsde.QuadraticDriver()),
}


def flows_of(problem, iterations=20):
    asked = {"cash_flows": True, "refine": False}
    estimate = solve(problem, iterations=iterations, paths=10_000, evaluation=asked).estimate
    return estimate, {name: np.array(values) for name, values in estimate.cash_flows.items()}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_present_values_sum_to_the_price_and_the_chances_to_one(name):
    estimate, flows = flows_of(problem := PROBLEMS[name])
    rule = estimate.lower if problem.exercised_by == "holder" else estimate.upper
    price, noise = (rule.value, rule.stderr) if rule else (estimate.y0, estimate.stderr)
    noise = np.hypot(noise, flows["present_value_so_far_stderr"][..., -1])
    assert (abs(flows["present_value"].sum(-1) - price) <= SIGMAS * noise + 1e-4).all()
    assert (noise < 0.03 * np.abs(price)).all()
    assert flows["end_chance"].sum(-1) == pytest.approx(1, abs=1e-5)


def test_each_date_matches_its_closed_form():
    events = [{"dates": [0, 0.3], "do": "pay(2)\nif S > 110: stop()"}]
    _, flows = flows_of(Problem(MARKET, Script(events, exercise=10)), 0)
    called = norm.cdf((math.log(100 / 110) + (0.08 - 0.25**2 / 2) * 0.3) / (0.25 * 0.3**0.5))
    assert flows["t"] == pytest.approx([0, 0.3, 1])
    payment = np.array([2, 2, 10 * (1 - called)])
    for name, exact in {
        "payment": payment,
        "present_value": payment * np.exp(-0.08 * flows["t"]),
        "end_chance": [0, called, 1 - called],
    }.items():
        assert (abs(flows[name] - exact) <= SIGMAS * flows[f"{name}_stderr"] + 1e-5).all()
