"""The two time grids."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.settings import SettingError, count
from lightning_fbsde.tensors import Constant

Result = TypeVar("Result")

_DECIMALS, _ROUNDING = 9, 1e-15


@dataclass(frozen=True)
class TimeGrid:
    """N steps, where the networks act, each cut into M substeps, where paths are simulated.

    Shapes throughout the package use N for `steps` and F = N * M for `fine_steps`.

    Attributes:
        uneven: the F+1 fine dates, unless they are equally spaced from 0 to the maturity.
        aged: whether it starts after today, with the path standing still until then.
        pending: the time from which scheduled dates count as not yet reached.
    """

    maturity: float
    steps: int
    substeps: int
    uneven: tuple[float, ...] | None = field(default=None, repr=False)
    aged: bool = False
    pending: float = field(default=np.inf, repr=False)

    def __post_init__(self) -> None:
        count("data.steps", self.steps)
        count("data.substeps", self.substeps)

    @property
    def fine_steps(self) -> int:
        return self.steps * self.substeps

    @property
    def dt(self) -> float:
        return self._even("dt", "spans") / self.steps

    @property
    def fine_dt(self) -> float:
        return self._even("fine_dt", "fine_spans") / self.fine_steps

    def times(self, like: Tensor) -> Tensor:
        """(N+1,) the step dates, with the device and dtype of `like`."""
        return self.fine_times(like)[:: self.substeps]

    def fine_times(self, like: Tensor) -> Tensor:
        """(F+1,) every simulated date, with the device and dtype of `like`."""
        return self.constant("dates", lambda: self.dates, like).clone()

    def clock(self, like: Tensor) -> Tensor | None:
        """(F+1,) the fine dates as fractions of the maturity; None if they are even."""
        return None if self.uneven is None else self.fine_times(like) / self.maturity

    def spans(self, like: Tensor) -> Tensor:
        """(N,) the length of each step."""
        return self.constant("spans", lambda: np.diff(self.step_dates), like)

    def fine_spans(self, like: Tensor) -> Tensor:
        """(F,) the length of each fine step."""
        return self.constant("fine_spans", lambda: np.diff(self.dates), like)

    @cached_property
    def dates(self) -> np.ndarray:
        """(F+1,) the fine dates in float64. One that is 0.3 but for rounding is the very 0.3 that
        a user's code compares it with."""
        if self.uneven is None:
            dates = self.maturity * np.arange(self.fine_steps + 1) / self.fine_steps
            dates[-1] = self.maturity
        else:
            dates = np.array(self.uneven)
        short = dates.round(_DECIMALS)
        return np.where(
            (abs(short - dates) < _ROUNDING * dates) & (dates < self.maturity), short, dates
        )

    @cached_property
    def without_substeps(self) -> "TimeGrid":
        """The same fine dates, each a step date."""
        return TimeGrid(self.maturity, self.fine_steps, 1, self.uneven)

    @property
    def step_dates(self) -> np.ndarray:
        return self.dates[:: self.substeps]

    def refined(self, factor: int) -> "TimeGrid":
        """The same steps, with each fine step cut into `factor` equal parts."""
        if factor == 1:
            return self
        if factor not in self._derived:
            marks = np.arange(self.fine_steps * factor + 1) / factor
            dates = np.interp(marks, np.arange(self.fine_steps + 1), self.dates)
            uneven = None if self.uneven is None else tuple(dates.tolist())
            self._derived[factor] = TimeGrid(
                self.maturity, self.steps, self.substeps * factor, uneven
            )
        return self._derived[factor]

    def later(self, time: float) -> "TimeGrid":
        """The same dates, seen when part of the first fine step has passed."""
        return TimeGrid(
            self.maturity, self.steps, self.substeps, (time, *self.dates[1:].tolist()), True
        )

    def window(self, start: int, end: int) -> "TimeGrid":
        """The steps from `start` to `end`, with their own dates."""
        if (start, end) not in self._derived:
            dates = self.dates[start * self.substeps : end * self.substeps + 1]
            part = TimeGrid(self.maturity, end - start, self.substeps, tuple(dates.tolist()))
            self._derived[start, end] = part
        return self._derived[start, end]

    def before(self, step: int) -> "TimeGrid":
        """The same dates, as they stand in the instant before a step date's events."""
        if ("before", step) not in self._derived:
            pending = self.step_dates[step] - 2 * SAME_TIME * self.maturity
            self._derived["before", step] = replace(self, pending=pending)
        return self._derived["before", step]

    def reached(self, times: Sequence[float]) -> np.ndarray:
        """(N+1,) how many of these rising times each step date has reached."""
        dates = (self.step_dates + 2 * SAME_TIME * self.maturity).clip(max=self.pending)
        return np.searchsorted(times, dates)

    def steps_on(self, times: Sequence[float]) -> list[int]:
        """The step dates, after the first, that are among these times."""
        steps, within = np.divmod(self.positions(times), self.substeps)
        return np.unique(steps[(steps > 0) & (within == 0)]).tolist()

    def positions(self, times: Sequence[float]) -> np.ndarray:
        """Where each time stands among the fine dates; -1 if it is outside them or pending."""
        dates, wanted, slack = self.dates, np.asarray(times, float), 2 * SAME_TIME * self.maturity
        wanted = wanted.clip(dates[0]) if self.aged else wanted
        nearest = np.searchsorted((dates[1:] + dates[:-1]) / 2, wanted)
        inside = (wanted > dates[0] - slack) & (wanted < dates[-1] + slack)
        if (missed := inside & (abs(dates[nearest] - wanted) > slack)).any():
            raise SettingError(
                f"the time {wanted[missed][0]:.6g} is not on the grid: keep its Schedule as an "
                "attribute of the payoff"
            )
        return np.where(inside & (wanted < self.pending), nearest, -1)

    def constant(self, key: Hashable, compute: Callable[[], np.ndarray], like: Tensor) -> Tensor:
        """Numbers that depend on the dates alone: worked out once, in float64. Read only."""
        return self.cached(key, lambda: Constant(np.ascontiguousarray(compute()))).like(like)

    def cached(self, key: Hashable, compute: Callable[[], Result]) -> Result:
        """Anything else that depends on the dates alone."""
        if key not in self._constants:
            self._constants[key] = compute()
        return self._constants[key]

    @cached_property
    def _constants(self) -> dict[Hashable, Any]:
        return {}

    @cached_property
    def _derived(self) -> dict[Hashable, "TimeGrid"]:
        return {}

    def _even(self, name: str, instead: str) -> float:
        if self.uneven is not None:
            raise SettingError(
                f"grid.{name} has no one value, because the problem's dates make the steps "
                f"uneven: use grid.{instead}(x), which gives each step's length"
            )
        return self.maturity


def evenly(steps: Sequence[int]) -> slice | list[int]:
    """Rising steps as a slice, if they are evenly spaced. Indexing by that copies nothing."""
    if not steps:
        return slice(0)
    even = range(steps[0], steps[-1] + 1, steps[1] - steps[0] if steps[1:] else 1)
    return slice(even.start, even.stop, even.step) if list(even) == list(steps) else list(steps)
