"""A frozen model on a source of paths: what every estimator starts from."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.moments import MeanWithError
from lightning_fbsde.estimation.pathwise import pathwise
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.source import Source


@dataclass(frozen=True)
class Trial:
    """Its source must already suit the model: see `Architecture.adapt`.

    Attributes:
        size: paths at a time on each rank.
        trained_y0: (V,) the forward solver's parameter.
    """

    model: Model
    source: Source
    evaluation: Evaluation
    size: int
    trained_y0: Tensor | None = None

    @property
    def problem(self) -> Problem:
        return self.source.sampler.problem

    def samples(self, batch: Batch) -> Tensor:
        """(B, 4, V): each path's estimates, in the order of `Column`."""
        return pathwise(self.model, batch, self.trained_y0)

    def batches(self, paths: int) -> Iterator[tuple[int, int]]:
        """The index and size of this rank's batches, if all ranks together draw up to `paths`."""
        yield from enumerate(self.source.sizes(paths, self.size))

    def metric(self, *shape: int) -> MeanWithError:
        """An empty mean of samples of that shape, over all ranks."""
        return MeanWithError(*shape, shared=self.source.world_size > 1).to(self.source.like.device)
