"""The distance from exercise on the step dates to exercise at any time."""

from itertools import pairwise
from typing import Generic, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.schemes.base import Sample, Scheme

# What each halving of the dates' spacing leaves of the distance: a half at first order, and 0.71
# at order one half, as for a payoff that jumps.
_FASTEST, _SLOWEST = 0.5, 0.8


class Thinning(NamedTuple, Generic[Sample]):
    """What the rule loses with every second date alone, and then further with every fourth."""

    halved: Sample
    quartered: Sample


def thinning_losses(scheme: Scheme, stop: Tensor, value: Tensor) -> Thinning[Tensor] | None:
    """None if the grid holds every exercise date. stop: (N+1, B, V); value: (B, V) its Y_0."""
    problem, grid, values = scheme.problem, scheme.grid, [value]
    jumps = (grid.positions(problem.process.jump_times) // grid.substeps).tolist()
    for steps in problem.exercise.thinned(grid, [*jumps, *(step - 1 for step in jumps)]):
        kept = torch.zeros(grid.steps + 1, 1, 1, dtype=torch.bool, device=stop.device)
        kept[steps] = True
        values.append(scheme.stopped_value(stop & kept))
    losses = [problem.exercise.gain(more, fewer) for more, fewer in pairwise(values)]
    return Thinning(*losses) if losses else None


def distance(thinning: Thinning[Moments]) -> Tensor:
    """(V,) what all further halvings would gain, as a geometric series."""
    halved, quartered = thinning
    ratio = (halved.mean - halved.stderr) / (quartered.mean + quartered.stderr).clamp(min=1e-300)
    ratio = ratio.clamp(_FASTEST, _SLOWEST)
    return (halved.mean.abs() + halved.stderr) * ratio / (1 - ratio)
