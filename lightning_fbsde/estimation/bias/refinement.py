"""The scheme's bias: measured on coupled grids, and corrected until little of it is left."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.allocation import Allocation, allocation
from lightning_fbsde.estimation.bias.extrapolation import Tail, tail
from lightning_fbsde.estimation.bias.levels import MOST_FINE_STEPS, RATIO, Level, from_coarser
from lightning_fbsde.estimation.bias.time_scan import TimeScan
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.schemes.choice import scheme_for
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.tensors import is_out_of_memory

# A further level adds about this many times the work so far.
_DEEPER_WORK = 2
_UNSETTLED = (
    "the price does not settle as the fine steps shrink, so its bias may be larger than stated: "
    "raise data.substeps, and check the process on extreme paths"
)


class Refinement(NamedTuple):
    """Attributes:
    bias: (V,) the size of the bias that the corrections leave.
    corrections: to be added to the estimate.
    doubt: why `bias` may be wrong.
    factor: steps of the process for each fine step of the grid, at the finest.
    own_factor: the same for the estimate's own paths.
    beyond_first: (V,) the size of all that was corrected after the first refinement.
        within_own: (V,) the size of the changes up to the estimate's own paths, with their errors.
    """

    bias: Tensor
    corrections: tuple[Moments, ...] = ()
    doubt: str | None = None
    factor: int = 1
    own_factor: int = 1
    beyond_first: Tensor | float = 0.0
    within_own: Tensor | float = 0.0


def refine(
    context: EvaluationContext, aim: Callable[[], tuple[Moments, Tensor]]
) -> Refinement | None:
    """Correct the estimate until the bias left is within the tolerance, or a cap is reached.

    aim: gives a first look at the estimate, and the error (V,) to reach.
    Returns None if nothing depends on the fine step.
    """
    used, scan = context.sampler.approximations(context.source.like), None
    if scheme_for(context.problem).has_tangent and not (scan := TimeScan(context)).steady:
        used = used | {"driver"}
    if not used:
        return None
    ladder = _Ladder(context, used, *aim(), scan)
    if error := _failure_on_finer_grid(context, ladder.deepen):
        doubt = (
            f"the bias of the fine steps is not known, because a class fails on a finer grid "
            f"({type(error).__name__}: {error}): double data.substeps, and compare"
        )
        return Refinement(0 * ladder.wanted, doubt=doubt)
    if (ladder.uncorrected > ladder.wanted).any():
        ladder.coarser = from_coarser(context, used)
    if not context.evaluation.refine:
        while not ladder.levels[0].clear(ladder.wanted) and ladder.more(ladder.levels):
            pass
        return Refinement(ladder.uncorrected)
    while not ladder.negligible and ladder.advance():
        pass
    return Refinement(ladder.uncorrected) if ladder.negligible else ladder.corrected()


def effect_of_finer_steps(context: EvaluationContext, y0: Moments) -> list[str]:
    """A sentence if steps that a user has declared exact give another price when they are finer."""
    ladder = _Ladder(context, {"process"}, y0, context.precision(y0))
    if _failure_on_finer_grid(context, ladder.deepen):
        return []
    change = ladder.levels[0].change
    clear = change.mean.abs() - 4 * change.stderr - ladder.wanted
    if not (clear > 0).any():
        return []
    return [
        f"{type(context.problem.process).__name__} declares exact_steps, so this is the price of "
        f"the model on the grid's {context.sampler.grid.fine_steps:,} steps. Steps {RATIO} times "
        f"as fine would move it by {change.mean[clear.argmax()]:.2g}: if you mean their limit, "
        "remove that flag"
    ]


def _failure_on_finer_grid(
    context: EvaluationContext, task: Callable[[], None]
) -> Exception | None:
    """Run `task`, which refines the grid. Returns the error of a class that cannot take that grid.

    Any error that the other ranks may not share is raised: they would wait for this one.
    """
    shared = True
    try:
        if context.source.world_size > 1:  # Pilot paths are the same on every rank.
            context.samples(context.refined(RATIO).source.batch(Purpose.PILOT, 0, 2))
            shared = False
        task()
    except (AssertionError, LookupError, RuntimeError, ValueError) as error:
        if is_out_of_memory(error) or not (shared or isinstance(error, NonFiniteError)):
            raise
        return error
    return None


@dataclass
class _Ladder:
    """Ever finer grids, and the changes between them.

    Attributes:
        wanted: (V,) the standard error to reach, which is also the bias that may stay.
        scan: what the driver's moves in t show of each grid's error.
        coarser: the level below the grid, which only shows the order.
    """

    context: EvaluationContext
    used: set[str]
    y0: Moments
    wanted: Tensor
    scan: TimeScan | None = None
    coarser: list[Level] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)

    @property
    def changes(self) -> list[Moments]:
        return [level.change for level in (*self.coarser, *self.levels)]

    @property
    def tail(self) -> Tail:
        return self._tail(self.changes)

    @property
    def plan(self) -> Allocation:
        return allocation(self.context, self.levels, self.tail.weight, self.y0, self.wanted)

    @property
    def uncorrected(self) -> Tensor:
        """(V,) the bias of the grid itself, while there is one level."""
        change = self.levels[0].change
        return (change.mean.abs() + change.stderr) / (1 - self.tail.left) + self._in_time(0)

    @property
    def negligible(self) -> bool:
        small = len(self.levels) == 1 and bool((self.uncorrected <= self.wanted).all())
        return small and self.levels[0].clear(self.wanted)

    def deepen(self) -> None:
        depth = len(self.levels)
        self.levels.append(Level(self.context, self.used, RATIO**depth, (2 * depth + 1) << 16))

    def more(self, levels: list[Level]) -> bool:
        """Another batch for each of these. Then coarser ones catch up, to show the order."""
        taken, error = [level.more() for level in levels], self.levels[-1].change.stderr
        for back, level in enumerate(reversed([*self.coarser, *self.levels[:-1]]), 1):
            while (level.change.stderr > error * RATIO**back / 2).any() and level.more():
                pass
        return any(taken)

    def advance(self) -> bool:
        """Measure more, or add a level. False once neither is needed, or possible."""
        last, plan, bias = self.levels[-1], self.plan, self.tail.bias
        noisy = [
            level
            for level, error in zip(self.levels, plan.errors, strict=True)
            if (level.change.stderr > error).any()
        ]
        fine_steps = RATIO ** (len(self.levels) + 1) * self.context.sampler.grid.fine_steps
        may_deepen, biased = fine_steps <= MOST_FINE_STEPS, bool((bias > self.wanted).any())
        judged = last not in noisy or last.clear(self.wanted)
        stuck = biased and judged and not self._may_settle(_DEEPER_WORK * plan.work)
        if biased and not stuck and last not in noisy:
            noisy.append(last)
        if not (stuck and may_deepen) and self.more(noisy):
            return True
        if may_deepen and not self._settled.all():
            self.deepen()
            return True
        return False

    def corrected(self) -> Refinement:
        plan, beyond, sizes = self.plan, self.tail, [lv.change.mean.abs() for lv in self.levels]
        corrections = (
            level.change.times(weight)
            for level, weight in zip(self.levels, plan.weights, strict=True)
            if weight
        )
        return Refinement(
            beyond.bias,
            tuple(corrections),
            _UNSETTLED if (beyond.diverges & ~self._settled).any() else None,
            RATIO ** len(self.levels),
            RATIO**plan.base,
            sum(sizes[1:]) + beyond.weight * sizes[-1],
            sum(sizes[: plan.base]) + sum(lv.change.stderr for lv in self.levels[: plan.base]),
        )

    def _tail(self, changes: list[Moments]) -> Tail:
        seen = tail(changes, self.context.problem.traits.first_order)
        return seen._replace(bias=seen.bias + self._in_time(len(self.levels), seen.weight))

    def _in_time(self, depth: int, beyond: float = 0.0) -> Tensor | float:
        return 0.0 if self.scan is None else self.scan.left(depth, beyond)

    def _may_settle(self, work: float) -> bool:
        """Whether that much work on the last level could bring the bias within the tolerance, if
        its change proves two standard errors smaller than it seems."""
        *earlier, last = self.changes
        least = last._replace(mean=last.mean - last.mean.clamp(-2 * last.stderr, 2 * last.stderr))
        growth = 1 + work / (last.paths * self.levels[-1].cost)
        later = [each._replace(variance=each.variance / growth) for each in (*earlier, least)]
        return bool((self._tail(later).bias <= self.wanted).all())

    @property
    def _settled(self) -> Tensor:
        """(V,) another level would add noise: about twice the last one's, if the cap set that."""
        last = self.levels[-1]
        noise = 4 * last.change.stderr * last.capped
        return self.tail.bias <= torch.maximum(self.wanted, noise)
