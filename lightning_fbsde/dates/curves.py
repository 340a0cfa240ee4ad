"""Market data by date: rate and volatility curves, and dividends."""

import datetime as dt
import math
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import (
    MOST_DATES,
    SAME_TIME,
    Calendar,
    Moment,
    parse_time,
    plain_time,
)
from lightning_fbsde.dates.schedule import Dated
from lightning_fbsde.settings import SettingError, notice, number
from lightning_fbsde.tensors import Constant

# {time: value}
Points = dict[Any, float]


class _ByDate(Dated):
    """Values at times. Those after the maturity are allowed: market data outlasts a contract."""

    def __init__(self, points: Points, name: str, low: float = -math.inf) -> None:
        if len(points) > MOST_DATES:
            raise SettingError(f"{name} has {len(points):,} dates; the limit is {MOST_DATES:,}")
        self.name = name
        self._given = [(parse_time(name, t), number(name, v, low)) for t, v in points.items()]

    def _in_years(self, calendar: Calendar) -> list[tuple[float, float]]:
        points = sorted((calendar.years(self.name, t), value) for t, value in self._given)
        for (before, _), (after, _) in pairwise(points):
            if before == after:
                raise SettingError(f"{self.name} has two values for the time {after:.6g}")
        return points

    @cached_property
    def points(self) -> list[tuple[float, float]]:
        return self._in_years(Calendar())

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(time for time, _ in self.points)

    @property
    def values(self) -> list[float]:
        return [value for _, value in self._given]

    def plain(self) -> Any:
        return {plain_time(t): v for t, v in self._given}


class Curve(_ByDate):
    """Continuously compounded zero rates. Forwards are flat between the knots and after them.

    Examples:
        >>> Curve({1: 0.02, 2: 0.03}, "rate").integrated(np.array([0.5, 1.5, 3])).round(6).tolist()
        [0.01, 0.04, 0.1]
    """

    def on(self, calendar: Calendar) -> Self | float:
        points = dict(self._in_years(calendar))
        if not any(points):
            raise SettingError(f"{self.name} needs a time after today")
        curve = type(self)(points, self.name)
        curve.integrated(np.zeros(1))  # Refuses a bad curve now, not in the middle of a run.
        return curve if len(set(curve.values)) > 1 else curve.values[0]

    def integrated(self, t: np.ndarray) -> np.ndarray:
        """The integral of the forward from 0 to each t."""
        knots, totals, forwards = (part.values.numpy() for part in self._pieces)
        piece = np.searchsorted(knots, t, "right") - 1
        return totals[piece] + forwards[piece] * (t - knots[piece])

    def forward(self, t: Tensor) -> Tensor:
        """The forward just after each t."""
        knots, _, forwards = (part.like(t) for part in self._pieces)
        return forwards[torch.searchsorted(knots, t * (1 + SAME_TIME / 2), right=True) - 1]

    @cached_property
    def _pieces(self) -> tuple[Constant, Constant, Constant]:
        """Where each piece starts, the integral up to there, and its forward."""
        knots, values = np.array([(0.0, 0.0), *(p for p in self.points if p[0] > 0)]).T
        totals, forwards = self._integrate(knots, values)
        return Constant(knots.copy()), Constant(totals), Constant(forwards)

    def _integrate(self, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        forwards = np.diff(knots * values) / np.diff(knots)
        return knots * values, np.append(forwards, forwards[-1])


class VolatilityCurve(Curve):
    """Implied volatilities. Total variance is linear between knots; the last volatility then holds.

    `integrated` and `forward` are of the variance.
    """

    def _integrate(self, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = knots * values**2
        forwards = np.diff(totals) / np.diff(knots)
        if forwards.min() < -1e-12:
            at = forwards.argmin()
            raise SettingError(
                f"{self.name}: the total variance falls between the times {knots[at]:.4g} and "
                f"{knots[at + 1]:.4g}; volatility^2 x time must never fall"
            )
        return totals, np.append(forwards.clip(0), values[-1] ** 2)


class Dividends(_ByDate):
    """Amounts or fractions by which a price drops. Those of past dates are in the spot already."""

    def on(self, calendar: Calendar) -> "Dividends":
        def is_past(time: Moment) -> bool:
            if not (isinstance(time, dt.date) and calendar.today):
                return False
            return time < calendar.today or (calendar.ages and time == calendar.today)

        to_come = Dividends({t: v for t, v in self._given if not is_past(t)}, self.name)
        points = to_come._in_years(calendar)
        if points and points[0][0] == 0:
            raise SettingError(f"{self.name}: one falls today; take it off problem.process.spot")
        if points and points[-1][0] > calendar.maturity:
            notice(f"{self.name}: those after problem.maturity do not affect the price")
        return Dividends({t: v for t, v in points if v and t <= calendar.maturity}, self.name)


class LastingDividends(Dividends):
    """Those of a market that is fitted to options, which may expire after the maturity."""

    def on(self, calendar: Calendar) -> "LastingDividends":
        return LastingDividends(dict(super().on(calendar.endless).points), self.name)


def rate_or_curve(name: str, value: Any, advice: str = "") -> float | Curve:
    if isinstance(value, Curve):
        return value
    rate = Curve(value, name) if isinstance(value, dict) else number(name, value)
    _doubt_percent(name, rate, 0.75, advice)
    return rate


def volatility_or_curve(name: str, value: Any) -> float | Curve:
    given = VolatilityCurve(value, name, 0) if isinstance(value, dict) else number(name, value, 0)
    _doubt_percent(name, given, 4)
    return given


def _doubt_percent(name: str, given: float | Curve, most: float, advice: str = "") -> None:
    values = given.values if isinstance(given, Curve) else [given]
    if abs(value := max(values, key=abs, default=0)) > most:
        notice(
            f"{name} {value:g} means {value:.0%} a year. "
            f"For {value:g}%, write {value / 100:g}{advice}"
        )


def integrated(rate: float | Curve, t: np.ndarray) -> np.ndarray:
    """The integral of a rate from 0 to each t."""
    return rate.integrated(t) if isinstance(rate, Curve) else rate * t


def forward(rate: float | Curve, t: Tensor) -> Tensor | float:
    """The instantaneous rate just after t."""
    return rate.forward(t) if isinstance(rate, Curve) else rate


def typical(value: float | Curve) -> float:
    """One number to stand for a curve where only its size matters."""
    return value.values[-1] if isinstance(value, Curve) else value
