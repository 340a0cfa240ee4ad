import math

import pytest
import torch

from benchmarks import oracles
from lightning_fbsde import (
    BlackScholes,
    Discounting,
    ForwardSigSolver,
    Problem,
    SettingError,
    Vanilla,
)
from lightning_fbsde.sampling.seeds import Purpose
from tests.helpers import amerasian, assert_brackets, solve, trainer

TERMS = (36, 0.2, 0.06)


def put(dates=5, **problem):
    return Problem(BlackScholes(*TERMS), Vanilla("put", 40), exercise_dates=dates, **problem)


def exact(dates=5):
    return oracles.bermudan_vanilla(oracles.market(*TERMS), "put", 40, dates)


@pytest.mark.slow
def test_bounds_on_a_put_whose_dates_are_a_subset_of_the_steps():
    estimate = solve(put(), iterations=200, hedge_paths=20_000).estimate
    lower, upper = estimate.lower, estimate.upper
    assert_brackets(estimate, exact().NPV())
    assert upper.value - lower.value < 0.01 * estimate.y0
    assert estimate.delta[0] == pytest.approx(exact().delta(), rel=0.02)
    assert estimate.y0 == pytest.approx((lower.value + upper.value) / 2)
    spanned = [lower.value - 1.96 * lower.stderr, upper.value + 1.96 * upper.stderr]
    assert estimate.ci95 == pytest.approx(spanned, abs=1e-5)
    assert estimate.bounds_hold


@pytest.mark.slow
def test_untrained_and_random_networks_still_bracket_the_price():
    solver = solve(amerasian(), iterations=0, steps=20, paths=50_000)
    assert_brackets(solver.estimate, 5.049, 0.15)
    # With Z = 0 the upper bound is the value of perfect foresight.
    assert abs(solver.estimate.upper.value - 5.514) < 4 * solver.estimate.upper.stderr
    generator = torch.Generator().manual_seed(0)
    for parameter in solver.parameters():
        parameter.data += 0.05 * torch.randn(parameter.shape, generator=generator)
    trainer().test(solver, solver.data, verbose=False)
    assert_brackets(solver.estimate, 5.049, 0.15)


@pytest.mark.slow
def test_amerasian_basket():
    solver = solve(amerasian(5), iterations=150, steps=20, model={"embedding": "linear"})
    assert_brackets(solver.estimate, 3.1060)
    assert solver.estimate.upper.value - solver.estimate.lower.value < 0.01 * 3.1060


def test_with_zero_volatility_both_bounds_take_the_best_date():
    problem = Problem(BlackScholes(36, 0, 0.06), Vanilla("put", 40), exercise_dates=5)
    estimate = solve(problem, iterations=10, paths=100).estimate
    best = 40 * math.exp(-0.06 / 5) - 36  # The first date; there is none at time 0.
    assert [estimate.lower.value, estimate.upper.value] == pytest.approx([best, best], rel=1e-5)


class LoopedDiscounting(Discounting):
    """The same driver, but one that the solvers cannot integrate exactly."""

    def f(self, t, state, y, z):
        return -self.rate * y


def test_the_general_recursion_agrees_with_the_exact_one():
    linear = solve(put(), iterations=30, paths=100)
    general = solve(put(driver=LoopedDiscounting()), iterations=0, paths=100)
    general.load_state_dict(linear.state_dict())
    batch = linear.data.batch(Purpose.EVALUATE, 0, 2000)
    ours, theirs = general.samples(batch), linear.samples(batch)
    # They date a step's martingale at its two ends, which differ by one step's interest.
    torch.testing.assert_close(ours, theirs, rtol=0, atol=0.006 * 20)
    torch.testing.assert_close(ours.mean(0), theirs.mean(0), rtol=1e-3, atol=0)
    assert general.estimate.bounds_hold


def test_the_forward_solver_points_to_the_backward_one():
    with pytest.raises(SettingError, match="use BackwardSigSolver"):
        ForwardSigSolver(put())


def test_an_issuer_ends_a_contract_that_costs_nothing_to_end():
    call = Problem(BlackScholes(), Vanilla("call", 120), exercise_dates=4, exercised_by="issuer")
    solver = solve(call, iterations=0, paths=10, steps=4)
    solver.model.value.mean.fill_(-1)
    features = solver.source.batch(Purpose.EVALUATE, 0, 100).features
    stop = solver.model.rule(solver.model.inputs(features), features).stop
    assert torch.equal(stop[1:-1], features.exercise[1:-1] == 0)
    today = Problem(call.process, call.payoff, exercise_dates="american", exercised_by="issuer")
    estimate = solve(today, iterations=5, paths=2000, steps=4).estimate
    assert estimate.ci95 == [0, 0] and estimate.trusted
