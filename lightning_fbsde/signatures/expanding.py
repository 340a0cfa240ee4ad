"""Signatures of the path so far, at every step."""

from dataclasses import dataclass
from typing import get_args

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.settings import choice, count, flag
from lightning_fbsde.signatures.algebra import levels, outer, signature_size
from lightning_fbsde.signatures.backend import BackendName, load_backend
from lightning_fbsde.tensors import joined

# Up to this many steps, a triangular matrix product is faster than cumsum.
_LONGEST_PRODUCT = 64


@dataclass(frozen=True)
class ExpandingSignature:
    """Signs a time-augmented path over [0, t_n] for n = 0 to N-1.

    Each segment is signed once, and Chen's identity chains them. The last segment is never
    signed, because no network looks at it. Time is channel 0 and runs from 0 to 1. Depth 0 gives
    no features.
    """

    depth: int
    log: bool = False
    backend: BackendName = "auto"

    def __post_init__(self) -> None:
        count("data.depth", self.depth, 0, 64)  # 2^64 terms fit nowhere.
        flag("data.log_signature", self.log)
        choice("data.signature_backend", self.backend, get_args(BackendName))

    def size(self, dimension: int) -> int:
        """How many features a path with `dimension` components gives."""
        return signature_size(dimension + 1, self.depth, self.log)

    def __call__(self, path: Tensor, steps: int, clock: Tensor | None = None) -> Tensor:
        """(B, F+1, dimension) -> (N, B, size). clock: (F+1,) from 0 to 1, if time is uneven."""
        size, _, dimension = path.shape
        if steps == 1 or self.depth == 0:
            return path.new_zeros(steps, size, self.size(dimension))
        if self.depth == 1:
            return _first_level(path, steps, clock)
        backend = load_backend(self.backend, path.device.type)
        # Signatures ignore translation, so every segment's clock can start at zero.
        duration = 1 / steps if clock is None else _segments(clock[None, :, None], steps)[..., 0]
        signed = backend.sign(_segments(path, steps), duration, self.depth)
        windows = _chain(levels(signed, dimension + 1, self.depth))
        if not self.log:
            return windows
        logs = backend.logarithm(windows[1:].flatten(0, 1), dimension + 1, self.depth)
        return F.pad(logs.unflatten(0, (steps - 1, size)), (0, 0, 0, 0, 1, 0))

    def extended(self, before: Tensor, path: Tensor, clock: Tensor) -> Tensor:
        """(B, J, size): signatures (B, size) carried on along paths (B, J, points, dimension).

        clock: (points,) their times.
        """
        if self.depth == 0:
            return path.new_zeros(*path.shape[:2], 0)
        backend, channels = load_backend(self.backend, path.device.type), path.shape[3] + 1
        left = levels(before[:, None], channels, self.depth)
        right = levels(backend.sign(path, clock, self.depth), channels, self.depth)
        joined = [
            sum((outer(left[j], right[k - 1 - j]) for j in range(k)), left[k] + right[k])
            for k in range(self.depth)
        ]
        whole = torch.cat(joined, 2)
        if not self.log:
            return whole
        return backend.logarithm(whole.flatten(0, 1), channels, self.depth).unflatten(
            0, whole.shape[:2]
        )


def _first_level(path: Tensor, steps: int, clock: Tensor | None) -> Tensor:
    """(N, B, 1 + dimension): the time and the move so far. The step dates alone may be given."""
    x = path[:, : -1 : (path.shape[1] - 1) // steps].transpose(0, 1)
    if clock is None:
        clock = torch.linspace(0, 1, steps + 1, dtype=path.dtype, device=path.device)
    time = clock[: -1 : (len(clock) - 1) // steps] - clock[0]
    return joined([time[:, None, None].expand(-1, len(path), 1), x - x[:1]], 2)


def _segments(path: Tensor, steps: int) -> Tensor:
    """(B, F+1, dimension) -> a view (N-1, B, M+1, dimension)."""
    substeps = (path.shape[1] - 1) // steps
    return path[:, :-substeps].unfold(1, substeps + 1, substeps).permute(1, 0, 3, 2)


def _chain(segments: list[Tensor]) -> Tensor:
    """Levels of each segment (N-1, B, channels^k) -> signatures from time 0, (N, B, size).

    By Chen's identity, a level's growth over a segment involves only lower levels of the path
    before it, so each level is one cumulative sum.
    """
    windows: list[Tensor] = []
    for k, growth in enumerate(segments):
        for j, level in enumerate(windows):
            right = segments[k - 1 - j][..., None, :]
            blocks = growth.unflatten(2, (level.shape[2], -1))
            growth = torch.addcmul(blocks, level[:-1, ..., None], right).flatten(2)
        windows.append(_sums_before(growth))
    return torch.cat(windows, 2)


def _sums_before(growth: Tensor) -> Tensor:
    """(N-1, B, k) -> (N, B, k): entry n sums the entries before n."""
    length = len(growth)
    if length > _LONGEST_PRODUCT:
        return F.pad(growth.cumsum(0), (0, 0, 0, 0, 1, 0))
    earlier = growth.new_ones(length + 1, length).tril(-1)
    return (earlier @ growth.flatten(1)).unflatten(1, growth.shape[1:])
