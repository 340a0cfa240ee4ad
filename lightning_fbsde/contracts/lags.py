"""Payments that are fixed on one date, and made on a later one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME, Calendar
from lightning_fbsde.dates.curves import Curve, integrated
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.tenors import Tenor


@dataclass(frozen=True)
class Lags:
    """The L waits that a contract's payments can have, each a tenor or a number of years.

    Attributes:
        rate: what cash earns meanwhile.
    """

    waits: tuple[Tenor | float, ...]
    calendar: Calendar
    rate: float | Curve

    def due(self, grid: TimeGrid) -> np.ndarray:
        """(F+1, L) when what is fixed on each fine date is paid. That may be after the maturity."""

        def compute() -> np.ndarray:
            times = grid.dates.tolist()
            return np.array([[t + self._years(t, wait) for wait in self.waits] for t in times])

        return grid.cached((self.waits, "due"), compute)

    def discounts(self, grid: TimeGrid, like: Tensor) -> Tensor:
        """(F+1, L) what 1 at those times is worth on the fine date itself."""

        def compute() -> np.ndarray:
            now, then = (integrated(self.rate, t) for t in (grid.dates[:, None], self.due(grid)))
            return np.exp(now - then)

        return grid.constant((self.waits, self.rate, "lags"), compute, like)

    def _years(self, time: float, wait: Tenor | float) -> float:
        calendar = self.calendar
        if not isinstance(wait, Tenor):
            return wait
        if calendar.today is None:
            return wait.years(calendar.days_in_year)
        day = calendar.nearest_day(time)
        placed = replace(calendar, today=day).placed("after", wait)
        return placed if isinstance(placed, float) else calendar.until(placed) - calendar.until(day)


class Lagged(NamedTuple):
    """A contract's flows hold these payments on the dates that fix them, at their value then.

    Attributes:
        amounts: (B, F+1, L) as they will be paid, by the fine date that fixes them and their lag.
    """

    lags: Lags
    amounts: Tensor

    def owed(self, grid: TimeGrid, dates: np.ndarray, earlier: bool = False) -> Tensor:
        """(B, n) on each of n fine dates, the value of those that are fixed and not yet paid. Those
        that the maturity fixes are left out, since they are in the terminal value.

        earlier: leave out those too that the date itself fixes.
        """
        rate, due, fixing = self.lags.rate, self.lags.due(grid)[:-1], np.arange(grid.fine_steps)
        now, fixed = grid.dates[dates, None, None], fixing <= dates[:, None] - earlier
        waits = fixed[..., None] & (due > now + 2 * SAME_TIME * grid.maturity)
        worth = np.exp(integrated(rate, now) - integrated(rate, due)) * waits
        return self.amounts[:, :-1].flatten(1) @ self.amounts.new_tensor(worth).flatten(1).T
