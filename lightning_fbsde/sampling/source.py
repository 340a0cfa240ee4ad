"""A sampler, a seed and a rank: all that fixes which paths are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from lightning_fbsde.sampling.batch import Batch, JoinedBatch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.points import SobolPoints
from lightning_fbsde.sampling.sampler import Result, Sampler
from lightning_fbsde.sampling.seeds import Purpose, batch_seeds


@dataclass(frozen=True)
class Source:
    """Batches that depend only on (seed, purpose, rank, index).

    Attributes:
        like: an empty tensor with the device and dtype of the batches.
        rank: this process, of `world_size` that share the work.
        points: Sobol points, for the batches of one purpose. The paths are then not independent.
    """

    sampler: Sampler
    seed: int
    like: Tensor
    rank: int = 0
    world_size: int = 1
    points: SobolPoints | None = None

    def seeds(self, purpose: Purpose, index: int) -> list[int]:
        """This rank's seeds for a batch. The pilot and the weights are the same on every rank."""
        if purpose in (Purpose.PILOT, Purpose.WEIGHTS):
            return batch_seeds(self.seed, purpose, index)
        return batch_seeds(self.seed, purpose, index, self.rank, self.world_size)

    def batch(self, purpose: Purpose, index: int, size: int) -> Batch:
        return JoinedBatch(self.map(purpose, index, size, type(self.sampler).assemble))

    def map(
        self, purpose: Purpose, index: int, size: int, task: Callable[[Sampler, Noise], Result]
    ) -> list[Result]:
        """`task` on each piece of a batch's noise, with the sampler to assemble it."""
        own, seeds = self.sampler.on(self.like), self.seeds(purpose, index)
        placed = None if self.points is None else partial(self.points.placed, index)
        return own.in_pieces(size, seeds, self.like, partial(task, own), placed)

    def sizes(self, paths: int, size: int) -> list[int]:
        """This rank's batches of up to `size`, if all ranks together draw at most `paths`."""
        whole, rest = divmod(max(paths // self.world_size, 1), size)
        return [size] * whole + [rest] * (rest > 0)


@dataclass(frozen=True)
class Request:
    """The batches that a solver asks of a data module.

    Attributes:
        draw: gives the batch of a purpose, index and size.
        size: paths at a time for validation and evaluation.
        first: the index of the next training batch.
        enough: whether evaluation needs no more batches.
        paths: the most that it may take over all ranks, if not `evaluation.max_paths`.
    """

    draw: Callable[[Purpose, int, int], Any]
    size: int
    first: int = 0
    enough: Callable[[], bool] = lambda: False
    paths: int | None = None
