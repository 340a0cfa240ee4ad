"""One asset's forward prices, and the part of its price that is cash dividends to come."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.curves import Curve, integrated
from lightning_fbsde.settings import SettingError

_MOST_ITERATIONS = 200


class _ImpliedYield(Curve):
    """Its knots are in years already and, like the expiries that they are, no dates of the grid."""

    def on(self, calendar: Calendar) -> Self:
        return self

    @property
    def times(self) -> tuple[float, ...]:
        return ()


@dataclass(frozen=True)
class Forward:
    """Attributes:
    dividend: the continuous yield.
    drops: in order, each dividend's time, cash amount and fraction of the price.
    """

    spot: float
    rate: float | Curve = 0.0
    dividend: float | Curve = 0.0
    drops: tuple[tuple[float, float, float], ...] = ()

    def discount(self, t: np.ndarray) -> np.ndarray:
        return np.exp(-integrated(self.rate, t))

    def carried(self, t: np.ndarray) -> np.ndarray:
        """The integral of the rate less the yield."""
        return integrated(self.rate, t) - integrated(self.dividend, t)

    def at(self, t: np.ndarray, paid_by: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The forward to each time, and its floor: what the later cash dividends are then worth.

        paid_by: the times up to which dividends are taken off, if not `t`.
        """
        times, cash, share = np.array(self.drops).reshape(-1, 3).T
        # In today's money, and for each share that there is today.
        kept = np.cumprod([1, *(1 - share)])
        paid = np.cumsum([0, *(cash * np.exp(-self.carried(times)) / kept[1:])])
        if paid[-1] >= self.spot:
            raise SettingError(
                f"problem.process.cash_dividends leave no forward price after "
                f"{times[paid[1:] >= self.spot][0]:.4g} years: they are worth more than the spot"
            )
        count = np.searchsorted(times, t if paid_by is None else paid_by, "right")
        growth = np.exp(self.carried(t)) * kept[count]
        return growth * (self.spot - paid[count]), growth * (paid[-1] - paid[count])

    def through(self, expiries: np.ndarray, forwards: np.ndarray) -> "Forward":
        """The same, with the yield that gives those forwards, and its last zero rate after them."""
        totals, knots = np.zeros(len(expiries)), [*expiries.tolist(), 2 * float(expiries[-1])]
        for _ in range(_MOST_ITERATIONS):
            zero = (totals / expiries).tolist()
            curve = _ImpliedYield(
                dict(zip(knots, [*zero, zero[-1]], strict=True)), "problem.process.dividend"
            )
            miss = np.log((found := replace(self, dividend=curve)).at(expiries)[0] / forwards)
            if abs(miss).max() < 1e-12:
                return found
            # A yield moves the forward by more than its own size once cash has been taken off.
            totals += miss / (1 + sum(cash for _, cash, _ in self.drops) / forwards)
        raise SettingError(
            "problem.process.dividend: no yield gives the implied forwards with the cash_dividends"
        )
