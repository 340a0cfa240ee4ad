"""The distance from exercise on the step dates to exercise at any time."""

from itertools import pairwise
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.schemes.base import Sample, Scheme
from lightning_fbsde.model.strategies.base import Strategy

# What each halving of the dates' spacing leaves of the distance: a half at first order, and 0.71
# at order one half, as for a payoff that jumps.
_FASTEST, _SLOWEST = 0.5, 0.8
# The most steps from one date that is kept to the next.
_SPARSEST = 4


class Thinning(NamedTuple, Generic[Sample]):
    """What the rule loses with every second date alone, and then further with every fourth."""

    halved: Sample
    quartered: Sample


def thinning_losses(scheme: Scheme, rule: Strategy, value: Tensor) -> Thinning[Tensor] | None:
    """None if the grid holds every exercise date. value: (B, V) the rule's Y_0."""
    problem, grid, features = scheme.problem, scheme.grid, scheme.features
    if not problem.exercise.any_time:
        return None
    events = problem.exercise_instants(grid)
    events += [step - 1 for step in grid.steps_on(problem.process.jump_times)]
    always = torch.zeros(grid.steps + 1, 1, 1, dtype=torch.bool, device=value.device)
    always[events] = True
    if len(events) > grid.steps / _SPARSEST:
        # Too few other dates would be left to drop, so only exercise just before an event stays.
        before, after = features.proceeds, features.exercise
        always = always & (before is not None and after is not None and before != after)
    values = [value]
    for stride in (2, _SPARSEST):
        kept = always.clone()
        kept[::stride] = kept[-1] = True
        values.append(scheme.value(rule.exercising(kept)))
    losses = [problem.exercise.gain(more, fewer) for more, fewer in pairwise(values)]
    return Thinning(*losses)


def distance(thinning: Thinning[Moments]) -> Tensor:
    """(V,) what all further halvings would gain, as a geometric series."""
    halved, quartered = thinning
    ratio = (halved.mean - halved.stderr) / (quartered.mean + quartered.stderr).clamp(min=1e-300)
    ratio = ratio.clamp(_FASTEST, _SLOWEST)
    return (halved.mean.abs() + halved.stderr) * ratio / (1 - ratio)


def unresolved(thinning: Thinning[Moments], steps: int, size: Tensor) -> Tensor:
    """(V,) whether the losses, where they exceed `size`, do not shrink as that series assumes.

    Exercise then turns on what happens within one step, and `distance` says nothing of it. Nor
    does it on a grid with too few steps to thin.
    """
    halved, quartered = thinning
    growing = halved.mean - 3 * halved.stderr > _SLOWEST * (quartered.mean + 3 * quartered.stderr)
    return growing & (halved.mean > size) | (steps < _SPARSEST)
