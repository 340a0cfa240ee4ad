"""Plain discounted payments. Sobol points can do the hedge's work for far less than it costs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.designs.base import Design
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.moments import concatenated
from lightning_fbsde.estimation.pathwise import Samples
from lightning_fbsde.model.schemes.discounted import deflator
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.sampling.batch import Batch, JoinedBatch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler

# Reading a payoff on one date costs as much as simulating this many numbers.
_PAYOFF_NUMBERS = 3
# A batch has at most this many times the paths of a hedged one.
_LARGEST = 16


class PaidBatch(JoinedBatch):
    """Only what each path pays is kept. The rest is drawn again if a callback asks for it."""

    def __init__(self, paid: Samples, whole: Callable[[], Batch]) -> None:
        self.paid, self._whole, self.origins = paid, whole, ()

    @cached_property
    def _pieces(self) -> Sequence[Batch]:  # type: ignore[override]
        return self._whole().pieces

    @property
    def size(self) -> int:
        return len(self.paid.y0)


class _PaidSampler(Sampler):
    @property
    def cost(self) -> int:
        return self.numbers + _PAYOFF_NUMBERS * self.simulated.fine_steps


@dataclass(frozen=True)
class Unhedged(Design):
    hedged: ClassVar[bool] = False

    @classmethod
    def of(cls, context: EvaluationContext) -> "Unhedged | None":
        """None if the price needs the networks, or a user's code needs the audit."""
        problem, evaluation = context.problem, context.evaluation
        plain = problem.discount_rate is not None and not problem.exercise.early
        if not (plain and problem.traits.as_shipped) or context.model.has_own_networks:
            return None
        sampler = _PaidSampler(**vars(context.sampler))
        if not (problem.traits.continuous or problem.reads_grid):
            # With exact steps, the dates that the contract does not name change nothing.
            fewest = replace(sampler, grid=problem.grid(1, 1), refinement=1)
            if not fewest.approximations(context.source.like):
                sampler = fewest
        if evaluation.batch_size is None:
            cheaper = max(context.sampler.cost // sampler.cost, 1)
            times = min(1 << cheaper.bit_length() - 1, _LARGEST)
            context = replace(context, size=times * context.size)
            if evaluation.max_paths == Evaluation.max_paths and evaluation.has_tolerance:
                more = replace(evaluation, max_paths=times * evaluation.max_paths)
                context = replace(context, evaluation=more)
        return cls(context.using(sampler))

    def batch(self, index: int, size: int) -> Batch:
        paid = concatenated(self.context.source.map(self.purpose, index, size, _paid))
        return PaidBatch(paid, partial(super().batch, index, size))

    def samples(self, batch: Batch) -> Samples:
        assert isinstance(batch, PaidBatch)
        return batch.paid


def _paid(sampler: Sampler, noise: Noise) -> Samples:
    problem, made = sampler.problem, sampler.simulate(noise)
    paths = Paths(problem.process, sampler.simulated, made.x, noise.uniform, jumps=made.jumps)
    paid = settle(problem, paths := sampler.shown(paths))
    problem.payoff.require_defined(paths)
    discount = deflator(problem, sampler.grid, made.x)[:, 0]
    total = paid.terminal.to(made.x.dtype)
    value = discount[-1] * total
    if paid.flows is not None and paid.today is not None:
        value = value + paid.today + (discount[1:] * paid.flows).sum(1)
        total = total + paid.today + paid.flows.sum(1)
    return Samples(value, total, (total != 0).to(total.dtype))
