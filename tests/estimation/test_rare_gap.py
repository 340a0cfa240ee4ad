"""Far out of the money, few paths make up the gap between the bounds."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde.estimation.bounds.rare_gap import RARE, closer_gap, paths_for_gap
from lightning_fbsde.estimation.diagnostics import trusted_gap
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.solvers.budget import TrainingBudget
from tests.helpers import assert_brackets, solve


@pytest.fixture(scope="module")
def solver():
    market, put = fbsde.BlackScholes(100, 0.2, 0.06), fbsde.Vanilla("put", 75)
    return solve(fbsde.Problem(market, put, exercise_dates=4), iterations=150, paths=100, steps=4)


@pytest.fixture(scope="module")
def gaps(solver):
    """Each path's gap, as a share of the price."""
    context = solver.context()
    samples = context.samples(context.source.batch(Purpose.VALIDATE, 1, 200_000))
    return ((samples.bounds.dual - samples.bounds.rule) / samples.y0.mean()).double()


def asking(solver, tolerance):
    evaluation = fbsde.Evaluation(tolerance, gap=1e-6, hedge_paths=0)
    return replace(solver.context(), evaluation=evaluation, size=4096)


def tolerance_that_trusts(gap):
    return float(gap / trusted_gap(fbsde.Evaluation(1e-3, gap=0), torch.ones(1)) * 1e-3)


def test_the_paths_that_a_gap_needs_follow_from_its_spread(solver):
    context = asking(solver, 1e-5)
    samples = context.samples(context.source.batch(Purpose.VALIDATE, 0, 20_000))
    gap = (samples.bounds.dual - samples.bounds.rule).double()
    needed = paths_for_gap(context, context.tally().add(samples))
    assert needed == pytest.approx(float(100 * gap.var() / gap.mean() ** 2), rel=0.01)
    assert needed > RARE


@pytest.mark.parametrize("times", [0.5, 2])
def test_a_closer_look_finds_the_side_of_a_limit(solver, gaps, times):
    context = asking(solver, 1e-5)
    for index in range(0, 500, 100):
        pilot = context.pilot_estimate(index)
        limit = times * gaps.mean() * pilot.y0.mean
        assert (closer_gap(context, pilot, limit, index) < limit) == (times > 1)


@pytest.mark.parametrize(("share", "extended"), [(0.4, False), (1.15, True), (4, False)])
def test_training_settles_for_a_trusted_gap_if_that_is_within_reach(solver, gaps, share, extended):
    budget = TrainingBudget(end=360, reviews=[[225, 1000, 1000]], optimiser="soap")
    assert budget.due(359)
    budget.review(359, asking(solver, tolerance_that_trusts(gaps.mean() / share)), 128)
    assert budget.over(360) != extended


def test_a_rare_gap_that_is_trusted_gets_no_inner_paths(solver, gaps):
    evaluation = asking(solver, tolerance_that_trusts(1.5 * gaps.mean())).evaluation
    estimate = fbsde.evaluate(solver.model, solver.data.sampler, evaluation)
    assert estimate.dual_bound == "max_projection" and estimate.trusted
    assert_brackets(
        estimate, oracles.stopped(100, 0.2, 0.06, lambda s: np.maximum(75 - s, 0), 4, 1)
    )
