"""Reading a book of trades as a spreadsheet exports it."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace

from lightning_fbsde.io.dates import is_date
from lightning_fbsde.io.numbers import decimal_marks, is_number, readings, require_one_currency
from lightning_fbsde.io.tables import MOST_ROWS, SEPARATORS, read_text, split_lines
from lightning_fbsde.settings import SettingError

# The header is looked for in this many lines, since a title may come first.
_MOST_TITLE_LINES = 20
# Headers that may be written in any case.
_OWN = ("name", "config", "quantity", "netting_set", "counterparty_spread", "own_spread")
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?", re.I)
_REMARKS = re.compile(r"#.*|(remark|comment|note|description|memo)s?", re.I | re.S)


@dataclass(frozen=True)
class Trade:
    """One row.

    Attributes:
        cells: those that are filled, by column, with numbers in Python's notation.
        error: why the row cannot be read.
        remarks: by column, the cells that are no settings.
        written: by column, the numbers that the file has in another notation.
    """

    name: str
    cells: dict[str, str]
    error: str | None = None
    remarks: dict[str, str] = field(default_factory=dict)
    written: dict[str, str] = field(default_factory=dict)


def read_book(
    path: str, decimal: str | None = None, text_columns: Collection[str] = ()
) -> tuple[list[str], list[Trade]]:
    """The columns of settings, and the rows.

    decimal: point or comma; by default, as the cells show.
    text_columns: those that hold names, which may look like numbers.
    """
    separator, header, rows = _table(read_text("book", path), path)
    remarks = list(filter(_REMARKS.fullmatch, header))
    columns = [column for column in header if column not in ("", "name", *remarks)]
    numeric = set(columns) - set(text_columns)
    named = [dict(zip(header, row, strict=False)) for row in rows]
    _require_unique([row.get("name", "") for row in named], "name")
    numbers = [cell for row in named for key, cell in row.items() if key in numeric]
    marks = _Marks(
        decimal_marks("book", decimal),
        {mark for each in map(_readings, numbers) if len(each) == 1 for mark in each},
        separator,
    )
    width = max(len(header), min(map(len, rows)))  # Some programs end every row with a separator.

    def trade(row: list[str], cells: dict[str, str]) -> Trade:
        # A row that cannot be read still leaves its netting set incomplete.
        name, kept = cells.get("name", ""), {k: cells[k] for k in ["netting_set"] if cells.get(k)}
        if not name:
            return Trade(name, kept, f"the row {separator.join(row)!r} has no name")
        if _TOTAL.fullmatch(name):
            return Trade(name, kept, "this may be a sum of other rows: take it out, or rename it")
        if len(row) > width or any(c and not key for key, c in itertools.zip_longest(header, row)):
            advice = f"put a value that holds {separator!r} in quotes"
            return Trade(name, kept, f"the row has a cell under no column: {advice}")
        try:
            filled = {key: cells[key] for key in columns if cells.get(key)}
            read = {k: marks.plain(k, v) if k in numeric else v for k, v in filled.items()}
            written = {key: cell for key, cell in filled.items() if cell != read[key]}
            require_one_currency("the row", list(written.values()))
            return Trade(name, read, written=written)
        except SettingError as error:
            return Trade(name, kept, str(error))

    return columns, [
        replace(trade(row, cells), remarks={key: cells.get(key, "") for key in remarks})
        for row, cells in zip(rows, named, strict=True)
    ]


def book_reading(path: str, columns: list[str], trades: list[Trade]) -> list[str]:
    """How it was read, in lines for a terminal."""
    unread = sum(bool(trade.error) for trade in trades)
    lines = [
        f"{path}: {len(trades):,} trades" + f", of which {unread:,} cannot be read" * bool(unread)
    ]
    lines += [f"settings from {', '.join(columns)}"] * bool(columns)
    lines += [f"remarks from {', '.join(trades[0].remarks)}"] * bool(trades[0].remarks)
    firsts = {key: trade for trade in reversed(trades) for key in trade.written}
    return lines + [
        f"{key}: {t.written[key]} is read as {t.cells[key]}" for key, t in firsts.items()
    ]


def _table(text: str, path: str) -> tuple[str, list[str], list[list[str]]]:
    """The separator that gives the widest header, that header, and the rows under it."""

    def header_under(separator: str) -> list[str]:
        with suppress(csv.Error):
            for line in itertools.islice(split_lines(text, separator), _MOST_TITLE_LINES):
                if "name" in map(str.lower, line):
                    return line
        return []

    separator = max(reversed(SEPARATORS), key=lambda separator: len(header_under(separator)))
    if not (header := header_under(separator)):
        raise SettingError(f"book: {path} has no column called name")
    try:
        # Strictly, because a quote that is never closed would swallow the rows after it.
        lines = split_lines(text, separator, strict=True)
        below = itertools.dropwhile(lambda line: line != header, lines)
        rows = list(itertools.islice((line for line in below if line != header), MOST_ROWS + 1))
    except csv.Error as error:
        raise SettingError(f"book: check the quotes in {path}: {error}") from error
    if not rows:
        raise SettingError(f"book: {path} has no trades")
    if len(rows) > MOST_ROWS:
        raise SettingError(f"book: {path} has more rows than the limit of {MOST_ROWS:,}")
    _require_unique(header, "column")
    return separator, [c.lower() if c.lower() in _OWN else c for c in header], rows


def _require_unique(texts: list[str], what: str) -> None:
    """Whatever their case, which some file systems ignore."""
    counts = Counter(text.casefold() for text in texts if text)
    if repeated := [text for text in texts if counts[text.casefold()] > 1]:
        raise SettingError(f"book: the {what} {repeated[0]!r} is repeated")


def _readings(cell: str) -> dict[str, str]:
    return readings(cell) if is_number(cell) and not is_date(cell) else {}


@dataclass(frozen=True)
class _Marks:
    """The decimal marks of a file.

    Attributes:
        allowed: by `book_decimal`.
        shown: by cells that fit one mark alone.
    """

    allowed: list[str]
    shown: set[str]
    separator: str

    def plain(self, column: str, cell: str) -> str:
        """A number in Python's notation, and any other value as it is."""
        if cell.startswith("#"):  # As YAML, a spreadsheet's #N/A would be a comment, and so null.
            raise SettingError(f"{column}: cannot read {cell!r}")
        if not (every := _readings(cell)):
            return cell
        fits = {mark: text for mark, text in every.items() if mark in self.allowed}
        if len(set(fits.values())) == 1:
            return fits.popitem()[1]
        if not fits:
            raise SettingError(f"{column}: {cell} does not fit book_decimal {self.allowed[0]}")
        # A point is never taken for thousands unasked: one mistyped row would scale other rows.
        if "," not in cell and (self.separator == "," or "comma" not in self.shown):
            return fits["point"]
        if "," in cell and len(self.shown) == 1:
            return fits[min(self.shown)]
        raise SettingError(
            f"{column}: the mark in {cell} may be for decimals or thousands; set book_decimal to "
            "comma or point"
        )
