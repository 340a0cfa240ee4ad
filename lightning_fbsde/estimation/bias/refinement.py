"""The scheme's bias: measured on coupled grids, and corrected as in Giles's multilevel method."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.sampling.coupled import coarse_and_fine
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# Each comparison is with a grid this many times as fine.
RATIO = 4
# Normal draws, or signature terms, allowed in one comparison for each of `evaluation.max_paths`.
_WORK = 100
_MOST_FINE_STEPS = 6400
# What refining by `RATIO` leaves of the bias: at first order, at order one half, and at worst.
_FIRST_ORDER, _HALF_ORDER, _SLOWEST = 1 / RATIO, RATIO**-0.5, 0.8
# The error of one correction, and the bias that may stay, in units of the tolerance.
_NOISE, _BIAS = 0.35, 1.0


class Refinement(NamedTuple):
    """Attributes:
    bias: (V,) the size of the bias that the corrections leave.
    corrections: the change in the estimate at each refinement, to be added to it.
    doubt: why `bias` may be wrong.
    """

    bias: Tensor
    corrections: tuple[Moments, ...] = ()
    doubt: str | None = None

    @property
    def factor(self) -> int:
        """Steps of the process for each fine step of the grid, at the finest."""
        return RATIO ** len(self.corrections)


def refine(context: EvaluationContext, used: set[str], y0: Moments) -> Refinement:
    """Correct the estimate until the bias left is within the tolerance, or a cap is reached.

    used: what depends on the fine step; y0: a first look at the estimate.
    """
    wanted, side = (
        context.precision(y0),
        1 if "maximum" in used else -bool(used & {"minimum", "touches"}),
    )
    applied: tuple[Moments, ...] = ()
    coarser: tuple[Moments, ...] = ()
    while True:
        level = RATIO ** len(applied)
        changes = _changes(context, level, side, first=level.bit_length() << 16)
        try:
            change = _until_clear(changes, wanted)
        except (AssertionError, LookupError, RuntimeError, ValueError) as error:
            if applied:
                raise
            doubt = (
                f"the bias of the fine steps is not known, because a class fails on a finer grid "
                f"({type(error).__name__}: {error}): double data.substeps, and compare"
            )
            return Refinement(0 * wanted, doubt=doubt)
        size = change.mean.abs() + change.stderr
        if not applied and (size / (1 - _HALF_ORDER) > _BIAS * wanted).any():
            coarser = _from_coarser(context, side, wanted)
        bias = size / (1 - _left_by_refining((*coarser, *applied), change))
        if not context.evaluation.refine or (not applied and (bias <= _BIAS * wanted).all()):
            return Refinement(bias)

        while (change.stderr > _NOISE * wanted).any() and (more := next(changes, None)):
            change = more
        left, applied = _left_by_refining((*coarser, *applied), change), (*applied, change)
        bias = (change.mean.abs() + change.stderr) * left / (1 - left)
        # Another level would add noise: about twice this one's, if the cap set that.
        settled = bias <= torch.maximum(
            _BIAS * wanted, 4 * change.stderr * (change.stderr > _NOISE * wanted)
        )
        if settled.all() or RATIO**2 * level * context.sampler.grid.fine_steps > _MOST_FINE_STEPS:
            doubt = (
                "the price does not settle as the fine steps shrink, so its bias may be larger "
                "than stated: raise data.substeps, and check the process on extreme paths"
            )
            return Refinement(
                bias, applied, doubt if ((left >= _SLOWEST) & ~settled).any() else None
            )


def _from_coarser(context: EvaluationContext, side: int, wanted: Tensor) -> tuple[Moments, ...]:
    """The change from a coarser grid to this one, if there is such a grid. It is large and cheap,
    so it shows the scheme's order."""
    grid = context.sampler.grid
    if context.problem.reads_grid or grid.uneven is not None or grid.substeps % RATIO:
        return ()
    coarse = replace(context.sampler, grid=replace(grid, substeps=grid.substeps // RATIO))
    try:
        return (_until_clear(_changes(context.using(coarse), 1, side, first=0), wanted, 12),)
    except SettingError:  # It lacks a date of the contract.
        return ()


def _until_clear(changes: Iterator[Moments], wanted: Tensor, errors: float = 6) -> Moments:
    """A change, once it is that many standard errors from zero, or known to be small."""
    for change in changes:
        if (change.stderr <= torch.maximum(wanted / 4, change.mean.abs() / errors)).all():
            break
    return change


def _changes(context: EvaluationContext, level: int, side: int, first: int) -> Iterator[Moments]:
    """The change in the estimate from refinement `level` to the next, on ever more paths.

    first: the index of its first batch.
    """

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        coarse, fine = coarse_and_fine(sampler, noise, RATIO, side)
        # Not the dual bound's: that also rises because the hedge suits the finer paths less.
        finer = torch.stack([context.samples(batch).attained for batch in fine]).mean(0)
        return finer - context.samples(coarse).attained

    fine, most = context.refined(RATIO * level), context.evaluation.max_paths
    cost = max(fine.sampler.numbers, fine.sampler.signature_numbers)
    paths = min(most, max(context.size, _WORK * most // cost))
    return fine.measure(Purpose.REFINE, paths, task, first)


def _left_by_refining(earlier: tuple[Moments, ...], change: Moments) -> Tensor:
    """(V,) order one half, unless the changes show a faster or a slower one beyond their noise."""
    left, size = torch.full_like(change.mean, _HALF_ORDER), change.mean.abs()
    for levels, before in enumerate(reversed(earlier), 1):
        at_most = (size + change.stderr) / (before.mean.abs() - before.stderr).clamp(min=1e-300)
        left = torch.minimum(left, at_most ** (1 / levels))
    for before in earlier[-1:]:
        at_least = (size - change.stderr) / (before.mean.abs() + before.stderr).clamp(min=1e-300)
        left = torch.maximum(left, at_least)
    return left.clamp(_FIRST_ORDER, _SLOWEST)
