"""The truncated tensor algebra, in the coordinates that every backend uses.

A signature lists levels 1 to depth, each in lexicographic order, without the leading 1. A
log-signature lists the coefficients of the Lyndon words in its logarithm, in the same order.
"""

from functools import cache
from itertools import product

import torch
from torch import Tensor


def signature_size(channels: int, depth: int, log: bool = False) -> int:
    """How many coordinates a signature or log-signature has."""
    if not log:
        return sum(channels**k for k in range(1, depth + 1))
    lyndon: dict[int, int] = {}
    for k in range(1, depth + 1):
        # Every word of length k repeats one rotation of one Lyndon word.
        lyndon[k] = (channels**k - sum(j * n for j, n in lyndon.items() if k % j == 0)) // k
    return sum(lyndon.values())


@cache
def lyndon_positions(channels: int, depth: int) -> list[int]:
    """Where the Lyndon words stand among a signature's coordinates."""
    words = (w for k in range(1, depth + 1) for w in product(range(channels), repeat=k))
    return [i for i, w in enumerate(words) if all(w < w[j:] for j in range(1, len(w)))]


def levels(signature: Tensor, channels: int, depth: int) -> list[Tensor]:
    """(..., size) -> level k as (..., channels^k), for k = 1 to depth."""
    return list(signature.split([channels**k for k in range(1, depth + 1)], -1))


def outer(a: Tensor, b: Tensor) -> Tensor:
    """(..., p) and (..., q) -> (..., p * q)."""
    return (a[..., :, None] * b[..., None, :]).flatten(-2)


def with_time(path: Tensor, duration: float | Tensor, channel_axis: int = -1) -> Tensor:
    """Add time as channel 0 of (..., points, dimension), or of (..., dimension, points) with -2.

    duration: how long evenly spaced points last, or the time of each, (..., points).
    """
    points = path.shape[-3 - channel_axis]
    clock = duration
    if not isinstance(clock, Tensor):
        clock = torch.linspace(0, clock, points, device=path.device, dtype=path.dtype)
    clock = clock.unsqueeze(channel_axis).expand(*path.shape[:-2], -1, -1)
    return torch.cat([clock, path], channel_axis)
