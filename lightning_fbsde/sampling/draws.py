"""Normal and uniform draws. On a CPU they are much of a path's work, and torch's are slow."""

import math

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.kernels.fused import Fused

# Fewer than this are not worth starting a generator for.
_FEWEST = 2**14


def normals(count: int, spread: float, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """(count,) with mean zero, and the device and dtype of `like`."""
    if (bits := _bits(count + count % 2, like, generator)) is None:
        return like.new_empty(count).normal_(0, spread, generator=generator)
    return _box_muller.stacked(*bits.view(2, -1), spread).view(-1)[:count]


def uniforms(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """(count,) in [0, 1)."""
    if (bits := _bits(count, like, generator)) is None:
        return like.new_empty(count).uniform_(generator=generator)
    return _scaled(bits.bitwise_and_(2**24 - 1))


def _bits(count: int, like: Tensor, generator: torch.Generator | None) -> Tensor | None:
    """(count,) random 32-bit integers, or None where torch should draw."""
    if count < _FEWEST or not like.is_cpu or like.dtype != torch.float32:
        return None
    seed = torch.randint(2**62, (2,), generator=generator).tolist()
    words = np.random.SFC64(seed).random_raw(math.ceil(count / 2))
    return torch.from_numpy(words.view(np.int32)[:count])


@Fused
def _scaled(bits: Tensor) -> Tensor:
    return bits * 2.0**-24


@Fused
def _box_muller(first: Tensor, second: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Two normals from two random 32-bit integers. They reach 6.6 standard deviations."""
    radius = (-2 * ((first + 0.5).abs() * 2.0**-31).log()).sqrt() * spread
    angle = second * (math.pi * 2.0**-31)
    return radius * angle.cos(), radius * angle.sin()
