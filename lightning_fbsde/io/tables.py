"""Reading a table as a broker or a spreadsheet exports it."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from lightning_fbsde.io import files
from lightning_fbsde.io.dates import is_date
from lightning_fbsde.io.encodings import decode
from lightning_fbsde.io.numbers import is_missing, is_number
from lightning_fbsde.io.workbooks import workbook_text
from lightning_fbsde.settings import SettingError

MOST_BYTES, MOST_ROWS = 20_000_000, 20_000
SEPARATORS = ";\t|,"
_MOST_HEADER_ROWS = 3
# The separator is the one that suits this many lines best.
_SAMPLE = 200


class Reading(NamedTuple):
    """How a file was read, in lines for a terminal, and what its reader should be warned of."""

    lines: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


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
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise SettingError(
            f"{setting}: {path} is an old workbook or an archive; save it as CSV or .xlsx"
        )
    try:
        text = workbook_text(setting, path, raw) if raw.startswith(b"PK\x03\x04") else decode(raw)
        return unicodedata.normalize("NFKC", text)
    except UnicodeError as error:
        raise SettingError(f"{setting}: cannot read {path} as text: {error}") from error


def split_lines(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    """The cells of each line that has any. strict: a stray quote raises `csv.Error`."""
    source = io.StringIO(text, newline=None)
    for line in csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict):
        if any(cells := [cell.strip() for cell in line]) and not cells[0].startswith("```"):
            yield cells


def best_lines(
    setting: str, text: str, is_data: Callable[[list[str]], bool]
) -> Iterator[list[str]]:
    """`split_lines`, under the separator that gives the most rows of data."""

    def rows_of_data(separator: str) -> int:
        try:
            return sum(map(is_data, islice(split_lines(text[:1_000_000], separator), _SAMPLE)))
        except csv.Error:
            return 0

    separator = max(SEPARATORS + " ", key=lambda each: (rows_of_data(each), each in text[:1000]))
    try:
        # A quote that is never closed swallows the rows after it.
        for line in split_lines(text, separator):
            if any(cell.count("\n") > 1 and separator in cell for cell in line):
                raise csv.Error(f"the one in {separator.join(line)!r:.60} is not closed")
            yield line
    except csv.Error as error:
        raise SettingError(f"{setting}: check the quotation marks: {error}") from error


class Table(NamedTuple):
    """Attributes:
    beside: the lines of the file that are neither its header nor its rows, such as titles.
    """

    header: list[Column]
    rows: list[list[str]]
    beside: list[list[str]]


def read_table(setting: str, path: str) -> Table:
    """A table that holds dates and prices. setting: the one that names the file, for errors."""

    def is_data(line: list[str]) -> bool:
        dated = any(map(_is_day, line))
        return dated and sum(is_date(cell) or is_number(cell) for cell in line) > 1

    lines = list(islice(best_lines(setting, read_text(setting, path), is_data), 2 * MOST_ROWS))
    data = [i for i, line in enumerate(lines) if is_data(line)]
    if not data:
        raise SettingError(f"{setting}: no row holds a date and a price")
    if len(data) > MOST_ROWS or len(lines) == 2 * MOST_ROWS:
        raise SettingError(f"{setting} has too many rows; the limit is {MOST_ROWS:,}")
    # A title can hold a date and a number too, but seldom in the place of the data's.
    shape = Counter(_date_place(lines[i]) for i in data).most_common(1)[0][0]
    data = [i for i in data if _date_place(lines[i]) == shape]
    width = Counter(len(lines[i]) for i in data).most_common(1)[0][0]

    def has_a_hole(line: list[str]) -> bool:
        known = all(is_missing(cell) or is_number(cell) or is_date(cell) for cell in line)
        return known or (len(line) == width and shape >= 0 and _date_place(line) == shape)

    first, last = data[0], data[-1]
    while first and has_a_hole(lines[first - 1]) and any(map(_is_day, lines[first - 1])):
        first -= 1
    while last + 1 < len(lines) and has_a_hole(lines[last + 1]):
        last += 1
    above = _header_rows(lines[:first], max(_filled(lines[i]) for i in data))
    rows = [line for line in lines[first : last + 1] if line not in above]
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
    beside = lines[: first - len(above)] + lines[last + 1 :]
    return Table(names, [(row + [""] * width)[:width] for row in rows], beside)


def _is_day(cell: str) -> bool:
    """A date, or a spreadsheet's number for one."""
    return is_date(cell) or bool(re.fullmatch(r"[3-7]\d{4}", cell))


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


def mostly(test: Callable[[str], bool], rows: list[list[str]], column: int) -> bool:
    cells = [row[column] for row in rows if not is_missing(row[column])]
    return 2 * sum(map(test, cells)) > len(cells)


def find_column(setting: str, name: str, header: list[Column]) -> int:
    """By its whole name, or by any one label that no other column has."""
    wanted = name.strip().lower()
    whole = [i for i, column in enumerate(header) if column.name.lower() == wanted]
    found = whole or [i for i, c in enumerate(header) if wanted in map(str.lower, c.labels)]
    if len(found) != 1:
        names = [column.name for column in header]
        raise SettingError(f"{setting}: {name!r} must name one of the columns {names}")
    return found[0]
