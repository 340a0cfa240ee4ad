"""Where to shift a spot, so that a difference does not straddle a jump or a corner of the value."""

from collections.abc import Iterable
from typing import Generic, NamedTuple

from torch import Tensor

from lightning_fbsde.contracts.payoffs.base import Edge
from lightning_fbsde.model.schemes.base import Sample
from lightning_fbsde.problems.problem import Problem

# A later edge is smoothed over the price's spread by then. A step of this share of that spread
# leaves an error of a thousandth, and beyond this many spreads the edge is not felt.
_SMOOTH, _FELT = 0.35, 3
# Shifts, as shares of the scale over which the value changes. The first that sees no kink is used.
SHARES = (0.1, 0.025, 0.006, 0.0015)


class Difference(NamedTuple, Generic[Sample]):
    """A difference extrapolated to no shift, and what the extrapolation added."""

    value: Sample
    correction: Sample


class Derivatives(NamedTuple, Generic[Sample]):
    first: Difference[Sample]
    second: Difference[Sample] | None = None


class Stencil(NamedTuple):
    """Shifts by multiples of `step`: to both sides or, if `side` is not 0, to that side alone."""

    step: float
    side: int = 0

    @property
    def multiples(self) -> tuple[int, ...]:
        return (self.side, 2 * self.side, 4 * self.side) if self.side else (-2, -1, 1, 2)

    def derivatives(self, v: dict[int, Tensor]) -> Derivatives[Tensor]:
        """From the values at `multiples`. The second needs that at 0 too, as one side does."""
        if self.side:
            sizes = [(k * self.side, k * self.side * self.step) for k in (1, 2)]
            first = [(4 * v[k] - 3 * v[0] - v[2 * k]) / (2 * h) for k, h in sizes]
            second = [(v[0] - 2 * v[k] + v[2 * k]) / h**2 for k, h in sizes]
            return Derivatives(extrapolated(first, 2), extrapolated(second, 1))
        first = [(v[k] - v[-k]) / (2 * k * self.step) for k in (1, 2)]
        if 0 not in v:
            return Derivatives(extrapolated(first, 2))
        second = [(v[k] + v[-k] - 2 * v[0]) / (k * self.step) ** 2 for k in (1, 2)]
        return Derivatives(extrapolated(first, 2), extrapolated(second, 2))


def extrapolated(differences: Iterable[Tensor], order: int) -> Difference[Tensor]:
    """Richardson's rule, from one size of shift and twice that, with an error of that order."""
    near, far = differences
    correction = (near - far) / (2**order - 1)
    return Difference(near + correction, correction)


def edges(problem: Problem, asset: int) -> list[Edge]:
    """The payoff's, and those of exercise dates. A dividend moves any of them."""
    found = [*problem.payoff.value_edges(asset), *(Edge(t) for t in problem.exercise.times if t)]
    moved = found or problem.exercise.early
    return found + [Edge(time) for time in problem.process.jump_times if moved]


def room(problem: Problem, asset: int) -> dict[int, float]:
    """How far the spot can fall (-1) and rise (+1) before it meets an edge today."""
    spot, free = problem.start_prices[asset], {-1: float("inf"), 1: float("inf")}
    for time, level, side in edges(problem, asset):
        if time == 0 and level is not None:
            towards = -side if level == spot else 1 if level > spot else -1
            free[towards] = min(free[towards], abs(level - spot))
    return free


def spot_stencil(problem: Problem, asset: int, step: float, spread: float) -> Stencil:
    """A stencil of at most that step. spread: that of the asset's price at maturity."""
    for time, level, _ in edges(problem, asset):
        if time > 0:
            width = spread * (time / problem.maturity) ** 0.5
            away = 0 if level is None else abs(level - problem.start_prices[asset])
            step = min(step, max(_SMOOTH * width, (away - _FELT * width) / 2))
    free = room(problem, asset)
    central, side = min(step, min(free.values()) / 2.2), max(free, key=free.__getitem__)
    one_sided = min(step / 2, free[side] / 4.4)
    # For the same step, one side is noisier.
    return Stencil(central) if 2 * central >= one_sided else Stencil(one_sided, side)
