"""The law of the contract's value at each step date."""

import copy
from dataclasses import replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.estimation.prediction import values_along
from lightning_fbsde.estimation.trial import Trial
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

_PATHS, _MOST_NUMBERS = 400_000, 2**25
QUANTILES = {"quantile_2.5": 0.025, "quantile_97.5": 0.975}


def exposure(trial: Trial) -> dict[str, Any]:
    """In money of each date. The value is zero from an exercise or a knock-out on.

    Every rank draws the same paths, since quantiles cannot be merged.
    """
    model, problem, grid = trial.model, copy.copy(trial.problem), trial.sampler.grid
    # A quantile needs each path to have touched a barrier or not.
    problem.payoff = copy.copy(problem.payoff)
    problem.payoff.smoothed = False
    source = replace(
        trial.source,
        sampler=replace(trial.sampler, problem=problem),
        rank=0,
        world_size=1,
    )

    def task(sampler: Sampler, noise: Noise) -> tuple[Tensor, Tensor]:
        batch = sampler.assemble(noise)
        inputs = model.inputs(batch.history)
        y, exercise = values_along(model, inputs, batch.history)
        going, recursion = exercise.cumsum(0) == 0, model.recursion(inputs, batch)
        y = y * going
        if not recursion.linear or problem.early_exercise or batch.history.alive is not None:
            return y, y.double().sum(1)
        # The hedge's gains have mean zero, and take most of the noise out of the mean.
        gains = (recursion.discount[:-1] * recursion.martingale).cumsum(0)
        return y, (y - F.pad(gains, (0, 0, 0, 0, 1, 0)) / recursion.discount).double().sum(1)

    paths = min(
        _PATHS, trial.evaluation.max_paths, _MOST_NUMBERS // ((grid.steps + 1) * model.values)
    )
    pieces = []
    for index, size in enumerate(source.sizes(paths, trial.size)):
        pieces += source.map(Purpose.EXPOSURE, index, size, task)
        trial.tick("exposure")
    y = torch.cat([values for values, _ in pieces], 1)
    mean = torch.stack([sums for _, sums in pieces]).sum(0) / paths
    profile = {"mean": mean, "mean_positive": (mean + (-y).relu().mean(1)).relu()}
    profile |= {
        name: y.kthvalue(max(round(q * paths), 1), 1).values for name, q in QUANTILES.items()
    }
    return {
        "t": grid.step_dates.tolist(),
        **{name: trial.listed(v.T) for name, v in profile.items()},
    }
