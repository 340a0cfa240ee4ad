"""Our choice of steps and substeps. The dates of a contract or a model are never ours to choose."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.statement import MOMENT, STEPS, SUBSTEPS
from lightning_fbsde.solvers.presets.kind import Kind

# The substeps of a scheme with a bias, which leave a coarser grid to compare with.
_BIASED_SUBSTEPS = 4
# With fading memory, the fine steps of such a scheme.
_BIASED_STEPS = 90
# The most steps that fixed dates are turned into, and the most counts that are tried for it.
_MOST_STEPS, _MOST_TRIES = 256, 30
# The fewest and most steps under a driver. Inner paths start from every step, so they make steps
# dear. With no early exercise, the steps' error is most of the interval.
_WITH_INNER_PATHS, _ON_MANY_NOISES, _EUROPEAN, _OTHERWISE = (
    (20, 60),
    (50, 200),
    (100, 400),
    (50, 400),
)
# Steps for each unit of the driver's bend, and of its strength.
# With no early exercise, the estimate itself has the error of the steps, so fewer are enough.
_PER_BEND, _PER_BEND_TO_MATURITY, _PER_STRENGTH = 900, 500, 3.6
# American steps for each unit of the root of the interest; the fewest, and the most.
_PER_ROOT_INTEREST, _AMERICAN = 300, (60, 300)


class Steps(NamedTuple):
    steps: int
    substeps: int


def chosen_steps(kind: Kind) -> Steps:
    problem, traits = kind.problem, kind.problem.traits
    fixed = traits.reads_fine_dates or traits.steps_are_the_model or not traits.continues_quickly
    stated = kind.data.keys() & {"steps", "substeps"}
    if traits.reads_steps or (stated and (fixed or problem.reads_grid)):
        return Steps(STEPS, SUBSTEPS)
    shortens = kind.remembers and _bermudan(kind) and not stated
    if fixed:
        return on_default_dates(problem, _MOST_STEPS if shortens else _preferred(kind).steps)
    return _short(problem) if shortens else _preferred(kind)


def _preferred(kind: Kind) -> Steps:
    """Where the dates are free."""
    problem = kind.problem
    steps = STEPS if kind.discounted else _driver_steps(kind)
    # An integral needs two substeps, and a user's class may hide one.
    fewest = 1 + (problem.traits.integrates or not (problem.windowed or kind.equation))
    if problem.exercise.any_time:
        return Steps(max(steps, _american_steps(problem)), fewest)
    if kind.discounted:
        only_exercise_dates = kind.ranked and kind.early
        return Steps(1 if only_exercise_dates else steps, _substeps(kind))
    if kind.ranked or kind.equation:
        return Steps(steps, 1 + problem.traits.integrates)
    return Steps(steps, max(_substeps(kind) // 2, fewest))


def _substeps(kind: Kind) -> int:
    problem, traits = kind.problem, kind.problem.traits
    if problem.reads_grid:
        return SUBSTEPS
    if not traits.exact_steps or (problem.process.jump_noise and traits.continuous):
        return _BIASED_SUBSTEPS
    return 1 + traits.integrates if problem.payoff.smoothed or kind.several_noises else 2


def _driver_steps(kind: Kind) -> int:
    """The error of a step grows with the driver's bend, and with its strength."""
    form = kind.problem.driver_form
    if kind.ranked and kind.early:
        limits = _WITH_INNER_PATHS
    elif kind.many_noises:
        limits = _ON_MANY_NOISES
    else:
        limits = _OTHERWISE if kind.early or form.linear else _EUROPEAN
    per_bend = _PER_BEND if kind.early else _PER_BEND_TO_MATURITY
    return _within(limits, max(per_bend * form.bend, _PER_STRENGTH * form.strength))


def _american_steps(problem: Problem) -> int:
    """The value lost between dates grows with the interest earned over a step."""
    interest = max(problem.interest, problem.driver_form.discount)
    return _within(_AMERICAN, _PER_ROOT_INTEREST * interest**0.5)


def _within(limits: tuple[int, int], steps: float) -> int:
    return 10 * round(min(max(steps, limits[0]), limits[1]) / 10)


def _bermudan(kind: Kind) -> bool:
    """Whether it has listed exercise dates and plain discounting, which leave the steps free."""
    unseen_integral = kind.problem.traits.integrates and not kind.problem.windowed
    listed = kind.early and not kind.problem.exercise.any_time
    return listed and kind.discounted and not unseen_integral


def _short(problem: Problem) -> Steps:
    """What the path does within a step goes unhedged, and blurs the faded sums."""
    substeps, steps = 1 + problem.traits.integrates, problem.grid(STEPS, 1).steps
    exact = problem.traits.exact_steps
    return Steps(steps if exact else max(steps, _BIASED_STEPS // substeps), substeps)


def on_default_dates(problem: Problem, wanted: int) -> Steps:
    """The default fine dates, grouped into that many steps or more, as far as they can be."""
    best, default = Steps(STEPS, SUBSTEPS), problem.grid(STEPS, SUBSTEPS)
    for substeps in (2,) if problem.traits.integrates else (2, 1):
        if problem.grid(*best).steps < wanted:
            best = next(_regrouped(problem, default, substeps), best)
    return best


def _regrouped(problem: Problem, default: TimeGrid, substeps: int) -> Iterator[Steps]:
    dates = _distinct(default)
    most = (len(dates) - 1) // substeps
    least = max(math.ceil(STEPS * SUBSTEPS / substeps), most - _MOST_TRIES)
    for steps in range(most, least - 1, -1) if most <= _MOST_STEPS else ():
        other = _distinct(problem.grid(steps, substeps))
        if len(other) == len(dates) and abs(other - dates).max() < 2 * MOMENT * problem.maturity:
            yield Steps(steps, substeps)


def _distinct(grid: TimeGrid) -> np.ndarray:
    """Its fine dates, but for those a moment before a dividend."""
    return grid.dates[np.diff(grid.dates, append=np.inf) > 2 * MOMENT * grid.maturity]
