"""A batch of paths, and the running quantities that contracts are written in."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.calendar import SAME_TIME, Schedule
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.processes.base import Market, Process

Reduction = Literal["sum", "prod", "min", "max"]
_REDUCTIONS: dict[str, tuple[Callable[..., Tensor], Callable[[Tensor], Tensor]]] = {
    "sum": (torch.sum, lambda series: series.cumsum(1)),
    "prod": (torch.prod, lambda series: series.cumprod(1)),
    "min": (torch.amin, lambda series: series.cummin(1).values),
    "max": (torch.amax, lambda series: series.cummax(1).values),
}


@dataclass
class Paths:
    """B paths on the fine grid. Running quantities come at the N+1 step dates.

    Attributes:
        x: (B, F+1, state) the process.
        uniform: (B, F) draws that fix the extremes between grid points; None if only the grid
            is known.
        opening: (B,) the first price just after time 0, if it jumps there.
        finer: the same paths on a refined grid, from which extremes between dates then come.
        integrals: time integrals in the order asked for. Those of `finer` are used in their place.
        used: which quantities between dates were asked for, since they may depend on the grid.
        barriers: the floor (-1) and the ceiling (+1) whose chance of a touch was asked for.
        before: if these paths are a window of longer ones, each running quantity (B,) at its start.
        known: how many of the first fine steps are history, with no extremes between their dates.
        record: every running quantity (B, N+1) in the order asked for, to start windows from.
    """

    process: Process
    grid: TimeGrid
    x: Tensor
    uniform: Tensor | None = None
    opening: Tensor | None = None
    finer: "Paths | None" = None
    integrals: list[Tensor] = field(default_factory=list, repr=False)
    used: set[str] = field(default_factory=set, repr=False)
    barriers: dict[int, float] = field(default_factory=dict, repr=False)
    before: Iterator[Tensor] | None = field(default=None, repr=False)
    known: int = 0
    record: list[Tensor] = field(default_factory=list, repr=False)
    _known: dict[Hashable, Tensor] = field(default_factory=dict, init=False, repr=False)

    @property
    def t(self) -> Tensor:
        """(N+1,) the step dates."""
        return self.grid.times(self.x)

    @property
    def prices(self) -> Tensor:
        """(B, F+1, assets) the traded part of the state; all of it if nothing is traded."""
        return self.x[..., : self.process.price_count]

    def at_steps(self, series: Tensor) -> Tensor:
        """(B, F+1, ...) -> (B, N+1, ...)."""
        return series[:, :: self.grid.substeps]

    def on_dates(self, schedule: Schedule, series: Tensor) -> Tensor:
        """(B, F+1, ...) -> (B, n, ...): the values on a schedule's n dates."""
        return series[:, self._positions(schedule)]

    def spread(self, schedule: Schedule, values: Tensor | float = 1.0) -> Tensor:
        """Values (..., n) on a schedule's dates, or one for all -> (..., F+1), zero elsewhere."""
        if not isinstance(values, Tensor):
            values = self.x.new_full((len(schedule),), values)
        # One place more, in front, takes the dates that lie outside the grid.
        series = values.new_zeros(*values.shape[:-1], self.x.shape[1] + 1)
        return series.index_add(-1, self._positions(schedule) + 1, values)[..., 1:]

    def is_date(self, schedule: Schedule) -> Tensor:
        """(F+1,) whether each fine date is on the schedule."""
        return self.spread(schedule) > 0

    def count(self, schedule: Schedule) -> Tensor:
        """(N+1,) how many of a schedule's dates have been reached."""
        reached = self.grid.step_dates + 2 * SAME_TIME * self.grid.maturity
        return self.grid.constant(
            (schedule, "count"), lambda: np.searchsorted(schedule.times, reached), self.x
        )

    def running(self, series: Tensor, how: Reduction, fine: bool = False) -> Tensor:
        """(B, F+1) -> (B, N+1), or (B, F+1) if `fine`: the sum, prod, min or max so far."""
        reduce, accumulate = _REDUCTIONS[how]
        if not fine and self.grid.substeps > 1:
            series = torch.cat([series[:, :1], reduce(self._by_step(series[:, 1:]), 2)], 1)
        if self.before is not None:
            series = torch.cat([next(self.before)[:, None], series[:, 1:]], 1)
        series = accumulate(series)
        self.record.append(self.at_steps(series) if fine else series)
        return series

    def integral(self, series: Tensor) -> Tensor:
        """(B, F+1) -> (B, N+1): the time integral from 0.

        Over a step, the trapezoid rule on M equal substeps finds only 1 - 1/M^2 of the variance of
        a diffusion's area about its chord. That area is scaled up to have all of it, which removes
        the leading bias from prices. One substep leaves no area to scale.
        """
        integral = self._integral(series)
        self.record.append(
            integral if self.before is None else integral + next(self.before)[:, None]
        )
        return self.record[-1]

    def _integral(self, series: Tensor) -> Tensor:
        self.used.add("integral")
        if self.finer is not None and self.finer.integrals:
            return self.finer.integrals.pop(0)
        weights = self.grid.constant("integral", lambda: _integral_weights(self.grid), series)
        pieces = series.unfold(1, self.grid.substeps + 1, self.grid.substeps)
        self.integrals.append(F.pad((pieces * weights).sum(2).cumsum(1), (1, 0)))
        return self.integrals[-1]

    def average(self, series: Tensor) -> Tensor:
        """(B, F+1) -> (B, N+1): the time average from 0."""
        start = series[:, :1] if self.before is None else next(self.before)[:, None]
        # Integrating the change keeps a constant series exact in float32.
        self.record.append(
            start + F.pad(self._integral(series - start)[:, 1:] / self.t[1:], (1, 0))
        )
        return self.record[-1]

    def running_minimum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's minimum so far. `continuous` needs `Payoff.continuous`."""
        key = ("minimum", continuous)
        return self.once(key, lambda: self.running(self.extremes(-1, continuous), "min"))

    def running_maximum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's maximum so far. `continuous` needs `Payoff.continuous`."""
        key = ("maximum", continuous)
        return self.once(key, lambda: self.running(self.extremes(+1, continuous), "max"))

    def extremes(self, sign: int, continuous: bool) -> Tensor:
        """(B, F+1) the first price or, if `continuous`, its maximum (sign +1) or minimum (-1) over
        the fine step that ends at each date."""
        price = self.x[..., 0]
        if continuous and self.finer is not None:
            return self._coarsened(self.finer.extremes(sign, True), "max" if sign > 0 else "min")
        if not continuous or self.uniform is None:
            return price
        self.used.add("maximum" if sign > 0 else "minimum")
        left = price[:, :-1]
        if self.opening is not None:
            left = torch.cat([self.opening[:, None], left[:, 1:]], 1)
        # Opposite draws: a step with a deep minimum seldom has a high maximum.
        tail = 1 - self.uniform if sign < 0 else self.uniform.clamp(min=1e-12)
        spread = -2 * self._unseen(self.process.step_variance(self.grid, self.x)) * tail.log()
        return torch.cat(
            [price[:, :1], self.process.bridge_extreme(left, price[:, 1:], spread, sign)], 1
        )

    def touch_chance(self, sign: int, level: float) -> Tensor:
        """(B, F+1) the chance, given the fine dates, that the first price has reached a ceiling
        (sign +1) or a floor (-1) in the fine step up to each. `Payoff.continuous` must be set."""
        if self.finer is not None:
            return 1 - self._coarsened(1 - self.finer.touch_chance(sign, level), "prod")
        price = self.x[..., 0]
        if self.uniform is None:
            return (sign * (price - level) >= 0).to(price.dtype)
        self.used.add("ceiling" if sign > 0 else "floor")
        self.barriers[sign] = level
        left, gaps, variance = self._gaps(sign, level)
        exponent = 2 * left.relu() * gaps[:, 1:].relu() / variance
        today = sign * (price[:, :1] - level) >= 0
        return torch.cat([today.to(price.dtype), torch.exp(-exponent.clamp(max=40))], 1)

    def touch_lead(self, sign: int, level: float) -> Tensor:
        """(B, F+1) how long before each date the level was first reached, on average, if it was
        reached in the fine step up to that date."""
        left, gaps, variance = self._gaps(sign, level)
        near, far = (gap.abs() / (2 * variance) ** 0.5 for gap in (left, gaps[:, 1:]))
        # The mean hitting time of a Brownian bridge, as a share of its length.
        share = (math.sqrt(math.pi) * near * torch.special.erfcx(near + far)).clamp(max=1)
        return F.pad((1 - share) * self.grid.fine_spans(self.x), (1, 0))

    def barriers_apart(self) -> bool:
        """Whether no fine step can plausibly reach both the floor and the ceiling."""
        width = self._coordinate(self.x.new_tensor([self.barriers[-1], self.barriers[1]])).diff()
        return bool((width**2 > 25 * self.process.step_variance(self.grid, self.x)).all())

    def _coordinate(self, price: Tensor) -> Tensor:
        return price.clamp(min=1e-30).log() if isinstance(self.process, Market) else price

    def _gaps(self, sign: int, level: float) -> tuple[Tensor, Tensor, Tensor | float]:
        """How far inside a level the first price is: at the start of each fine step (B, F), and on
        each date (B, F+1). Then the variance on the way to it."""
        edge = math.log(max(level, 1e-30)) if isinstance(self.process, Market) else level
        gaps = sign * (edge - self._coordinate(self.x[..., 0]))
        left = gaps[:, :-1]
        if self.opening is not None:
            left = torch.cat(
                [sign * (edge - self._coordinate(self.opening))[:, None], left[:, 1:]], 1
            )
        variance = self.process.crossing_variance(self.grid, self.x, sign * gaps.relu())
        return left, gaps, self._unseen(variance) + 1e-30

    def any_below(self, levels: Tensor, continuous: bool) -> Tensor:
        """(B, F+1) whether any price is at or below its level (assets,): on each date or, if
        `continuous`, in the fine step before it. Within a step, assets count as independent."""
        if continuous and self.finer is not None:
            return self._coarsened(self.finer.any_below(levels, True), "max")
        if len(levels) == 1:
            return self.extremes(-1, continuous) <= levels
        below = (self.prices <= levels).any(2)
        if not continuous or self.uniform is None:
            return below
        self.used.add("touches")
        clear = (self.prices / levels).log().relu()
        variances = self.process.price_variances(self.grid, self.x).clamp(min=1e-30)
        survival = (-torch.expm1(-2 * clear[:, 1:] * clear[:, :-1] / variances)).prod(2)
        return below | F.pad(self._unseen(1 - survival) > 1 - self.uniform, (1, 0))

    def once(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """Share a pass over the fine grid between a payoff's methods."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _unseen(self, series: Tensor | float) -> Tensor | float:
        """A series (..., F), with zeros for the steps that are `known`."""
        if not self.known:
            return series
        return series * (torch.arange(self.grid.fine_steps, device=self.x.device) >= self.known)

    def _coarsened(self, series: Tensor, how: Reduction) -> Tensor:
        """A series on the dates of `finer` -> (B, F+1)."""
        within = series[:, 1:].unflatten(1, (self.grid.fine_steps, -1))
        return torch.cat([series[:, :1], _REDUCTIONS[how][0](within, 2)], 1)

    def _positions(self, schedule: Schedule) -> Tensor:
        whole = self.x.new_empty(0, dtype=torch.long)
        return self.grid.constant(schedule, lambda: self.grid.positions(schedule.times), whole)

    def _by_step(self, series: Tensor) -> Tensor:
        return series.unflatten(1, (self.grid.steps, self.grid.substeps))


def _integral_weights(grid: TimeGrid) -> np.ndarray:
    """(N, M+1) the weight of each point of each step."""
    m = grid.substeps
    h = np.diff(grid.dates).reshape(-1, m)
    trapezoid = (np.pad(h, ((0, 0), (1, 0))) + np.pad(h, ((0, 0), (0, 1)))) / 2
    chord = np.zeros_like(trapezoid)
    chord[:, 0] = chord[:, -1] = h.sum(1) / 2
    equal = np.ptp(h, axis=1, keepdims=True) < 1e-6 * h[:, :1]
    return chord + (trapezoid - chord) * np.where(equal, m / math.sqrt(max(m**2 - 1, 1)), 1)
