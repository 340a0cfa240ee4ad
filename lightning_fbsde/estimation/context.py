"""A frozen model on a source of paths: what every estimator starts from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.moments import Moments, Tally, concatenated
from lightning_fbsde.estimation.pathwise import Measured, Samples, pathwise
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.tensors import full_precision


@dataclass(frozen=True)
class EvaluationContext:
    """Its source must already suit the model: see `ModelSettings.adapt`.

    Attributes:
        size: paths at a time on each rank.
        y0: (V,) the forward solver's parameter, which is only reported.
        tick: called after each batch of a side calculation, with what it is for.
    """

    model: Model
    source: Source
    evaluation: Evaluation
    size: int
    y0: Tensor | None = None
    tick: Callable[[str], None] = lambda task: None

    @property
    def sampler(self) -> Sampler:
        return self.source.sampler

    @property
    def problem(self) -> Problem:
        return self.sampler.problem

    def using(self, sampler: Sampler) -> "EvaluationContext":
        return replace(self, source=replace(self.source, sampler=sampler))

    def refined(self, refinement: int) -> "EvaluationContext":
        return self.using(replace(self.sampler, refinement=refinement))

    def with_sampled_touches(self) -> "EvaluationContext":
        """Each path has touched a barrier or not, and holds no chance of it. The hedge stays."""
        options = self.source.batch(Purpose.PILOT, 0, 2).features.no_touch
        problem, barriers = self.problem.with_sampled_touches(), options.levels if options else ()
        return self.using(replace(self.sampler, problem=problem, barriers=barriers))

    def samples(self, batch: Batch, doubts: bool = True) -> Samples:
        pieces = batch.pieces

        @torch.no_grad()
        def piece(i: int) -> Samples:
            return pathwise(self.model, pieces[i], doubts)

        with full_precision(self.source.like.device):
            return concatenated(in_parallel(piece, len(pieces)))

    def listed(self, x: Tensor | None) -> Any:
        """(V, ...) as plain numbers, without the first axis unless Y is a vector."""
        return None if x is None else (x if self.model.vector else x[0]).tolist()

    def tally(self) -> Tally:
        return Tally(shared=self.source.world_size > 1)

    def on_any_rank(self, flags: list[bool]) -> list[bool]:
        """Whether each is true on any rank. All ranks must ask together."""
        if self.source.world_size == 1:
            return flags
        return (self.tally().add(self.source.like.new_tensor([flags])).mean > 0).tolist()

    def measure(
        self,
        purpose: Purpose,
        paths: int,
        task: Callable[[Sampler, Noise], Any] | None = None,
        first: int = 0,
        size: int | None = None,
    ) -> Iterator[Any]:
        """The moments so far of `task` (by default, `samples`), after each batch of up to `paths`.

        task: gives a record of samples; see `Tally`.
        first: the index of the first batch, to keep apart measurements of one purpose.
        """
        tally, task = (
            self.tally(),
            task or (lambda sampler, noise: self.samples(sampler.assemble(noise))),
        )
        for index, batch in enumerate(self.source.sizes(paths, size or self.size), first):
            yield tally.add(concatenated(self.source.map(purpose, index, batch, task)))
            self.tick(purpose.name.lower())

    def pilot_estimate(self, index: int = 0) -> Measured:
        """A first look, on paths that are not reported."""
        paths = min(
            self.evaluation.max_paths,
            self.evaluation.pilot_paths,
            self.size * self.source.world_size,
        )
        return next(self.measure(Purpose.PILOT_ESTIMATE, paths, first=index))

    @cached_property
    def final_spreads(self) -> list[float]:
        """Half the range of the middle 68% of each component at maturity."""
        ends = self.source.batch(Purpose.PILOT, 0, 256).features.x[-1]
        low, high = ends.quantile(ends.new_tensor([0.16, 0.84]), 0)
        return ((high - low) / 2).tolist()

    def precision(self, y0: Moments) -> Tensor:
        """(V,) the standard error that the final estimate will aim for, or reach at its cap."""
        at_cap = (y0.variance / self.evaluation.max_paths).sqrt()
        return torch.maximum(self.evaluation.largest_error(y0.mean), at_cap).clamp(
            min=1e-6 * y0.mean.abs() + 1e-300
        )
