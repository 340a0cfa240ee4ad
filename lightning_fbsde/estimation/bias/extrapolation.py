"""What grids finer than the finest would still add, judged from the changes so far."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.moments import Moments

# What refining by `RATIO` leaves of the bias: at these orders, and at worst.
_SECOND_ORDER, _FIRST_ORDER, _HALF_ORDER, _SLOWEST = RATIO**-2, 1 / RATIO, RATIO**-0.5, 0.8
# The share of an extrapolation that stays in doubt, if the changes show its order, and if the
# process only states it.
_DOUBT, _STATED_DOUBT = 0.1, 0.3


class Tail(NamedTuple):
    """Attributes:
    weight: the multiple of the last change that stands for all later ones.
    bias: (V,) how far that may be out.
    left: (V,) the share of the bias that a refinement leaves.
    """

    weight: float
    bias: Tensor
    left: Tensor

    @property
    def diverges(self) -> Tensor:
        return self.left >= _SLOWEST


def tail(changes: Sequence[Moments], first_order: bool = False) -> Tail:
    """By Richardson's extrapolation at first order, if an earlier change can check it.

    changes: from each grid to the next, coarsest first.
    first_order: whether to assume that order, unless the changes refute it.
    """
    *earlier, last = changes
    left, size = _left_by_refining(earlier, last), last.mean.abs() + last.stderr
    if not earlier:
        return Tail(0, size * left / (1 - left), left)
    weight = 1 / (RATIO - 1)
    # If the last two are not in proportion, a faster order may be why: the one that their ratio
    # shows, or else a term of second order.
    ratio = last.mean / earlier[-1].mean
    ratio = ratio.where((ratio > _SECOND_ORDER) & (ratio < _FIRST_ORDER), _SECOND_ORDER)
    curved = (RATIO * last.mean - earlier[-1].mean).abs() * weight * ratio / (1 - ratio)
    bias = size * (left / (1 - left) - (1 - _DOUBT) * weight)
    if first_order:
        refuted = _least_left(earlier[-1], last, errors=2) > _FIRST_ORDER
        bias = bias.where(refuted, torch.minimum(bias, _STATED_DOUBT * weight * size))
    return Tail(weight, bias + curved, left)


def _left_by_refining(earlier: Sequence[Moments], change: Moments) -> Tensor:
    """(V,) order one half, unless the changes show a faster or a slower one beyond their noise."""
    left, size = torch.full_like(change.mean, _HALF_ORDER), change.mean.abs()
    for levels, before in enumerate(reversed(earlier), 1):
        at_most = (size + change.stderr) / (before.mean.abs() - before.stderr).clamp(min=1e-300)
        left = torch.minimum(left, at_most ** (1 / levels))
    for before in earlier[-1:]:
        left = torch.maximum(left, _least_left(before, change, errors=1))
    return left.clamp(_FIRST_ORDER, _SLOWEST)


def _least_left(before: Moments, change: Moments, errors: float) -> Tensor:
    """(V,) the ratio of two changes, with each moved by that many standard errors to lower it."""
    larger = before.mean.abs() + errors * before.stderr
    return (change.mean.abs() - errors * change.stderr) / larger.clamp(min=1e-300)
