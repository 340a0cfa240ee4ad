"""A kink in a standard normal variable, as a term of mean zero."""

import math

import torch
from torch import Tensor

_WIDEST_KNOT = 2.0


def within_range(knot: Tensor) -> Tensor:
    """Left free, a kink drifts out of the data's range and never comes back."""
    return _WIDEST_KNOT * torch.tanh(knot / _WIDEST_KNOT)


def bend(normal: Tensor, knot: Tensor) -> Tensor:
    """Twice (normal - knot)+, less its mean and linear part. A `Fused` formula may call it."""
    beyond, scaled = normal - knot, knot * math.sqrt(0.5)
    # 2 (x+ - x N(-b)) is |x| + x erf(b / root 2).
    return beyond.abs() + beyond * scaled.erf() - math.sqrt(2 / math.pi) * (-scaled.square()).exp()
