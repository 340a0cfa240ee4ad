"""A sampler, a seed and a rank: all that fixes which paths are drawn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Result, Sampler
from lightning_fbsde.sampling.seeds import Purpose, batch_seeds


@dataclass(frozen=True)
class Source:
    """Batches that depend only on (seed, purpose, rank, index).

    Attributes:
        like: an empty tensor with the device and dtype of the batches.
        rank: this process, of `world_size` that share the work.
    """

    sampler: Sampler
    seed: int
    like: Tensor
    rank: int = 0
    world_size: int = 1

    def seeds(self, purpose: Purpose, index: int) -> list[int]:
        """This rank's seeds for a batch. The pilot and the weights are the same on every rank."""
        if purpose in (Purpose.PILOT, Purpose.WEIGHTS):
            return batch_seeds(self.seed, purpose, index)
        return batch_seeds(self.seed, purpose, index, self.rank, self.world_size)

    def batch(self, purpose: Purpose, index: int, size: int) -> Batch:
        return self.sampler.sample(size, self.seeds(purpose, index), self.like)

    def map(
        self, purpose: Purpose, index: int, size: int, task: Callable[[Sampler, Noise], Result]
    ) -> list[Result]:
        """`task` on each piece of a batch's noise, with the sampler to assemble it."""
        own = self.sampler.on(self.like)
        return own.in_pieces(size, self.seeds(purpose, index), self.like, partial(task, own))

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
    """

    draw: Callable[[Purpose, int, int], Any]
    size: int
    first: int = 0
    enough: Callable[[], bool] = lambda: False
