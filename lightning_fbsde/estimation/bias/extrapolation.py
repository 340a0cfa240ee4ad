"""What grids finer than the finest would still add, judged from the changes so far."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.moments import Moments

# What refining by `RATIO` leaves of the bias: at first order, at order one half, and at worst.
_FIRST_ORDER, _HALF_ORDER, _SLOWEST = 1 / RATIO, RATIO**-0.5, 0.8
# The share of an extrapolation that stays in doubt, however well the changes agree with it.
_DOUBT = 0.1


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


def tail(changes: Sequence[Moments]) -> Tail:
    """By Richardson's extrapolation at first order, if an earlier change can check it.

    changes: from each grid to the next, coarsest first.
    """
    *earlier, last = changes
    left, size = _left_by_refining(earlier, last), last.mean.abs() + last.stderr
    at_most = size * left / (1 - left)
    if not earlier:
        return Tail(0, at_most, left)
    weight = 1 / (RATIO - 1)
    # What a term of second order would add, if that is why the last two are not in proportion.
    curved = (RATIO * last.mean - earlier[-1].mean).abs() * weight / (RATIO**2 - 1)
    return Tail(weight, at_most - (1 - _DOUBT) * weight * size + curved, left)


def _left_by_refining(earlier: Sequence[Moments], change: Moments) -> Tensor:
    """(V,) order one half, unless the changes show a faster or a slower one beyond their noise."""
    left, size = torch.full_like(change.mean, _HALF_ORDER), change.mean.abs()
    for levels, before in enumerate(reversed(earlier), 1):
        at_most = (size + change.stderr) / (before.mean.abs() - before.stderr).clamp(min=1e-300)
        left = torch.minimum(left, at_most ** (1 / levels))
    for before in earlier[-1:]:
        at_least = (size - change.stderr) / (before.mean.abs() + before.stderr).clamp(min=1e-300)
        left = torch.maximum(left, at_least)
    return left.clamp(_FIRST_ORDER, _SLOWEST)
