"""The scheme's bias: measured on coupled grids, and refined away as far as the work allows."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import Samples
from lightning_fbsde.estimation.trial import Trial
from lightning_fbsde.sampling.coupled import coarse_and_fine
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import GridBound, Sampler
from lightning_fbsde.sampling.seeds import Purpose

# Each comparison is with a grid this many times as fine.
_RATIO = 4
# Normal draws allowed for each of `evaluation.max_paths`: in the estimate, and in one comparison.
_WORK, _WORK_PER_RUNG = 1000, 150
_MOST_FINE_STEPS = 6400
# What refining by `_RATIO` leaves of the bias: at first order, at order one half, and at worst.
_FIRST_ORDER, _HALF_ORDER, _SLOWEST = 1 / _RATIO, _RATIO**-0.5, 0.8


class Refinement(NamedTuple):
    """Attributes:
    factor: steps of the process for each fine step of the grid.
    bias: (V,) the size of the bias left at that factor.
    doubt: why that size may be wrong.
    """

    factor: int
    bias: Tensor
    doubt: str | None = None


def refine(trial: Trial, used: set[str], y0: Moments) -> Refinement:
    """The least power of two whose bias is within the tolerance, or the most that is affordable.

    used: what depends on the fine step; y0: a first look at the estimate.
    """
    evaluation, sampler, wanted = trial.evaluation, trial.sampler, trial.precision(y0)
    paths = max(float((y0.variance / wanted**2).max()), evaluation.least_paths)
    affordable = (
        _WORK * evaluation.max_paths / (paths * sampler.numbers) if evaluation.refine else 1
    )
    finest = _MOST_FINE_STEPS / sampler.grid.fine_steps
    level, previous, side = (
        1,
        None,
        1 if "maximum" in used else -bool(used & {"minimum", "touches"}),
    )
    while True:
        try:
            change = _change(trial, level, side, wanted)
        except GridBound as error:
            doubt = (
                f"a time integral could not be refined, because its class needs the config's grid "
                f"({error}): double data.substeps, and compare"
            )
            return Refinement(1, torch.zeros_like(wanted), doubt)
        left = _left_by_refining(previous, change)
        here = (change.mean.abs() + change.stderr) / (1 - left)
        # Never further than twice the finest grid that was measured, nor coarser than both.
        factors = [
            f
            for f in (level, 2 * level, 4 * level, 8 * level)
            if f == level or f <= min(affordable, finest)
        ]
        biases = [here * left ** math.log(f / level, _RATIO) for f in factors]
        enough = [i for i, bias in enumerate(biases) if (bias <= wanted).all()]
        # One more comparison can show a faster order, which saves more than it costs.
        settled = bool(enough) and (previous is not None or enough[0] <= 2)
        if settled or _RATIO * level > affordable or _RATIO**2 * level > finest:
            best = enough[0] if enough else -1
            stalled = ((left >= _SLOWEST) & (biases[best] > wanted)).any()
            doubt = (
                "the price does not settle as the fine steps shrink, so its bias may be larger "
                "than stated: raise data.substeps, and check the process on extreme paths"
            )
            return Refinement(factors[best], biases[best], doubt if stalled else None)
        level, previous = _RATIO * level, change


def _change(trial: Trial, level: int, side: int, wanted: Tensor) -> Moments:
    """The change in the estimate from refinement `level` to the next, until its size is clear."""

    def task(sampler: Sampler, noise: Noise) -> Samples:
        coarse, fine = coarse_and_fine(sampler, noise, _RATIO, side)
        finer = torch.stack([trial.samples(batch)["y0"] for batch in fine]).mean(0)
        return {"change": finer - trial.samples(coarse)["y0"]}

    fine, most = trial.refined(_RATIO * level), trial.evaluation.max_paths
    paths = min(most, max(trial.size, _WORK_PER_RUNG * most // fine.sampler.numbers))
    for measured in fine.measure(Purpose.REFINE, paths, task, first=level.bit_length() << 16):
        change = measured["change"]
        if (change.stderr <= torch.maximum(wanted / 4, change.mean.abs() / 6)).all():
            break
    return change


def _left_by_refining(previous: Moments | None, change: Moments) -> Tensor:
    """(V,) order one half, unless two changes show a faster or a slower one beyond their noise."""
    assumed = torch.full_like(change.mean, _HALF_ORDER)
    if previous is None:
        return assumed
    before, after = previous.mean.abs(), change.mean.abs()
    at_most = (after + change.stderr) / (before - previous.stderr).clamp(min=1e-300)
    at_least = (after - change.stderr) / (before + previous.stderr).clamp(min=1e-300)
    return assumed.clamp(at_least, at_most).clamp(_FIRST_ORDER, _SLOWEST)
