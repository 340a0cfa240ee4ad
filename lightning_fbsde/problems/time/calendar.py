"""Times on a contract's calendar: years from today, or dates."""

import copy
import datetime as dt
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from lightning_fbsde.io.dates import read_date
from lightning_fbsde.settings import SettingError, as_list, count, number

# A number of years from today or, once the problem has a `today`, a date.
Time = float | str | dt.date
# A list of times, or n for n equally spaced times of which the last is the maturity.
Times = int | list[Time]

DAYS_IN_YEAR = 365
# Daily dates for 54 years.
MOST_DATES = 20_000
# Times closer than this fraction of the maturity are one time.
SAME_TIME = 1e-6
Part = TypeVar("Part")


def parse_time(name: str, value: Any) -> float | dt.date:
    """Years, or a date."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str):
        value = _parse_text(name, value.strip())
    if isinstance(value, dt.datetime):
        if value.time() != dt.time():
            raise SettingError(f"{name}: {value} has a time of day; give the date alone")
        return value.date()
    return value if isinstance(value, dt.date) else number(name, value)


def _parse_text(name: str, text: str) -> float | dt.datetime:
    with suppress(ValueError):
        return float(text)
    return read_date(name, text)


@dataclass(frozen=True)
class Calendar:
    """Today and the maturity, which turn any time into years. Days count as actual/365."""

    today: dt.date | None = None
    maturity: float = np.inf

    def years(self, name: str, time: float | dt.date, past_advice: str = "") -> float:
        """A time from today on. It may lie after the maturity."""
        if not isinstance(time, dt.date):
            years = time
        elif self.today is None:
            raise SettingError(f"{name}: {time} is a date, so set problem.today")
        else:
            years = (time - self.today).days / DAYS_IN_YEAR
        if years < 0:
            raise SettingError(f"{name}: {time} is before today{past_advice}")
        return self.maturity if abs(years / self.maturity - 1) < SAME_TIME else years


class Dated(ABC):
    """A setting that holds times. As an attribute of a part, its times join the calendar."""

    name: str

    @abstractmethod
    def on(self, calendar: Calendar) -> Any:
        """The same, in years."""

    @property
    @abstractmethod
    def times(self) -> tuple[float, ...]:
        """In years and in order."""

    @abstractmethod
    def plain(self) -> Any:
        """As a config would state it."""

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, type(self)) and self.plain() == other.plain())

    def __hash__(self) -> int:
        return hash(self.times)

    def __repr__(self) -> str:
        return repr(self.plain())


class Schedule(Dated):
    """Dates of a contract. Keep it as an attribute of a payoff, and the grid will contain them.

    Args:
        times: a list of times, or n for n equally spaced times of which the last is the maturity.
        name: the setting, for error messages.
        past_advice: what to add to the error for a time before today.

    Example:
        >>> Schedule(4).on(Calendar(maturity=2)).times
        (0.5, 1.0, 1.5, 2.0)
    """

    def __init__(self, times: Times, name: str = "problem.payoff", past_advice: str = "") -> None:
        self.name, self._past_advice = name, past_advice
        self._given: int | list[float | dt.date]
        items = list(times) if isinstance(times, range) else as_list(times)
        if isinstance(times, np.ndarray) and times.dtype.kind == "M":
            items = list(times)
        if items is not None:
            self._given = [parse_time(name, item) for item in items]
        elif isinstance(times, Integral):
            self._given = count(name, times)
        else:
            hint = f", such as [{times}]" if isinstance(times, Real | dt.date) else ""
            raise SettingError(
                f"{name} must be a whole number or a list of times{hint}, got {times!r}"
            )
        self._order: list[int] | None = None
        if len(self) > MOST_DATES:
            raise SettingError(f"{name} has {len(self):,} dates; the limit is {MOST_DATES:,}")

    def __len__(self) -> int:
        return self._given if isinstance(self._given, int) else len(self._given)

    def on(self, calendar: Calendar) -> "Schedule":
        given, times = self._given, []
        if isinstance(given, int):
            given = [calendar.maturity * (k / given) for k in range(1, given + 1)]
        for time in given:
            times.append(calendar.years(self.name, time, self._past_advice))
            if times[-1] > calendar.maturity:
                raise SettingError(
                    f"{self.name}: {time} is after problem.maturity, {calendar.maturity:.6g} years "
                    "from today"
                )
        twin = Schedule([*sorted(times)], self.name, self._past_advice)
        twin._order = self._order or sorted(range(len(times)), key=times.__getitem__)
        return twin

    def in_date_order(self, values: Sequence[Part]) -> list[Part]:
        """One value for each time as it was listed -> the same, in the order of `times`."""
        if len(values) != len(self.times):
            raise SettingError(f"{self.name} has {len(self)} dates, for {len(values)} values")
        return [values[i] for i in self._order or range(len(values))]

    @cached_property
    def times(self) -> tuple[float, ...]:
        if isinstance(self._given, int) or any(isinstance(t, dt.date) for t in self._given):
            raise SettingError(f"{self.name} has no times in years until it is part of a Problem")
        return tuple(self._given)  # type: ignore[arg-type]

    def plain(self) -> Any:
        if isinstance(self._given, int):
            return self._given
        return [t.isoformat() if isinstance(t, dt.date) else t for t in self._given]


def dated_in(part: object) -> Iterator[Dated]:
    """A part's attributes that hold times, including those in a list."""
    for value in vars(part).values():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, Dated):
                yield item


def resolved(part: Part, calendar: Calendar) -> Part:
    """A copy with every time in years; `part` itself if it holds no times."""
    if next(dated_in(part), None) is None:
        return part
    twin = copy.copy(part)
    for name, value in vars(part).items():
        if isinstance(value, Dated):
            setattr(twin, name, value.on(calendar))
        elif isinstance(value, list) and any(isinstance(item, Dated) for item in value):
            setattr(twin, name, [v.on(calendar) if isinstance(v, Dated) else v for v in value])
    return twin
