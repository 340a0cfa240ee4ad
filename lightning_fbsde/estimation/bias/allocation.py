"""Sharing out the work between the estimate's own paths and the corrections to it."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import Level
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import Moments

# In units of the tolerance: a correction's error need not be below the first, and all of them
# together may reach the second.
_LEAST_NOISE, _MOST_NOISE = 0.35, 0.7


class Allocation(NamedTuple):
    """Attributes:
    base: how many times the grid of the estimate's own paths is refined.
    weights: the multiple of each level's change that is added to the estimate.
    errors: (V,) for each level, the standard error that its change needs.
    work: of all the paths, in units of `Sampler.cost`.
    """

    base: int
    weights: list[float]
    errors: list[Tensor]
    work: float


def allocation(
    context: EvaluationContext, levels: Sequence[Level], beyond: float, y0: Moments, wanted: Tensor
) -> Allocation:
    """The cheapest way to the standard error `wanted` (V,), as in Giles's multilevel method.

    Where coupled paths differ about as much as any two, a correction costs more than simulating
    the finer grid in the first place. beyond: `Tail.weight`. y0: a first look at the estimate.
    """

    def effort(moments: Moments, cost: float) -> float:
        return float((moments.variance * cost / wanted.square().clamp(min=1e-300)).max().sqrt())

    def starting_at(base: int) -> Allocation:
        weights = [float(index >= base) for index in range(len(levels))]
        weights[-1] += beyond
        efforts = [w * effort(lv.change, lv.cost) for w, lv in zip(weights, levels, strict=True)]
        own = effort(y0, levels[base - 1].fine_cost if base else context.sampler.cost)
        total = sum(efforts) + max(own, sum(efforts) * (_MOST_NOISE**-2 - 1)) + 1e-300
        errors = [
            wanted * (max((each / total) ** 0.5, _LEAST_NOISE) / weight if weight else torch.inf)
            for weight, each in zip(weights, efforts, strict=True)
        ]
        return Allocation(base, weights, errors, (sum(efforts) + own) ** 2)

    # The gap between the bounds is measured on the grid that the hedge was learnt on.
    bases = range(1 if context.problem.exercise.early else len(levels) + 1)
    return min(map(starting_at, bases), key=lambda each: each.work)
