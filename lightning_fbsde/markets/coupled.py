"""An SDE whose coefficients read Y and Z."""

import copy
from abc import abstractmethod
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.markets.feedback import FeedbackProcess, Motion
from lightning_fbsde.tensors import Constant

# How far the trial paths' Y moves from the payoff at the start, as a share of that.
_SWING = 0.1


class CoupledSDE(FeedbackProcess):
    """dX = f(t, X, Y, Z) dt + g(t, X, Y) dW, the forward half of a coupled FBSDE.

    Subclass it, define `f` and `g`, and declare `noise_type`, as for `SDE`. Its feedback is y and
    z, side by side.

    Args:
        start: the state at time 0.
        noise_size: how many Brownian motions; needed for general noise.
        rate: the interest rate, or curve, at which the default driver discounts.
        assets: how many leading components are traded prices, for which holdings are reported.
    """

    markovian = True
    _paid: Constant | None = None

    @abstractmethod
    def f(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """The drift: scalar t, x (B, state), y (B, V) and z (B, V, noise) -> (B, state)."""

    @abstractmethod
    def g(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """The diffusion: (B, state) for diagonal noise, (B, state, noise) for general."""

    def joined(self, y: Tensor, z: Tensor) -> Tensor:
        """(..., V) and (..., V, noise) -> the feedback (..., V + V noise)."""
        return torch.cat([y, z.flatten(-2)], -1)

    def parted(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The inverse of `joined`."""
        y, z = u.tensor_split([u.shape[-1] // (1 + self.noise_size)], -1)
        return y.contiguous(), z.unflatten(-1, (-1, self.noise_size)).contiguous()

    def motion(self, t: Tensor, x: Tensor, u: Tensor) -> Motion:
        y, z = self.parted(u)
        return Motion(self.f(t, x, y, z), self.g(t, x, y))

    def z_from(self, t: Tensor, x: Tensor, y: Tensor, slope: Tensor) -> Tensor:
        """(B, V, noise) the Z of a solution with the value y and the slope (B, V, state)."""
        return Motion(x, self.g(t, x, y)).exposure(slope)

    def paying(self, paid: Tensor) -> Self:
        """A copy for a payoff that gives this (V,) if X never moves."""
        twin = copy.copy(self)
        twin._paid = Constant(paid)
        return twin

    def trial_feedback(self, t: Tensor, x: Tensor, swing: Tensor) -> Tensor:
        assert self._paid is not None
        paid = self._paid.like(x)
        change = _SWING * swing * paid.where(paid != 0, 1)
        return self.joined(paid + change, change[..., None].expand(-1, -1, self.noise_size))
