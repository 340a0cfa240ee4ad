"""The value at the end of a step, to second order in the step's move."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.feedback.touches import Touches
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.tensors import dot

# Up to this many coordinates, every pair of them has a direction.
FEW = 5


class Expansion(NamedTuple):
    """V(m) = slope . m + (curvature . m^2 + sum_k cross_k (direction_k . m)^2) / 2, for the move m
    of the D coordinates. A step's move is Gaussian, so the mean of V is known under any feedback.
    That makes V both a hedge and a Hamiltonian.

    Attributes:
        slope, curvature: (..., V, D).
        cross: (..., V, K).
        directions: (..., V, K, D).
        touches: what any barriers add to V.
    """

    slope: Tensor
    curvature: Tensor
    cross: Tensor
    directions: Tensor
    touches: Touches | None = None

    def at(self, move: Tensor) -> Tensor:
        """(..., D) -> (..., V)."""
        move = move[..., None, :]
        value = dot(torch.addcmul(self.slope, self.curvature, move, value=0.5), move)
        if not self.cross.shape[-1]:
            return value
        return value + dot(self.cross, dot(self.directions, move[..., None, :]).square()) / 2

    def of_noise(self, motion: Motion) -> Tensor:
        """(..., V) what the noise adds to the mean of V, a year."""
        value = dot(self.curvature, motion.variance[..., None, :])
        if not self.cross.shape[-1]:
            return value / 2
        exposure = motion.exposure(self.directions.flatten(-3, -2))
        variance = dot(exposure, exposure).unflatten(-1, self.cross.shape[-2:])
        return (value + dot(self.cross, variance)) / 2

    def mean(self, motion: Motion, centre: Tensor, span: Tensor) -> Tensor:
        """(..., V) over a step of length `span`, for moves taken from the drift `centre`."""
        mean = self.at((motion.drift - centre) * span) + self.of_noise(motion) * span
        return mean if self.touches is None else mean + self.touches.mean(motion, span)

    def hedge(self, move: Tensor, made_by: Motion, motion: Motion, span: Tensor) -> Tensor:
        """(..., V) V of the move, less its mean under `motion`: exactly zero on average if that
        made the move. If another did, it also holds what the other one gained."""
        hedge = self.at(move - motion.drift * span) - self.of_noise(motion) * span
        if self.touches is None:
            return hedge
        return hedge + self.touches.at(move, made_by, span) - self.touches.mean(motion, span)

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Expansion":
        touches = self.touches and Touches(*map(function, self.touches))
        slope, curvature, cross, along = map(function, self[:-1])
        return Expansion(slope, curvature, cross, along, touches)


def direction_count(coordinates: int) -> int:
    return coordinates * (coordinates - 1) // 2 if coordinates <= FEW else 1


def directions(slope: Tensor) -> Tensor:
    """(..., V, D) -> (..., V, K, D) unit vectors: the sum of each pair of coordinates, or of many
    the slope itself, along which a function of one index has all its curvature."""
    size = slope.shape[-1]
    if size > FEW:
        return torch.nn.functional.normalize(slope.detach(), dim=-1)[..., None, :]
    pairs = [[0.5**0.5 * (i in pair) for i in range(size)] for pair in combinations(range(size), 2)]
    return slope.new_tensor(pairs).reshape(-1, size).expand(*slope.shape[:-1], -1, -1)
