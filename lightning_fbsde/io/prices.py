"""Reading a price history as a broker or a spreadsheet exports it."""

import csv
import datetime as dt
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from dateutil import parser as dates

from lightning_fbsde.io import files
from lightning_fbsde.io.encodings import decode
from lightning_fbsde.settings import SettingError, notice

MOST_BYTES, MOST_ROWS = 20_000_000, 20_000
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[./-](\d{1,2})[./-](\d{4}|\d{2})\b.*")
_YEAR_FIRST = re.compile(r"(?:19|20|21)\d\d(?:[./-]\d{1,2}[./-]\d{1,2}(?:\D.*)?|[01]\d[0-3]\d)")
_MONTH_NAME = re.compile(
    r"(?=(.*\b\d|.*[a-z]\d){2}).*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec).*", re.I
)
_NUMBER = re.compile(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?")
_ORNAMENT = re.compile(r"[\s'\u2019$\u20ac\xa3\xa5]|^[A-Z]{3}|[A-Z]{3}$")
_MISSING = {"", "-", ".", "null", "na", "n/a", "#n/a", "nan", "none"}
_CLOSING = ("close", "last", "price", "settle")
_SPREADSHEET_EPOCH = dt.date(1899, 12, 30)


@dataclass(frozen=True)
class PriceHistory:
    """Rows in date order: `prices` is (rows, len(names))."""

    dates: list[dt.date]
    names: list[str]
    prices: np.ndarray


def read_history(
    path: str,
    wanted: int,
    columns: list[str] | None = None,
    date_column: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> PriceHistory:
    """`wanted` columns of prices. The other arguments settle what the file leaves open."""
    header, rows = _table(_text(path))
    dated = [i for i in range(len(header)) if _mostly(_is_date, rows, i)]
    dated = dated or [i for i, name in enumerate(header) if "date" in name.lower()]
    if date_column is not None:
        dated = [_find("history_date_column", date_column, header)]
    if len(dated) > 1:
        named = ", ".join(repr(header[i]) for i in dated)
        raise SettingError(f"history: {named} all hold dates; name one in history_date_column")
    if not dated:
        raise SettingError(
            f"history: {path} has no column of dates; name it in history_date_column"
        )
    numeric = [i for i in range(len(header)) if i != dated[0] and _mostly(_is_number, rows, i)]
    chosen = _price_columns(header, numeric, wanted, columns)

    whole = [row for row in rows if not any(row[i].lower() in _MISSING for i in (*dated, *chosen))]
    if len(whole) < len(rows):
        notice(
            f"history: {len(rows) - len(whole)} row(s) with a missing date or price are left out"
        )
    if not whole:
        raise SettingError(f"history: {path} has no row with a date and every price")
    days = _dates([row[dated[0]] for row in whole], day_first)
    prices = _numbers([[row[i] for i in chosen] for row in whole], decimal)
    by_day: dict[dt.date, np.ndarray] = {}
    for day, row in zip(days, prices, strict=True):
        if (by_day.setdefault(day, row) != row).any():
            raise SettingError(f"history: {day} has two rows with different prices; keep one a day")
    days = sorted(by_day)
    return PriceHistory(days, [header[i] for i in chosen], np.stack([by_day[day] for day in days]))


def _text(path: str) -> str:
    location = files.locate(path, "history")
    if not files.is_file(location):
        raise SettingError(f"history: there is no file {path}")
    if files.size(location) > MOST_BYTES:
        raise SettingError(f"history: {path} is larger than the limit of {MOST_BYTES // 10**6} MB")
    raw = files.read(location)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SettingError(f"history: {path} is a workbook or an archive; save it as CSV")
    try:
        return unicodedata.normalize("NFKC", decode(raw))
    except UnicodeError as error:
        raise SettingError(f"history: cannot read {path} as text: {error}") from error


def _table(text: str) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of data, under the separator that gives the most of them."""

    def split(separator: str) -> list[list[str]]:
        reader = csv.reader(
            io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True
        )
        try:
            lines = [[cell.strip() for cell in line] for line in reader]
        except csv.Error:
            return []
        return [line for line in lines if any(line)]

    def is_data(line: list[str]) -> bool:
        dated = any(_is_date(cell) or re.fullmatch(r"[3-7]\d{4}", cell) for cell in line)
        return dated and sum(_is_date(cell) or _is_number(cell) for cell in line) > 1

    lines = max(map(split, ";\t|, "), key=lambda lines: sum(map(is_data, lines[:200])))
    data = [i for i, line in enumerate(lines) if is_data(line)]
    if not data:
        raise SettingError("history: no row holds a date and a price")
    if len(data) > MOST_ROWS:
        raise SettingError(f"history has {len(data):,} rows; the limit is {MOST_ROWS:,}")
    # A title can hold a date and a number too, but seldom in the place of the data's.
    shape = Counter(_date_place(lines[i]) for i in data).most_common(1)[0][0]
    data = [i for i in data if _date_place(lines[i]) == shape]
    header = lines[data[0] - 1] if data[0] else []
    rows = [line for line in lines[data[0] : data[-1] + 1] if line != header]
    widths = Counter(len(lines[i]) for i in data)
    width = widths.most_common(1)[0][0]
    header = header if len(header) > 1 else []
    for row in rows:
        if any(row[len(header) or width :]):
            raise SettingError(
                f"history: the row {','.join(row)!r} has more cells than the others or the header; "
                "put numbers that hold a comma in quotes"
            )
    names = [name or f"column {i + 1}" for i, name in enumerate((header + [""] * width)[:width])]
    return names, [(row + [""] * width)[:width] for row in rows]


def _date_place(line: list[str]) -> int:
    return next((i for i, cell in enumerate(line) if _is_date(cell)), -1)


def _is_date(cell: str) -> bool:
    return len(cell) < 60 and any(
        p.fullmatch(cell) for p in (_YEAR_FIRST, _DAY_AND_MONTH, _MONTH_NAME)
    )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _bare(cell: str) -> str:
    return _ORNAMENT.sub("", cell).replace("\N{MINUS SIGN}", "-")


def _mostly(test: Callable[[str], bool], rows: list[list[str]], column: int) -> bool:
    return 2 * sum(test(row[column]) for row in rows) > len(rows)


def _find(setting: str, name: str, header: list[str]) -> int:
    found = [i for i, each in enumerate(header) if each.lower() == name.strip().lower()]
    if len(found) != 1:
        raise SettingError(f"{setting}: {name!r} must name one of the columns {header}")
    return found[0]


def _price_columns(
    header: list[str], numeric: list[int], wanted: int, named: list[str] | None
) -> list[int]:
    if named:
        if len(named) != wanted:
            raise SettingError(
                f"history_columns names {len(named)} column(s), but the process has {wanted}"
            )
        return [_find("history_columns", name, header) for name in named]
    closing = [i for i in numeric if any(word in header[i].lower() for word in _CLOSING)]
    for candidates in (numeric, closing):
        if len(candidates) == wanted:
            return candidates
    raise SettingError(
        f"history: the process needs {wanted} column(s), one for each part of its state, and these "
        f"hold numbers: {[header[i] for i in numeric]}. Name them, in order, in history_columns"
    )


def _dates(cells: list[str], day_first: bool | None) -> list[dt.date]:
    local = [(int(m[1]), int(m[2])) for m in map(_DAY_AND_MONTH.fullmatch, cells) if m]
    shown = {first > 12 for first, second in local if max(first, second) > 12}
    if len(shown) > 1 or (day_first is not None and shown - {day_first}):
        raise SettingError(
            "history: the dates do not all fit one day-month order; see history_day_first"
        )
    if day_first is None and not shown and any(first != second for first, second in local):
        raise SettingError(
            f"history: the day-month order of dates such as {cells[0]!r} is ambiguous; set "
            "history_day_first to true or false"
        )

    def parse(cell: str) -> dt.date:
        if re.fullmatch(r"\d{5}", cell):
            return _SPREADSHEET_EPOCH + dt.timedelta(int(cell))
        try:
            if not _is_date(cell):
                raise ValueError(cell)
            swapped = bool(_DAY_AND_MONTH.fullmatch(cell) and (day_first or True in shown))
            return dates.parse(cell, dayfirst=swapped, ignoretz=True).date()
        except (ValueError, OverflowError) as error:
            raise SettingError(
                f"history: cannot read {cell!r} as a date; write YYYY-MM-DD"
            ) from error

    return [parse(cell) for cell in cells]


def _numbers(rows: list[list[str]], decimal: str | None) -> np.ndarray:
    cells = [_bare(cell) for row in rows for cell in row]
    if wrong := [cell for row in rows for cell in row if not _is_number(cell)]:
        raise SettingError(f"history: cannot read {wrong[0]!r} as a price")
    if decimal not in (None, "point", "comma"):
        raise SettingError(f"history_decimal must be point or comma, got {decimal!r}")

    def fits(point: str, group: str) -> bool:
        pattern = rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{point}\d*)?([eE][-+]?\d+)?"
        return all(re.fullmatch(pattern, cell) for cell in cells)

    readings = {"point": ".,", "comma": ",."}
    possible = [
        name for name, marks in readings.items() if fits(*marks) and decimal in (None, name)
    ]
    if not possible:
        raise SettingError(
            "history: the prices do not all fit one decimal mark; see history_decimal"
        )
    if len(possible) > 1 and (example := next((cell for cell in cells if "," in cell), None)):
        raise SettingError(
            f"history: the comma in {example!r} may mark decimals or thousands; set "
            "history_decimal to comma or point"
        )
    point, group = tuple(readings[possible[0]])
    return np.array([float(cell.replace(group, "").replace(point, ".")) for cell in cells]).reshape(
        len(rows), -1
    )
