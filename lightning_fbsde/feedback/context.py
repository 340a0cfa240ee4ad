"""A frozen model on a source of noise: what each part of the estimate starts from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.moments import Tally
from lightning_fbsde.feedback.model import FeedbackModel
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Result, Sampler
from lightning_fbsde.sampling.seeds import PIECES, Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.tensors import full_precision

# The most paths that are worth taking at once, and the fewest that are worth sharing out.
_PIECE_PATHS = 8192
_WORTH_SHARING = 2048
# What the networks cost on each step of a path, counted as numbers of the path itself.
_NETWORK_WORK = 32


class NoiseBatch:
    """A batch of a problem with feedback. It is only noise: the solver makes the paths."""

    # It is no dataclass, which Lightning would take apart to convert.

    def __init__(self, pieces: list[Noise]) -> None:
        self.pieces, self.size = pieces, sum(len(noise.dw) for noise in pieces)


@dataclass(frozen=True)
class FeedbackContext:
    """Attributes:
    source: its sampler is `on` the model's device.
    tick: called after each batch of a side calculation, with what it is for.
    """

    model: FeedbackModel
    source: Source
    evaluation: Evaluation
    tick: Callable[[str], None] = lambda task: None

    @property
    def sampler(self) -> Sampler:
        return self.source.sampler

    @property
    def problem(self) -> Problem:
        return self.sampler.problem

    def refined(self, factor: int) -> "FeedbackContext":
        sampler = replace(self.sampler, refinement=self.sampler.refinement * factor)
        return replace(self, source=replace(self.source, sampler=sampler))

    @property
    def numbers(self) -> int:
        """About the work of one path: the numbers that it holds, and those of the networks."""
        return (self.model.numbers + _NETWORK_WORK) * self.sampler.simulated.fine_steps

    @property
    def piece(self) -> int:
        """Paths at a time on each core."""
        return min(self.model.piece(self.sampler), self.evaluation.batch_size or _PIECE_PATHS)

    @property
    def size(self) -> int:
        """Paths at a time on each rank."""
        return 2 * self.piece

    def noise(self, purpose: Purpose, index: int, size: int, whole: bool = False) -> list[Noise]:
        """That of a batch, in pieces for the cores unless it is wanted `whole`."""
        pieces = 1 if whole else max(-(-size // self.piece), 1 + (size >= _WORTH_SHARING))
        sizes = [size // pieces + (i < size % pieces) for i in range(pieces)]
        like = self.source.like
        return self.map(
            purpose, index, pieces, lambda i, seed: self.sampler.noise(sizes[i], seed, like)
        )

    def map(
        self, purpose: Purpose, index: int, pieces: int, task: Callable[[int, int], Result]
    ) -> list[Result]:
        """task(piece, seed) for each piece, one to a core. Each `PIECES` take up one index."""
        rounds = range(index, index - (-pieces // PIECES))
        seeds = [seed for each in rounds for seed in self.source.seeds(purpose, each)]

        def piece(i: int) -> Result:
            # Newton's step and the search for a better control both need gradients.
            with torch.inference_mode(False), torch.no_grad():
                return task(i, seeds[i])

        with full_precision(self.source.like.device):
            return in_parallel(piece, pieces)

    def tally(self) -> Tally:
        return Tally(shared=self.source.world_size > 1)

    def listed(self, x: Tensor | None) -> Any:
        """(V, ...) as plain numbers, without the first axis unless Y is a vector."""
        return None if x is None else (x if self.model.vector else x[0]).tolist()
