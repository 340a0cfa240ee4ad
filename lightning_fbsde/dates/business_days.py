"""Which days are business days, and how a date rolls to one."""

import datetime as dt
import difflib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from lightning_fbsde.io.dates import is_date, read_date
from lightning_fbsde.settings import SettingError, notice

_NAME, _DAY = "problem.holidays", dt.timedelta(1)
_SATURDAY = 5
# Those that show how far a calendar is known: a few past ones, and many to come.
_YEARS = range(2021, 2061)


@dataclass(frozen=True)
class BusinessDays:
    """The days on which all of `exchanges` are open, but for `closed`. With no exchange, Monday to
    Friday.

    >>> BusinessDays(("XNYS",)).rolled(dt.date(2027, 3, 26))
    datetime.date(2027, 3, 29)
    """

    exchanges: tuple[str, ...] = ()
    closed: frozenset[dt.date] = frozenset()

    @classmethod
    def read(cls, given: list[Any]) -> "BusinessDays":
        """From dates, exchanges' codes, and the word weekends."""
        exchanges, closed = [], set()
        for item in given:
            if isinstance(item, str) and is_date(item.strip()):
                item = read_date(_NAME, item.strip())
            if isinstance(item, dt.date):
                closed.add(dt.date(item.year, item.month, item.day))
            elif str(item).strip().lower() != "weekends":
                exchanges.append(_known_code(item))
        return cls(tuple(exchanges), frozenset(closed))

    def __contains__(self, day: dt.date) -> bool:
        if day in self.closed or not (self.exchanges or day.weekday() < _SATURDAY):
            return False
        return all(_is_open(code, day) for code in self.exchanges)

    def after(self, day: dt.date, direction: int = 1) -> Iterator[dt.date]:
        """The business days after a day or, if `direction` is -1, before it."""
        while True:
            day += direction * _DAY
            if day in self:
                yield day

    def rolled(self, day: dt.date) -> dt.date:
        """Modified following: the first from that day on, unless it is in another month."""
        later = next(self.after(day - _DAY))
        return later if later.month == day.month else next(self.after(day, -1))


def _known_code(given: Any) -> str:
    from holidays import list_supported_financial  # Slow to import, and seldom needed.

    code, known = str(given).strip().upper(), list_supported_financial()
    if code not in known:
        close = difflib.get_close_matches(code, known, 3, 0.3)
        raise SettingError(
            f"{_NAME} must be weekends, an exchange's code such as XNYS, or a list of dates, got "
            f"{given!r:.60}" + (f". The nearest codes are {', '.join(close)}" if close else "")
        )
    return code


def _is_open(code: str, day: dt.date) -> bool:
    exchange = _exchange(code)
    if not exchange.start_year <= day.year <= exchange.end_year:
        notice(
            f"{_NAME}: those of {code} are known from {exchange.start_year} to "
            f"{exchange.end_year}. Other years have only weekends"
        )
    elif day.year > (last := _last_whole_year(code)):
        notice(
            f"{_NAME}: those of {code} are known in full only up to {last}. Later ones are "
            "estimates, or wait to be announced: list them beside the code"
        )
    return exchange.is_working_day(day)


@cache
def _last_whole_year(code: str) -> int:
    """After it, the package has only estimates of some holidays, or lacks one that used to move
    from year to year, such as the days off that a government announces."""
    from holidays import financial_holidays

    every = financial_holidays(code, years=_YEARS, language="en_US")
    by_name, ends = defaultdict(list), [every.end_year]
    for day in every:
        for name in every.get_list(day):
            by_name[name.partition(" (")[0]].append(day)
            ends += [day.year - 1] * ("estimated" in name and day.year > _YEARS[5])
    for days in by_name.values():
        years = {day.year for day in days}
        # One with a fixed date has been renamed or abolished.
        moves = len({(day.month, day.day) for day in days}) > 3
        ends += [max(years)] * (moves and len(years) > 3 and _YEARS[3] < max(years) < _YEARS[-15])
    return min(ends)


@cache
def _exchange(code: str) -> Any:
    from holidays import financial_holidays

    return financial_holidays(code)
