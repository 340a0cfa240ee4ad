"""Times on a contract's calendar: years from today, dates, or tenors."""

import datetime as dt
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from lightning_fbsde.dates.business_days import BusinessDays
from lightning_fbsde.dates.day_counts import DAY_COUNTS
from lightning_fbsde.dates.tenors import Tenor
from lightning_fbsde.io.dates import read_date
from lightning_fbsde.settings import SettingError, as_list, notice, number, positive, word

# A number of years from today, a tenor such as 6M or, once the problem has a `today`, a date.
Time = float | str | dt.date
# One that has been read.
Moment = float | dt.date | Tenor

# Daily dates for 54 years.
MOST_DATES = 20_000
# Times closer than this fraction of the maturity are one time.
SAME_TIME = 1e-6
# In years, for a tenor or a rule.
_FURTHEST = 1000
# A spreadsheet's numbers for the dates since 1982 are above this.
_LEAST_SERIAL = 30_000


class ExpiresToday(SettingError):
    """No time is left to solve over. The command gives such a contract its payoff."""


def parse_time(name: str, value: Any) -> Moment:
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        value = _parse_text(name, value.strip())
    if isinstance(value, dt.datetime):
        if value.time() != dt.time():
            raise SettingError(f"{name}: {value} has a time of day; give the date alone")
        return value.date()
    return value if isinstance(value, dt.date | Tenor) else number(name, value)


def optional_date(name: str, value: Any) -> dt.date | None:
    day = None if value is None else parse_time(name, value)
    if not isinstance(day, dt.date | None):
        raise SettingError(f"{name} must be a date as YYYY-MM-DD, got {value!r}")
    return day


def _parse_text(name: str, text: str) -> float | dt.datetime | Tenor:
    with suppress(ValueError):
        return float(text)
    if (tenor := Tenor.read(text)) and tenor.years(365) > _FURTHEST:
        raise SettingError(f"{name}: {text} is over {_FURTHEST} years")
    return tenor or read_date(name, text)


def plain_time(time: Moment) -> float | str:
    """As a config would state it."""
    return str(time) if isinstance(time, dt.date | Tenor) else time


@dataclass(frozen=True)
class Calendar:
    """What turns any time into years.

    Attributes:
        maturity: in years.
        last_day: the maturity's date, unless it was given in years.
        business_days: those to which a tenor's date rolls; None leaves it where it falls.
        ages: whether the contract has a trade date of its own.
    """

    today: dt.date | None = None
    maturity: float = np.inf
    last_day: dt.date | None = None
    business_days: BusinessDays | None = None
    day_count: str = "actual/365"
    ages: bool = False

    @classmethod
    def read(cls, today: Any, maturity: Time, holidays: Any, day_count: str) -> "Calendar":
        """From the settings of a `Problem`."""
        start = optional_date("problem.today", today)
        self = cls(start, day_count=word("problem.day_count", day_count, tuple(DAY_COUNTS)))
        if holidays is not None:
            self = replace(self, business_days=BusinessDays.read(_listed(holidays)))
            if start is None:
                raise SettingError("problem.holidays needs problem.today")
        name = "problem.maturity"
        end = self.placed(name, parse_time(name, maturity))
        years = self.years(name, end) if isinstance(end, dt.date) else end
        if end == start:
            raise ExpiresToday(f"{name} must be after problem.today, got {maturity}")
        if years > _LEAST_SERIAL:
            raise SettingError(
                f"{name} {maturity} may be a date written as a number: write YYYY-MM-DD"
            )
        if years > 100:
            notice(f"{name} {maturity} is {years:g} years. For days, write {years:g}D")
        last_day = end if isinstance(end, dt.date) else None
        return replace(self, maturity=positive(name, years), last_day=last_day)

    def seen_from(self, today: dt.date) -> "Calendar":
        """The same dates on a later day. From the last one on, a day is left to solve over."""
        later = replace(self, today=today, ages=True)
        left = later.until(self.last_day) if self.last_day else self.maturity - self.until(today)
        if self.final_day > today and left > 0:
            return replace(later, maturity=left)
        return replace(later, maturity=1 / self.days_in_year, last_day=None)

    @property
    def final_day(self) -> dt.date:
        """The maturity's date, or the nearest."""
        return self.last_day or self.nearest_day(self.maturity)

    @property
    def endless(self) -> "Calendar":
        """The same with no maturity, for market data that outlasts the contract."""
        return replace(self, maturity=np.inf, last_day=None)

    @property
    def days_in_year(self) -> int:
        return DAY_COUNTS[self.day_count].days_in_year

    def years(self, name: str, time: Moment, past_advice: str = "") -> float:
        """A time from today on. It may lie after the maturity."""
        placed = self.placed(name, time)
        years = self.until(placed) if isinstance(placed, dt.date) else placed
        if years < 0 or (isinstance(placed, dt.date) and self.today and placed < self.today):
            raise SettingError(f"{name}: {placed} is before today{past_advice}")
        return self.maturity if abs(years / self.maturity - 1) < SAME_TIME else years

    def until(self, day: dt.date) -> float:
        """The years from today to a date, which are negative if it is past."""
        assert self.today is not None
        return DAY_COUNTS[self.day_count].years(self.today, day)

    def placed(self, name: str, time: Moment, roll: bool = True) -> float | dt.date:
        """A tenor's date or, if it can have none, its years. Other times stay as they are."""
        if self.today is None and isinstance(time, dt.date):
            raise SettingError(f"{name}: {time} is a date, so set problem.today")
        if not isinstance(time, Tenor):
            return time
        if self.today is None:
            if time.business_days:
                raise SettingError(f"{name}: {time} counts business days, so set problem.today")
            return time.years(self.days_in_year)
        if time.business_days:
            days = (self.business_days or BusinessDays()).after(self.today)
            return next(islice(days, time.business_days - 1, None))
        day = time.after(self.today)
        if not time.whole:
            return self.until(day) + time.months % 1 / 12 + time.days % 1 / self.days_in_year
        if not (roll and day > self.today and self.business_days):
            return day
        # At the end of a month a date rolls back, but a time to come never becomes today.
        rolled = self.rolled(day)
        return rolled if rolled > self.today else next(self.business_days.after(self.today))

    def rolled(self, day: dt.date) -> dt.date:
        return day if self.business_days is None else self.business_days.rolled(day)

    def nearest_day(self, years: float) -> dt.date:
        """The date whose time is closest. Of two with one time, the first."""
        assert self.today is not None
        if years > _FURTHEST:
            raise SettingError(f"problem: {years:g} years from today is beyond any calendar")
        guess = self.today + dt.timedelta(round(years * 365))
        days = range(-(reach := 5 + round(7 * abs(years))), reach)
        at = bisect_left(days, years, key=lambda n: self.until(guess + dt.timedelta(n)))
        near = [guess + dt.timedelta(n) for n in days[max(at - 2, 0) : at + 1]]
        return min(near, key=lambda day: abs(self.until(day) - years))


def _listed(holidays: Any) -> list[Any]:
    if isinstance(holidays, np.ndarray) and holidays.dtype.kind == "M":
        holidays = holidays.astype("datetime64[D]")
    items = as_list(holidays)
    items = [holidays] if items is None else items
    return [parse_time("problem.holidays", v) if isinstance(v, np.datetime64) else v for v in items]
