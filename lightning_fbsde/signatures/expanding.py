"""Signatures of the path so far, at every step."""

from dataclasses import dataclass
from typing import get_args

import torch
from torch import Tensor

from lightning_fbsde.settings import choice, count, flag
from lightning_fbsde.signatures.algebra import levels, signature_size
from lightning_fbsde.signatures.backend import BackendName, load_backend
from lightning_fbsde.signatures.chain import chained, followed
from lightning_fbsde.tensors import joined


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

    @property
    def reads_substeps(self) -> bool:
        """Below depth 2, the dates within a step leave no trace."""
        return self.depth > 1

    @property
    def passes(self) -> int:
        """How many signatures it takes of each segment."""
        return 1

    def size(self, dimension: int) -> int:
        """How many features a path with `dimension` components gives."""
        return signature_size(dimension + 1, self.depth, self.log)

    def terms(self, dimension: int) -> int:
        """How many numbers it holds on the way to them."""
        return signature_size(dimension + 1, self.depth)

    def __call__(
        self, path: Tensor, steps: int, clock: Tensor | None = None, origin: Tensor | None = None
    ) -> Tensor:
        """(B, F+1, dimension) -> (N, B, size).

        clock: (F+1,) from 0 to 1, if time is uneven.
        origin: (dimension,) a point that takes the place of the paths' first.
        """
        return self.features(self.states(path, steps, clock, origin), path.shape[2])

    def states(
        self, path: Tensor, steps: int, clock: Tensor | None = None, origin: Tensor | None = None
    ) -> Tensor:
        """The same, in the form that `extended` can carry on: (N, B, terms)."""
        size, _, dimension = path.shape
        if steps == 1 or self.depth == 0:
            return path.new_zeros(steps, size, signature_size(dimension + 1, self.depth))
        if origin is not None:
            path = torch.cat([origin.expand(size, 1, -1), path[:, 1:]], 1)
        if self.depth == 1:
            return _first_level(path, steps, clock)
        # Signatures ignore translation, so every segment's clock can start at zero.
        duration = 1 / steps if clock is None else segments(clock[None, :, None], steps)[..., 0]
        return chained(self.signed(segments(path, steps), duration))

    def extended(self, before: Tensor, path: Tensor, clock: Tensor) -> Tensor:
        """(B, J, terms): states (B, terms) carried on along paths (B, J, points, dimension).

        clock: (points,) their times.
        """
        if self.depth == 0:
            return path.new_zeros(*path.shape[:2], 0)
        left = levels(before[:, None], path.shape[3] + 1, self.depth)
        if self.depth == 1:
            time = (clock[-1] - clock[0]).expand(*path.shape[:2], 1)
            return left[0] + torch.cat([time, path[:, :, -1] - path[:, :, 0]], 2)
        return followed(left, self.signed(path, clock))

    def features(self, states: Tensor, dimension: int) -> Tensor:
        """(..., terms) -> (..., size)."""
        if not self.log or self.depth < 2:
            return states
        backend = load_backend(self.backend, states.device.type)
        logs = backend.logarithm(states.flatten(0, -2), dimension + 1, self.depth)
        return logs.unflatten(0, states.shape[:-1])

    def signed(self, path: Tensor, duration: float | Tensor) -> list[Tensor]:
        """The backend's signatures of (K, B, points, dimension), as levels."""
        signed = load_backend(self.backend, path.device.type).sign(path, duration, self.depth)
        return levels(signed, path.shape[3] + 1, self.depth)


def segments(path: Tensor, steps: int) -> Tensor:
    """(B, F+1, dimension) -> a view (N-1, B, M+1, dimension)."""
    substeps = (path.shape[1] - 1) // steps
    return path[:, :-substeps].unfold(1, substeps + 1, substeps).permute(1, 0, 3, 2)


def _first_level(path: Tensor, steps: int, clock: Tensor | None) -> Tensor:
    """(N, B, 1 + dimension): the time and the move so far. The step dates alone may be given."""
    x = path[:, : -1 : (path.shape[1] - 1) // steps].transpose(0, 1)
    if clock is None:
        clock = torch.linspace(0, 1, steps + 1, dtype=path.dtype, device=path.device)
    time = clock[: -1 : (len(clock) - 1) // steps] - clock[0]
    return joined([time[:, None, None].expand(-1, len(path), 1), x - x[:1]], 2)
