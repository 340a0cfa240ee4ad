"""Independent scrambles of Sobol's sequence, as normal numbers."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

# The error of an estimate is judged from the spread of this many scrambles on each rank.
SCRAMBLES = 32
_BITS = SobolEngine.MAXBIT
# The first 2^7 points of each scramble are kept. Any later 2^7 differ from them by one XOR.
_KEPT_BITS = 7
_BLOCK = SCRAMBLES << _KEPT_BITS


class Scrambles:
    """Row j is point j // SCRAMBLES of scramble j % SCRAMBLES, so they all grow together.

    Each is Matousek's random linear scramble with a digital shift: every point is uniform, and the
    first 2^m are still a net. torch's engine has only one scramble, and cannot skip ahead quickly.
    """

    def __init__(self, dimension: int, seed: int) -> None:
        random, shape = np.random.default_rng(seed), (SCRAMBLES, dimension)
        plain = SobolEngine(dimension).sobolstate.numpy().T.astype(np.int32)[:, None]
        # (bits, scrambles, dimension): a point is the XOR of those that its index has set.
        self._generators = np.zeros((_BITS, *shape), np.int32)
        for digit in range(_BITS):
            column = random.integers(1 << digit, 2 << digit, shape, np.int32)
            self._generators ^= (plain >> digit & 1) * column
        kept = random.integers(0, 1 << _BITS, (1, *shape), np.int32)
        for generator in self._generators[:_KEPT_BITS]:
            kept = np.concatenate([kept, kept ^ generator])
        self._kept = kept

    def integers(self, first: int, count: int) -> np.ndarray:
        """(count, dimension) the rows from `first`, as integers below 2^30."""
        blocks = np.arange(first // _BLOCK, (first + count - 1) // _BLOCK + 1)
        bits = (blocks[:, None] >> np.arange(_BITS - _KEPT_BITS) & 1).astype(np.int32)
        offsets = np.bitwise_xor.reduce(bits[..., None, None] * self._generators[_KEPT_BITS:], 1)
        rows = (self._kept ^ offsets[:, None]).reshape(len(blocks) * _BLOCK, -1)
        return rows[first % _BLOCK :][:count]

    def normals(self, first: int, count: int, like: Tensor) -> Tensor:
        """(count, dimension) with the device and dtype of `like`. They reach 6.1 deviations."""
        # In double precision, or the tails would end sooner.
        centred = torch.from_numpy(self.integers(first, count)).to(like.device, torch.float64)
        centred.add_(0.5 - 2.0 ** (_BITS - 1)).mul_(2.0 ** (1 - _BITS))
        return centred.erfinv_().to(like.dtype).mul_(math.sqrt(2))
