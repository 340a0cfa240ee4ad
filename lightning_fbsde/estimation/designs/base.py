"""The design that suits every problem: hedged paths, on random numbers or on Sobol points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.designs.guide import Guide
from lightning_fbsde.estimation.designs.tally import PriceTally
from lightning_fbsde.estimation.pathwise import Measured, Samples
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.points import SobolPoints
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.sobol import SCRAMBLES

# A coordinate of a Sobol point costs as much as simulating this many numbers.
_POINT_NUMBERS = 2


@dataclass(frozen=True)
class Design:
    """Attributes:
    context: with the design's own source, batch size and most paths.
    purpose: that of its batches.
    """

    context: EvaluationContext
    purpose: Purpose = Purpose.EVALUATE
    hedged: ClassVar[bool] = True

    @property
    def dimension(self) -> int:
        """That of its Sobol points; 0 if it has none."""
        points = self.context.source.points
        return 0 if points is None else len(points.move)

    @property
    def cost(self) -> int:
        """About the work of one path, in numbers simulated."""
        return self.context.sampler.cost + _POINT_NUMBERS * self.dimension

    def batch(self, index: int, size: int) -> Batch:
        return self.context.source.batch(self.purpose, index, size)

    def batches(self, paths: int) -> Iterator[Batch]:
        """This rank's, if all ranks together draw at most that many paths."""
        for index, size in enumerate(self.context.source.sizes(paths, self.context.size)):
            yield self.batch(index, size)

    def samples(self, batch: Batch) -> Samples:
        return self.context.samples(batch)

    def tally(self) -> PriceTally:
        return PriceTally(self.context.source.world_size > 1, SCRAMBLES * bool(self.dimension))

    def measured(self, paths: int) -> Measured:
        tally = self.tally()
        *_, found = (tally.add(self.samples(batch)) for batch in self.batches(paths))
        return found

    def on_sobol_points(self, guide: Guide, purpose: Purpose) -> Self:
        """Each purpose and each rank has scrambles of its own."""
        source, grid = self.context.source, self.context.sampler.simulated
        seed = source.seeds(purpose, 0)[0]
        directions = guide.directions(grid)
        points = SobolPoints.along(directions, grid, seed, self.context.size, source.like)
        context = replace(self.context, source=replace(source, points=points))
        return replace(self, context=context, purpose=purpose)
