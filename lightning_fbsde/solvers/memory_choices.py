"""Our choices for a problem whose past matters beyond its state and its running quantities."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from lightning_fbsde.problems.component import declares
from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.fine_dates import pays_alike, reads_its_past
from lightning_fbsde.problems.payoffs.base import Payoff
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.signatures.algebra import signature_size

# The faded inputs to aim for: each that tells nothing adds noise to the hedge.
_INPUTS, _FEWEST_SCALES = 40, 3
# Sums at scales closer than this are too much alike to tell more.
_CLOSEST_RATIO = 1.43
# Steps for a process whose scheme has a bias, and the most that fine dates are turned into.
_STEPPED, _MOST_STEPS = 90, 256


def needs_memory(problem: Problem, grid: TimeGrid) -> bool:
    """Whether the networks may have to find the past in the signature."""
    if not problem.process.markovian or type(problem.driver).state is not Driver.state:
        return True
    if problem.windowed and type(problem.payoff).state is not Payoff.state:
        return False
    try:
        return reads_its_past(problem, grid)
    except Exception:  # The checks before training say what is wrong with the class.
        return True


def short_steps(
    problem: Problem, grid: TimeGrid, substeps: int, same_dates: bool
) -> dict[str, int]:
    """Steps with only that many substeps, if there are such for the same contract and market.

    What the path does within a step goes unhedged, and blurs the faded sums.

    same_dates: whether the grid's fine dates are known to be part of the contract or the market.
    """
    for steps in _step_counts(problem, grid, substeps):
        with suppress(Exception):
            other = problem.grid(steps, substeps)
            same = other.fine_steps == grid.fine_steps and np.allclose(other.dates, grid.dates)
            if same_dates and not same:
                continue
            if not problem.reads_grid or pays_alike(problem, grid, other):
                return {"steps": steps, "substeps": substeps}
    return {}


def _step_counts(problem: Problem, grid: TimeGrid, substeps: int) -> Iterator[int]:
    """With no more fine dates than the process needs; then with all of the grid's."""
    exact = declares(problem.process, "exact_steps") and problem.process.continues_quickly
    yield grid.steps if exact else max(grid.steps, _STEPPED // substeps)
    if grid.fine_steps <= _MOST_STEPS:
        yield grid.fine_steps // substeps


def fading(problem: Problem, grid: TimeGrid, embedded: int, depth: int | None) -> dict[str, Any]:
    """`data.depth` and `data.memory`, whose scales rise evenly in their logarithm from half a step
    to half the maturity.

    embedded: the size of the model's embedding, if it has one. depth: the user's, if given.
    """
    process = problem.process
    signed = embedded or process.signed_size or len(problem.start_state)

    def inputs(depth: int) -> int:
        """For each scale."""
        noise = process.noise_size * (problem.hides_noise and not embedded)
        return signature_size(signed + 1, depth) - 1 + signed + noise

    if depth is None:  # The second level tells of the path within a step.
        depth = 2 if grid.substeps > 1 and inputs(2) <= _INPUTS / 2 else 1
    if depth < 1:
        return {"depth": depth}
    most = 1 + math.log(max(grid.steps, 2)) / math.log(_CLOSEST_RATIO)
    count = max(round(min(most, _INPUTS / inputs(min(depth, 4)))), _FEWEST_SCALES)
    scales = np.geomspace(grid.maturity / max(grid.steps, 4), grid.maturity, count) / 2
    return {"depth": depth, "memory": [float(f"{scale:.3g}") for scale in scales]}
