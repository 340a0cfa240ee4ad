"""A batch of paths, as a payoff or a driver reads it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_fbsde.contracts.bridge import Bridge
from lightning_fbsde.contracts.statistics import (
    Average,
    Integral,
    Kept,
    Latest,
    Reduction,
    Running,
    Statistic,
)
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.markets.base import Process

# A running statistic, and the name that a payoff gave it.
Key = tuple[Statistic, Hashable]
Shared = TypeVar("Shared")


class Reading(NamedTuple):
    """A series (B, F+1), and a running statistic of it."""

    series: Tensor
    values: Tensor


@dataclass
class Paths:
    """B paths on the fine grid. Running quantities come at the N+1 step dates.

    A running quantity takes an optional `name`, by which a continued path finds its past. It is
    needed only to tell two of one kind apart, such as two sums, in a `windowed` payoff.

    Attributes:
        x: (B, F+1, state) the process.
        uniform: (B, F) draws that fix the extremes between grid points; None if only the grid
            is known.
        opening: (B,) the first price just after time 0, if it jumps there.
        known: how many of the first fine steps are history, with no extremes between their dates.
        jumps: (B, F, sources) the sizes of the jumps that end each fine step, if there are any.
        stretch: (B, F, assets) multiplies the variance between dates, for a Greek.
        readings: the running statistics that have been asked for.
    """

    process: Process
    grid: TimeGrid
    x: Tensor
    uniform: Tensor | None = None
    opening: Tensor | None = None
    known: int = field(default=0, kw_only=True)
    jumps: Tensor | None = field(default=None, kw_only=True)
    stretch: Tensor | None = field(default=None, kw_only=True)
    readings: dict[Key, list[Reading]] = field(default_factory=dict, init=False, repr=False)
    _shared: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    # Dates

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
        """(B, F+1, ...) -> (B, n, ...): the values on a schedule's n dates, in date order."""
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
        return self.grid.constant(
            (schedule, "count"), lambda: self.grid.reached(schedule.times), self.x
        )

    # Running quantities

    def running(
        self, series: Tensor, how: Reduction, fine: bool = False, name: Hashable = None
    ) -> Tensor:
        """(B, F+1) -> (B, N+1), or (B, F+1) if `fine`: the sum, prod, min or max so far."""
        return self._read((Running(how, fine), name), series)

    def integral(self, series: Tensor, name: Hashable = None) -> Tensor:
        """(B, F+1) -> (B, N+1): the time integral from 0."""
        return self._read((Integral(), name), series)

    def average(self, series: Tensor, name: Hashable = None) -> Tensor:
        """(B, F+1) -> (B, N+1): the time average from 0."""
        return self._read((Average(), name), series)

    def moving_averages(
        self,
        schedule: Schedule,
        series: Tensor,
        windows: Sequence[int],
        past: Sequence[float] = (),
        name: Hashable = None,
    ) -> Tensor:
        """(B, F+1) -> (B, N+1, k): for each of k windows, the mean of that many latest fixings.

        past: those before today, oldest first. The oldest value known stands in for any missing.
        """
        latest = Latest(schedule, max(windows), tuple(past[-max(windows) :]))
        return latest.means(self._read((latest, name), series), self.grid, windows)

    def keep(self, name: Hashable, values: Tensor) -> None:
        """Record a running state (B, N+1, k) of the payoff's own making, for `kept`."""
        self._read((Kept(), name), values)

    def kept(self, name: Hashable) -> Tensor | None:
        """(B, k) that state on the first date, if these paths continue others from there."""
        return None

    def running_minimum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's minimum so far: on the fine dates, or `continuous`."""
        key = ("minimum", continuous)
        return self.once(key, lambda: self.running(self.extremes(-1, continuous), "min", name=key))

    def running_maximum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's maximum so far: on the fine dates, or `continuous`."""
        key = ("maximum", continuous)
        return self.once(key, lambda: self.running(self.extremes(+1, continuous), "max", name=key))

    # Between the fine dates

    @cached_property
    def bridge(self) -> Bridge:
        between = (self.uniform, self.opening, self.known, self.jumps, self.stretch)
        return Bridge(self.process, self.grid, self.x, *between)

    def extremes(self, sign: int, continuous: bool) -> Tensor:
        """(B, F+1) the first price or, if `continuous`, its maximum (sign +1) or minimum (-1) over
        the fine step that ends at each date."""
        return self.bridge.extremes(sign) if continuous else self.x[..., 0]

    def touch_chance(self, sign: int, level: float) -> Tensor:
        """(B, F+1) the chance, given the fine dates, that the first price has reached a ceiling
        (sign +1) or a floor (-1) in the fine step up to each."""
        return self.bridge.touch_chance(sign, level)

    def touch_lead(self, sign: int, level: float) -> Tensor:
        """(B, F+1) how long before each date the level was first reached, on average, if it was
        reached in the fine step up to that date."""
        return self.bridge.touch_lead(sign, level)

    def any_below(self, levels: Tensor, continuous: bool) -> Tensor:
        """(B, F+1) whether any price is at or below its level (assets,): on each date or, if
        `continuous`, in the fine step before it. Within a step, assets count as independent."""
        return self.bridge.any_beyond(-1, levels) if continuous else (self.prices <= levels).any(2)

    # Bookkeeping

    def once(self, key: Hashable, compute: Callable[[], Shared]) -> Shared:
        """Share a pass over the fine grid between a payoff's methods."""
        if key not in self._shared:
            self._shared[key] = compute()
        return self._shared[key]

    @property
    def used(self) -> set[str]:
        """The quantities between dates that were asked for, which may depend on the grid."""
        integrals = any(isinstance(statistic, Integral) for statistic, _ in self.readings)
        return self.bridge.used | ({"integral"} if integrals else set())

    def _read(self, key: Key, series: Tensor) -> Tensor:
        values = self._values(key, series)
        self.readings.setdefault(key, []).append(Reading(series, values))
        return values

    def _values(self, key: Key, series: Tensor) -> Tensor:
        return key[0].update(key[0].start(series, self.grid), series, self.grid)

    def _positions(self, schedule: Schedule) -> Tensor:
        whole = self.x.new_empty(0, dtype=torch.long)
        return self.grid.constant(schedule, lambda: self.grid.positions(schedule.times), whole)
