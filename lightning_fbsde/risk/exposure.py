"""The law of the contract's value at each step date."""

import copy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.risk.prediction import values_along
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

_PATHS, _MOST_NUMBERS = 400_000, 2**25
QUANTILES = {"quantile_2.5": 0.025, "quantile_97.5": 0.975}


def exposure(context: EvaluationContext) -> dict[str, Any]:
    """In money of each date. The value is zero from an exercise or a knock-out on.

    Every rank draws the same paths, since quantiles cannot be merged.
    """
    model, problem, grid = context.model, copy.copy(context.problem), context.sampler.grid
    # A quantile needs each path to have touched a barrier or not.
    problem.payoff = copy.copy(problem.payoff)
    problem.payoff.smoothed = False
    source = replace(
        context.source,
        sampler=replace(context.sampler, problem=problem),
        rank=0,
        world_size=1,
    )

    def task(sampler: Sampler, noise: Noise) -> tuple[Tensor, Tensor]:
        batch = sampler.assemble(noise)
        inputs = model.inputs(batch.features)
        y, exercise = values_along(model, inputs, batch.features)
        going, scheme = exercise.cumsum(0) == 0, model.scheme(inputs, batch)
        y = y * going
        if problem.exercise.early or batch.features.alive is not None:
            return y, y.double().sum(1)
        # The hedge's gains have mean zero, and take most of the noise out of the mean.
        return y, (y - scheme.control()).double().sum(1)

    paths = min(
        _PATHS, context.evaluation.max_paths, _MOST_NUMBERS // ((grid.steps + 1) * model.values)
    )
    pieces = []
    for index, size in enumerate(source.sizes(paths, context.size)):
        pieces += source.map(Purpose.EXPOSURE, index, size, task)
        context.tick("exposure")
    y = torch.cat([values for values, _ in pieces], 1)
    mean = torch.stack([sums for _, sums in pieces]).sum(0) / paths
    profile = {"mean": mean, "mean_positive": (mean + (-y).relu().mean(1)).relu()}
    profile |= {
        name: y.kthvalue(max(round(q * paths), 1), 1).values for name, q in QUANTILES.items()
    }
    return {
        "t": grid.step_dates.tolist(),
        **{name: context.listed(v.T) for name, v in profile.items()},
    }
