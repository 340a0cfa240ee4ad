"""What a contract has seen between its trade date and today."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_fbsde.dates.business_days import BusinessDays
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.settings import SettingError, notice


class PastDate(NamedTuple):
    """time: in years from the trade date."""

    time: float
    day: dt.date


@dataclass
class Fixings:
    """What a payoff's `aged` reads. The payoff's schedules then run from the trade date.

    Attributes:
        traded, calendar: the contract's calendar as seen from its trade date, and from today.
        prices: by date, from the trade date until yesterday.
        spot: today's.
        positive: whether prices cannot be negative.
        owed: the amounts that are fixed and not yet paid, each with the years until it is.
        remarks: what a user should be told of the replay.
    """

    traded: Calendar
    calendar: Calendar
    prices: Mapping[dt.date, list[float]]
    spot: list[float]
    positive: bool = True
    owed: list[tuple[float, float]] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        for day in (day for day, row in self.prices.items() if self.positive and min(row) <= 0):
            raise SettingError(f"problem.fixings: a price of {day} is not positive")

    @property
    def start(self) -> dt.date:
        return cast(dt.date, self.traded.today)

    @property
    def today(self) -> dt.date:
        return cast(dt.date, self.calendar.today)

    @property
    def elapsed(self) -> float:
        """The years from the trade date to today."""
        return self.traded.until(self.today)

    @property
    def matured(self) -> bool:
        return self.traded.final_day < self.today

    def past(self, schedule: Schedule) -> list[PastDate]:
        """Its dates before today."""
        pairs = zip(schedule.times, schedule.placed, strict=True)
        days = [PastDate(t, p if isinstance(p, dt.date) else self._day(t)) for t, p in pairs]
        return [each for each in days if each.day < self.today]

    def remaining(self, schedule: Schedule) -> Schedule:
        """Its other dates, in years from today."""
        calendar, first = self.calendar, len(self.past(schedule))

        def years(time: float, placed: float | dt.date) -> float:
            if time == self.traded.maturity:
                return calendar.maturity
            left = calendar.until(placed) if isinstance(placed, dt.date) else time - self.elapsed
            return min(max(left, 0.0), calendar.maturity)

        placed = schedule.placed[first:]
        times = list(map(years, schedule.times[first:], placed))
        rest = Schedule([*times], schedule.name).on(calendar)
        pairs = zip(placed, rest.times, strict=True)
        rest.placed = tuple(p if isinstance(p, dt.date) else t for p, t in pairs)
        rest.made = schedule.made
        return rest

    def on(self, day: dt.date, name: str) -> Tensor:
        """(assets,) the prices of a past date. name: the setting that needs them, for the error."""
        if day not in self.prices:
            shut = day not in self._business_days
            advice = (
                ". That is no business day: with problem.holidays, tenors and rules roll" * shut
            )
            raise SettingError(
                f"problem.fixings has no price for {day}, which {name} needs{advice}"
            )
        return torch.tensor(self.prices[day], dtype=torch.float64)

    def fixed(self, schedule: Schedule) -> Tensor:
        """(n, assets) the prices on a schedule's past dates."""
        return self._stacked([each.day for each in self.past(schedule)], schedule.name)

    def rows(self, first: float = 0, last: float = float("inf")) -> list[PastDate]:
        """The dates that have prices, between two times from the trade date."""
        rows = (PastDate(self.traded.until(day), day) for day in sorted(self.prices))
        return [row for row in rows if first <= row.time <= last]

    def watched(self, monitoring: str | Schedule) -> tuple[list[dt.date], Tensor]:
        """The dates and prices (n, assets) that a monitoring has seen. Unless they settle the
        matter, call `require_watched` too."""
        if monitoring == "grid":
            raise SettingError(
                "problem.start: the dates of problem.payoff.monitoring grid would move from day to "
                "day. Make it continuous, or a schedule"
            )
        dates = self.past(monitoring) if isinstance(monitoring, Schedule) else self.rows()
        days = [each.day for each in dates if each.day in self.prices]
        return days, self._stacked(days, "")

    def require_watched(
        self, monitoring: str | Schedule, window: tuple[float, float] = (0, float("inf"))
    ) -> None:
        """Refuse a missing price. window: the times of a continuous monitoring.

        With no `problem.holidays`, a weekday with no price may be a holiday, so it only warns.
        """
        if isinstance(monitoring, Schedule):
            self.fixed(monitoring)
            return
        span = (self.start + dt.timedelta(n) for n in range((self.today - self.start).days))
        days = [day for day in span if window[0] <= self.traded.until(day) <= window[1]]
        missing = [day for day in days if day in self._business_days and day not in self.prices]
        if missing and (self.traded.business_days or not self.rows(*window)):
            self.on(missing[0], "continuous monitoring")
        if missing:
            self.remarks.append(
                f"problem.fixings has no price on {len(missing)} weekday(s) from {missing[0]} on, "
                "and nothing is taken to have happened then. Name any holidays in problem.holidays"
            )
            notice(self.remarks[-1])

    def _stacked(self, days: list[dt.date], name: str) -> Tensor:
        rows = [self.on(day, name) for day in days]
        return torch.stack(rows) if rows else torch.empty(0, len(self.spot), dtype=torch.float64)

    def _day(self, time: float) -> dt.date:
        """That of a time with no date: the nearest or, if that was shut, the last one before."""
        last = time == self.traded.maturity
        day = self.traded.final_day if last else self.traded.nearest_day(time)
        if day >= self.today or day in self.prices or day in self._business_days:
            return day
        return max(next(self._business_days.after(day, -1)), self.start)

    @property
    def _business_days(self) -> BusinessDays:
        return self.traded.business_days or BusinessDays()
