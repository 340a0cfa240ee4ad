"""Signatures whose past fades: Abi Jaber and Sotnikov, "Exponentially fading memory signature".

At the time t and for the scale s, it is the signature of the path whose increment at each earlier
time u is multiplied by exp(-(t - u) / s). A straight piece stays straight, so any backend signs it.
"""

from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.settings import SettingError
from lightning_fbsde.signatures.algebra import levels
from lightning_fbsde.signatures.chain import chained, followed
from lightning_fbsde.signatures.expanding import ExpandingSignature, segments
from lightning_fbsde.signatures.memory import Memory, step_spans
from lightning_fbsde.tensors import joined


@dataclass(frozen=True)
class FadingSignature(ExpandingSignature):
    """The expanding signature, and then the faded one at each of K scales.

    Its features are, in order:
    - the expanding signature;
    - the faded first level, without its time, (K, dimension), as `Memory.decorrelated` mixes it;
    - the root of the faded quadratic variation, (K, dimension), which no level holds;
    - the faded higher levels, scale by scale.

    Its states hold the variation itself, and whole signatures in place of the higher levels.
    """

    memory: Memory = field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.depth:
            raise SettingError("data.memory fades the signature, so data.depth must be at least 1")

    @property
    def reads_substeps(self) -> bool:
        return True

    @property
    def passes(self) -> int:
        return 1 + len(self.memory)

    def size(self, dimension: int) -> int:
        each = super().size(dimension)
        return each + len(self.memory) * (each - 1 + dimension)

    def terms(self, dimension: int) -> int:
        return sum(self._parts(dimension))

    def states(
        self, path: Tensor, steps: int, clock: Tensor | None = None, origin: Tensor | None = None
    ) -> Tensor:
        """Only the expanding signature starts from `origin`: the jump is no recent move."""
        if steps == 1:
            return path.new_zeros(1, len(path), self.terms(path.shape[2]))
        moves, spans = path.diff(dim=1), step_spans(path[:, 1:], steps, clock)
        parts = [
            super().states(path, steps, clock, origin),
            self.memory.sums(moves, spans),
            self.memory.sums(moves.square(), spans),
        ]
        if self.depth > 1:
            parts += chained(*self._signed(segments(path, steps), spans[:-1]))
        return joined(parts, 2)

    def extended(self, before: Tensor, path: Tensor, clock: Tensor) -> Tensor:
        whole, first, variation, signatures = before.split(self._parts(path.shape[3]), 1)
        moves, spans = path.diff(dim=2), clock.diff()
        parts = [
            super().extended(whole, path, clock),
            self.memory.extended(first, moves, spans),
            self.memory.extended(variation, moves.square(), spans),
        ]
        if self.depth > 1:
            left = signatures.unflatten(1, (len(self.memory), 1, -1)).transpose(0, 1)
            right, age = self._signed(path.flatten(0, 1)[None], spans[None])
            parts += followed(
                levels(left, path.shape[3] + 1, self.depth),
                [level[:, 0].unflatten(1, path.shape[:2]) for level in right],
                age[..., None, None],
            )
        return torch.cat(parts, 2)

    def features(self, states: Tensor, dimension: int) -> Tensor:
        whole, first, variation, signatures = states.split(self._parts(dimension), 2)
        # The root has no slope at zero, where every path starts.
        root = (variation + torch.finfo(states.dtype).tiny ** 0.5).sqrt()
        parts = [super().features(whole, dimension), self.memory.decorrelated(first), root]
        if self.depth > 1:
            each = super().features(signatures.unflatten(2, (len(self.memory), -1)), dimension)
            parts.append(each[..., dimension + 1 :].flatten(2))
        return joined(parts, 2)

    def variation(self, dimension: int) -> tuple[int, int]:
        """Where the faded quadratic variation starts among the features, and where it ends."""
        first = super().size(dimension) + len(self.memory) * dimension
        return first, first + len(self.memory) * dimension

    def _parts(self, dimension: int) -> list[int]:
        """The sizes of the four parts of a state."""
        each, scales = super().terms(dimension), len(self.memory)
        return [each, scales * dimension, scales * dimension, scales * each * (self.depth > 1)]

    def _signed(self, path: Tensor, spans: Tensor) -> tuple[list[Tensor], Tensor]:
        """Each of n segments (n, B, M+1, dimension), faded as seen from its own end.

        spans: (n, M) how long their pieces last.
        Returns the levels (K, n, B, channels^k), and the segments' ages (K, n).
        """
        weights, ages = self.memory.weights(spans)
        points = F.pad((weights[:, :, None, :, None] * path.diff(dim=2)).cumsum(3), (0, 0, 1, 0))
        times = F.pad((weights * spans).cumsum(2), (1, 0))
        signed = self.signed(points.flatten(0, 1), times.flatten(0, 1)[:, None])
        return [level.unflatten(0, ages.shape) for level in signed], ages
