"""The time scales at which the past fades, and sums that fade at them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.settings import SettingError, as_list, positive
from lightning_fbsde.signatures.chain import faded, faded_sums
from lightning_fbsde.tensors import Constant

_MOST_SCALES = 32
# Of a mix of standardised sums. It keeps rounding errors from being magnified into inputs.
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True)
class Memory:
    """Attributes:
    scales: K of them, in years.
    maturity: in years. Spans of time are given as fractions of it.
    """

    scales: tuple[float, ...]
    maturity: float

    def __len__(self) -> int:
        return len(self.scales)

    def weights(self, spans: Tensor) -> tuple[Tensor, Tensor]:
        """For n segments of M straight pieces, which last for `spans` (n, M).

        Returns the mean over each piece of exp(-(the time to its segment's end) / scale),
        (K, n, M); and each segment's age, which is its length over the scale, (K, n).
        """
        ages = (self._rates.like(spans)[:, None, None] * spans).clamp(min=1e-20)
        later = F.pad(ages[..., 1:], (0, 1)).flip(2).cumsum(2).flip(2)
        return faded(later) * -torch.expm1(-ages) / ages, ages.sum(2)

    def sums(self, moves: Tensor, spans: Tensor) -> Tensor:
        """(B, F, k) over fine steps of `spans` (N, M) -> (N, B, K * k) the faded sums so far."""
        (size, _, k), (steps, substeps) = moves.shape, spans.shape
        weights, ages = self.weights(spans[:-1])
        # With the paths innermost, as `packed` has them.
        pieces = moves[:, :-substeps].permute(1, 2, 0).reshape(steps - 1, substeps, k * size)
        growth = (weights.transpose(0, 1) @ pieces).transpose(0, 1)
        return faded_sums(growth, ages).transpose(0, 1).reshape(steps, -1, size).mT

    def extended(self, before: Tensor, moves: Tensor, spans: Tensor) -> Tensor:
        """(B, J, K * k): sums (B, K * k), carried on by moves (B, J, f, k) over spans (f,)."""
        weights, age = self.weights(spans[None])
        kept = before.unflatten(1, (len(self), -1)) * faded(age)
        return (kept[:, None] + (moves.mT @ weights[:, 0].T).mT).flatten(2)

    def decorrelated(self, sums: Tensor) -> Tensor:
        """(N, B, K * k) -> as many mixes of them, which for a Brownian path are uncorrelated.

        The order of recent moves shows only in small differences between the sums, which a network
        would be slow to find.
        """
        by_scale = sums.mT.reshape(len(sums), len(self), -1)
        return (self._whitening.like(sums) @ by_scale).reshape(sums.mT.shape).mT

    @cached_property
    def _rates(self) -> Constant:
        """(K,) how many of each scale the maturity is, within the range of float32."""
        return Constant([min(self.maturity / scale, 1e20) for scale in self.scales])

    @cached_property
    def _whitening(self) -> Constant:
        """(K, K). Sums at scales s and r have a covariance of s r / (s + r), in the long run."""
        scales = np.clip(np.array(self.scales) / self.maturity, 1e-9, 1e3)
        size = np.sqrt(scales / 2)
        variances, axes = np.linalg.eigh(
            1 / (1 / scales + 1 / scales[:, None]) / np.outer(size, size)
        )
        return Constant(axes / np.sqrt(variances + _LEAST_VARIANCE) @ axes.T / size)


def scales_of(memory: Any) -> tuple[float, ...]:
    """The setting `data.memory`, checked."""
    scales = [] if memory is None else as_list(memory)
    if scales is None:
        raise SettingError(f"data.memory must be a list of time scales in years, got {memory!r}")
    if len(scales) > _MOST_SCALES:
        raise SettingError(f"data.memory has {len(scales)} scales; the limit is {_MOST_SCALES}")
    return tuple(positive("data.memory", scale) for scale in scales)


def step_spans(moves: Tensor, steps: int, clock: Tensor | None) -> Tensor:
    """(N, M) how long each of the moves (B, F, k) lasts. clock: (F+1,), if time is uneven."""
    fine = moves.shape[1]
    return (moves.new_full((fine,), 1 / fine) if clock is None else clock.diff()).reshape(steps, -1)
