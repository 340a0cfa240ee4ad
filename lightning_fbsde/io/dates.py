"""Dates as people and spreadsheets write them. Nothing is guessed: not the order, nor the year."""

import datetime as dt
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from statistics import median

from dateutil import parser

from lightning_fbsde.settings import SettingError

_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b.*")
_YEAR_FIRST = re.compile(r"(?:19|20|21)\d\d(?:[./-]\d{1,2}[./-]\d{1,2}(?:\D.*)?|[01]\d[0-3]\d)")
_MONTH_NAME = re.compile(
    r"(?=(.*\b\d|.*[a-z]\d){2}).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*", re.I
)
_TENOR_PART = (
    r"(\d{1,5}(?:\.\d+)?) ?(d|days?|w|wks?|weeks?|m|mos?|mths?|months?|y|yrs?|years?)(?![a-z]) ?"
)
# In months and days.
_TENOR_UNITS = {"d": (0, 1), "w": (0, 7), "m": (1, 0), "y": (12, 0)}
_SPREADSHEET_EPOCH = dt.date(1899, 12, 30)
# Two leap years, and two months of 31 days: a field that the text lacks then shows.
_DEFAULTS = (dt.datetime(2004, 1, 1), dt.datetime(2008, 3, 2))


def is_date(text: str) -> bool:
    return len(text) < 60 and any(
        form.fullmatch(text) for form in (_YEAR_FIRST, _DAY_AND_MONTH, _MONTH_NAME)
    )


def tenor_parts(text: str) -> tuple[float, float] | None:
    """The months and the days of a tenor such as 2W or 1Y6M; None if it is not one."""
    text = text.strip().lower()
    if not re.fullmatch(f"(?:{_TENOR_PART}){{1,3}}", text):
        return None
    parts = [(float(n), _TENOR_UNITS[unit[0]]) for n, unit in re.findall(_TENOR_PART, text)]
    return sum(n * unit[0] for n, unit in parts), sum(n * unit[1] for n, unit in parts)


def read_date(name: str, text: str) -> dt.datetime:
    """One date on its own, which needs its year in full. name: the setting, for errors."""
    with suppress(ValueError):
        return dt.datetime.fromisoformat(text)
    advice = "write YYYY-MM-DD"
    if is_date(text) and not re.search(r"\d{4}", text):
        raise SettingError(f"{name}: the year of {text} is ambiguous; {advice}")
    if is_date(text):
        day_first = _day_first(name, [text], None, advice)
        with suppress(ValueError, OverflowError):
            return _parsed(name, text, day_first)
    raise SettingError(
        f"{name}: {text!r} is not a number of years or a date, such as YYYY-MM-DD, nor a tenor, "
        "such as 6M"
    )


def read_column(
    name: str, cells: Sequence[str], day_first: bool | None, setting: str | None
) -> list[dt.date]:
    """Dates that share one form. setting: the name of `day_first`, if users can set it."""
    advice = f"set {setting} to true or false" if setting else "write YYYY-MM-DD"
    order = _day_first(name, cells, day_first, advice)

    def read(cell: str, year_first: bool = False) -> dt.date:
        if re.fullmatch(r"\d{5}", cell):
            return _SPREADSHEET_EPOCH + dt.timedelta(int(cell))
        try:
            if not is_date(cell):
                raise ValueError(cell)
            return _parsed(name, cell, order and not year_first, year_first).date()
        except SettingError:
            raise
        except (ValueError, OverflowError) as error:
            raise SettingError(
                f"{name}: cannot read {cell!r} as a date; write YYYY-MM-DD"
            ) from error

    dates = [read(cell) for cell in cells]
    if day_first is None and all(re.match(r"\d\d\W(\d\d|[a-zA-Z]+)\W\d\d\b", c) for c in cells):
        # With two digits, the year may come first. Rows are days apart, not years.
        other = [read(cell, year_first=True) for cell in cells]
        fits = all(day.strftime("%y") == cell[:2] for day, cell in zip(other, cells, strict=True))
        fits &= not any(m and int(m[2]) > 12 for m in map(_DAY_AND_MONTH.fullmatch, cells))
        if fits and other != dates and _spacing(other) <= _spacing(dates):
            raise SettingError(
                f"{name}: {cells[0]!r} is ambiguous: it may be {other[0]} or {dates[0]}. Write the "
                "year in full" + (f" or, if it comes last, set {setting}" if setting else "")
            )
    return dates


def _day_first(name: str, cells: Sequence[str], given: bool | None, advice: str) -> bool:
    pairs = [(int(m[1]), int(m[2])) for m in map(_DAY_AND_MONTH.fullmatch, cells) if m]
    shown = {first > 12 for first, second in pairs if max(first, second) > 12}
    if len(shown) > 1 or (given is not None and shown - {given}):
        raise SettingError(f"{name}: the dates do not all fit one day-month order; {advice}")
    if given is None and not shown and any(first != second for first, second in pairs):
        raise SettingError(f"{name}: the day-month order of {cells[0]} is ambiguous; {advice}")
    return bool(given or True in shown)


def _parsed(name: str, text: str, day_first: bool, year_first: bool = False) -> dt.datetime:
    order = {
        "dayfirst": day_first and bool(_DAY_AND_MONTH.fullmatch(text)),
        "yearfirst": year_first,
    }
    one, other = (parser.parse(text, default=d, ignoretz=True, **order) for d in _DEFAULTS)
    if one != other:
        missing = "year" if one.year != other.year else "day"
        raise SettingError(f"{name}: {text!r} is ambiguous: it has no {missing}; write YYYY-MM-DD")
    return one


def _spacing(dates: Sequence[dt.date]) -> float:
    return median([(b - a).days for a, b in pairwise(sorted(set(dates)))] or [0])
