"""Greeks where the value jumps or has a corner."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lightning_fbsde as fbsde
from benchmarks.cases import sheets
from benchmarks.oracles import finite_differences
from lightning_fbsde import BlackScholes, Problem, Vanilla
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.risk.stencils import Stencil, spot_stencil
from tests.helpers import SIGMAS, result, run, solve

SPOT = {"greeks": ["delta", "gamma"]}


def assert_within(estimate, **expected):
    for name, (value, largest_error) in expected.items():
        (ours,), (stderr,) = estimate.greeks[name]["value"], estimate.greeks[name]["stderr"]
        assert abs(ours - value) <= SIGMAS * stderr <= SIGMAS * largest_error


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_every_stencil_is_exact_for_a_cubic(side):
    stencil = Stencil(0.5, side)
    x = {k: torch.tensor(2 + k * 0.5, dtype=torch.float64) for k in (0, *stencil.multiples)}
    first, second = stencil.derivatives({k: value**3 for k, value in x.items()})
    assert [first.value, second.value] == pytest.approx([12, 12])


@given(st.floats(89, 111), st.floats(0.1, 10))
def test_no_shift_crosses_a_barrier(spot, step):
    problem = Problem(BlackScholes(spot), fbsde.KnockOut(barrier=[90, 110]))
    stencil = spot_stencil(problem, 0, step, 20)
    shifted = [spot + k * stencil.step for k in stencil.multiples]
    assert stencil.step >= min(step / 4, 2) and {90 < s < 110 for s in shifted} == {90 < spot < 110}


def test_a_hair_above_a_barrier():
    payoff = fbsde.KnockOut("call", 100, 95, rebate=3)
    problem = Problem(BlackScholes(95.005, 0.25, 0.08, 0.04), payoff, maturity=0.5)
    with pytest.warns(UserWarning, match="z0 and delta mix"):
        estimate = solve(problem, iterations=30, hedge_paths=100, evaluation=SPOT).estimate
    assert_within(estimate, delta=(0.7738, 0.04), gamma=(-0.0096, 0.05))


@pytest.mark.slow
def test_the_day_before_an_observation():
    payoff = fbsde.Autocallable([1 / 365, 0.5, 1], 1, 4, 0.8, 0.7, initial=100)
    problem = Problem(BlackScholes(99, 0.25, 0.03), payoff)
    assert spot_stencil(problem, 0, 2.5, 25).step < 0.5
    estimate = solve(
        problem, iterations=0, paths=200_000, steps=2, substeps=1, evaluation=SPOT
    ).estimate
    assert_within(estimate, delta=(0.2348, 0.02))


@pytest.mark.parametrize(("spot", "beside"), [(25, False), (33.2, True), (40, False)])
def test_the_exercise_boundary_is_named(spot, beside):
    problem = Problem(BlackScholes(spot, 0.2, 0.06), Vanilla("put", 40), exercise_dates="american")
    estimate = solve(problem, paths=4000, steps=20, substeps=1, depth=0, evaluation=SPOT).estimate
    assert any("boundary" in text for text in estimate.warnings) == beside


@pytest.mark.parametrize("assets", [1, 2])
def test_rho_with_a_rate_in_a_list(assets):
    problem = Problem(BlackScholes(volatility=0.0, rate=[0.03] * assets), fbsde.Basket())
    rho = solve(problem, iterations=0, paths=100, evaluation={"greeks": ["rho"]}).estimate.greeks[
        "rho"
    ]
    assert rho["value"] == pytest.approx(100 * np.exp(-0.03), rel=0.01)


def test_seeds_share_the_bias_of_a_greek():
    merged = run(
        "bermudan_put", runs=3, **{"evaluation.greeks": "[delta]", "problem.exercise_dates": 2}
    )
    bias = np.mean([result(f"out/seed_{seed}")["greek_bias"]["delta"] for seed in range(3)])
    assert merged["greeks"]["delta"]["stderr"][0] > bias > 0.01


def test_a_rule_that_is_worse_at_a_shifted_spot_shows_in_the_error():
    # Exercise before the fixing pays the same at any spot, so it is right only at high ones.
    payoff = sheets.part(
        "BasketAsian", kind="put", strike=105.6, fixings=[0.4], past_fixings=[98, 97]
    )
    sheet = sheets.problem(sheets.stock(98.1, 0.14, 0.02, 0.05), payoff, exercise_dates="american")
    exact, options = finite_differences.solve(sheet), {"steps": 20, "substeps": 1, "depth": 0}
    estimate = solve(
        Problem(**rebuild(sheet)), iterations=40, paths=8000, evaluation=SPOT, **options
    ).estimate
    assert_within(estimate, delta=(exact.delta, 0.1), gamma=(exact.gamma, 0.1))


@pytest.mark.slow
@pytest.mark.parametrize("spot", [32.6, 33.2, 33.8, 34.6])
def test_errors_cover_the_truth_on_both_sides_of_the_exercise_boundary(spot):
    market = sheets.part("BlackScholes", spot=spot, volatility=0.2, rate=0.06, dividend=0.0)
    put = sheets.part("Vanilla", kind="put", strike=40)
    sheet = sheets.problem(market, put, 1.0, exercise_dates="american")
    exact, problem = finite_differences.solve(sheet), Problem(**rebuild(sheet))
    estimate = solve(problem, paths=8000, steps=20, substeps=1, depth=0, evaluation=SPOT).estimate
    for name, greek in estimate.greeks.items():
        assert abs(greek["value"][0] - getattr(exact, name)) <= 2 * greek["stderr"][0] < 0.5
