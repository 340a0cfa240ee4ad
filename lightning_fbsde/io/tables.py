"""Reading a table as a broker or a spreadsheet exports it."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from lightning_fbsde.io import files
from lightning_fbsde.io.dates import is_date
from lightning_fbsde.io.encodings import decode
from lightning_fbsde.settings import SettingError

MOST_BYTES, MOST_ROWS = 20_000_000, 20_000
SEPARATORS = ";\t|,"
_MOST_HEADER_ROWS = 3
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_NUMBER = re.compile(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?")
_ORNAMENT = re.compile(r"[\s'\u2019$\u20ac\xa3\xa5]|^[A-Z]{3}|[A-Z]{3}$")
MISSING = {"", "-", ".", "null", "na", "n/a", "#n/a", "nan", "none"}


@dataclass(frozen=True)
class Column:
    """What the header rows say of one column, from the top down."""

    labels: tuple[str, ...]

    @property
    def name(self) -> str:
        return " ".join(self.labels)


def read_text(setting: str, path: str) -> str:
    location = files.locate(path, setting)
    if not files.is_file(location):
        raise SettingError(f"{setting}: there is no file {path}")
    if files.size(location) > MOST_BYTES:
        raise SettingError(
            f"{setting}: {path} is larger than the limit of {MOST_BYTES // 10**6} MB"
        )
    raw = files.read(location)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SettingError(f"{setting}: {path} is a workbook or an archive; save it as CSV")
    try:
        return unicodedata.normalize("NFKC", decode(raw))
    except UnicodeError as error:
        raise SettingError(f"{setting}: cannot read {path} as text: {error}") from error


def split_lines(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    """The cells of each line that has any. strict: a stray quote raises `csv.Error`."""
    source = io.StringIO(text, newline=None)
    for line in csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict):
        if any(cells := [cell.strip() for cell in line]):
            yield cells


def best_lines(text: str, is_data: Callable[[list[str]], bool]) -> list[list[str]]:
    """`split_lines`, under the separator that gives the most rows of data."""

    def split(separator: str) -> list[list[str]]:
        try:
            return list(split_lines(text, separator))
        except csv.Error:
            return []

    return max(map(split, SEPARATORS + " "), key=lambda lines: sum(map(is_data, lines[:200])))


def read_table(setting: str, path: str) -> tuple[list[Column], list[list[str]]]:
    """The header and the rows of a table that holds dates and prices.

    setting: the one that names the file, for errors.
    """

    def is_data(line: list[str]) -> bool:
        dated = any(is_date(cell) or re.fullmatch(r"[3-7]\d{4}", cell) for cell in line)
        return dated and sum(is_date(cell) or is_number(cell) for cell in line) > 1

    lines = best_lines(read_text(setting, path), is_data)
    data = [i for i, line in enumerate(lines) if is_data(line)]
    if not data:
        raise SettingError(f"{setting}: no row holds a date and a price")
    if len(data) > MOST_ROWS:
        raise SettingError(f"{setting} has {len(data):,} rows; the limit is {MOST_ROWS:,}")
    # A title can hold a date and a number too, but seldom in the place of the data's.
    shape = Counter(_date_place(lines[i]) for i in data).most_common(1)[0][0]
    data = [i for i in data if _date_place(lines[i]) == shape]
    width = Counter(len(lines[i]) for i in data).most_common(1)[0][0]
    above = _header_rows(lines[: data[0]], max(_filled(lines[i]) for i in data))
    rows = [line for line in lines[data[0] : data[-1] + 1] if line not in above]
    for row in rows:
        if any(row[max(map(len, above), default=width) :]):
            raise SettingError(
                f"{setting}: the row {','.join(row)!r} has more cells than the others or the "
                "header; put numbers that hold a comma in quotes"
            )
    columns = zip(*((line + [""] * width)[:width] for line in above or [[]]), strict=True)
    names = [
        Column(tuple(filter(None, parts)) or (f"column {i + 1}",))
        for i, parts in enumerate(columns)
    ]
    return names, [(row + [""] * width)[:width] for row in rows]


def _header_rows(lines: list[list[str]], width: int) -> list[list[str]]:
    """The last lines before the data, such as names, tickers and units.

    Those above the very last must be as wide as the data, and name each column: a title does not.
    """
    rows = [line for line in lines[-1:] if len(line) > 1]
    for line in reversed(lines[-_MOST_HEADER_ROWS:-1] if rows else []):
        named = _filled(line) == width and all(line[1:width])
        if not named or any(is_date(c) or is_number(c) for c in line):
            break
        rows.insert(0, line)
    return rows


def _filled(line: list[str]) -> int:
    """Its length, without the empty cells at its end."""
    return max(i for i, cell in enumerate(line) if cell) + 1


def _date_place(line: list[str]) -> int:
    return next((i for i, cell in enumerate(line) if is_date(cell)), -1)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_bare(cell)))


def _bare(cell: str) -> str:
    return _ORNAMENT.sub("", cell).replace("\N{MINUS SIGN}", "-")


def mostly(test: Callable[[str], bool], rows: list[list[str]], column: int) -> bool:
    return 2 * sum(test(row[column]) for row in rows) > len(rows)


def find_column(setting: str, name: str, header: list[Column]) -> int:
    """By its whole name, or by any one label that no other column has."""
    wanted = name.strip().lower()
    whole = [i for i, column in enumerate(header) if column.name.lower() == wanted]
    found = whole or [i for i, c in enumerate(header) if wanted in map(str.lower, c.labels)]
    if len(found) != 1:
        names = [column.name for column in header]
        raise SettingError(f"{setting}: {name!r} must name one of the columns {names}")
    return found[0]


def readings(cell: str) -> dict[str, str]:
    """A number in Python's notation, under each decimal mark that it fits: point and comma."""
    cell, found = _bare(cell), {}
    for name, (point, group) in _MARKS.items():
        pattern = rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+)(\{point}\d*)?([eE][-+]?\d+)?"
        if re.fullmatch(pattern, cell):
            found[name] = cell.replace(group, "").replace(point, ".")
    return found


def decimal_marks(setting: str, decimal: str | None) -> list[str]:
    """Those that a file may use, given its `_decimal` setting."""
    if decimal not in (None, *_MARKS):
        raise SettingError(f"{setting}_decimal must be point or comma, got {decimal!r}")
    return [decimal] if decimal else list(_MARKS)


def read_numbers(
    setting: str, rows: list[list[str]], decimal: str | None, kind: str = "price", advice: str = ""
) -> np.ndarray:
    """kind: what they are. advice: how to settle the decimal mark, if no setting does."""
    cells, advice = (
        [c for row in rows for c in row],
        advice or f"set {setting}_decimal to comma or point",
    )
    if wrong := [cell for cell in cells if not is_number(cell)]:
        raise SettingError(f"{setting}: cannot read {wrong[0]!r} as a {kind}")
    read = list(map(readings, cells))
    possible = [mark for mark in decimal_marks(setting, decimal) if all(mark in r for r in read)]
    if not possible:
        raise SettingError(f"{setting}: the {kind}s do not all fit one decimal mark; {advice}")
    if len(possible) > 1 and (example := next((cell for cell in cells if "," in cell), None)):
        raise SettingError(
            f"{setting}: the comma in {example!r} may mark decimals or thousands; {advice}"
        )
    return np.array([float(each[possible[0]]) for each in read]).reshape(len(rows), -1)
