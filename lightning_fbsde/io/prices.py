"""Reading a price history as a broker or a spreadsheet exports it."""

import datetime as dt
from dataclasses import dataclass

import numpy as np

from lightning_fbsde.io.dates import is_date, read_column
from lightning_fbsde.io.tables import (
    MISSING,
    Column,
    find_column,
    is_number,
    mostly,
    read_numbers,
    read_table,
)
from lightning_fbsde.settings import SettingError, notice

_CLOSING = ("close", "last", "price", "settle")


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
    header, rows = read_table("history", path)
    dated = [i for i in range(len(header)) if mostly(is_date, rows, i)]
    dated = dated or [i for i, column in enumerate(header) if "date" in column.name.lower()]
    if date_column is not None:
        dated = [find_column("history_date_column", date_column, header)]
    if len(dated) > 1:
        named = ", ".join(repr(header[i].name) for i in dated)
        raise SettingError(f"history: {named} all hold dates; name one in history_date_column")
    if not dated:
        raise SettingError(
            f"history: {path} has no column of dates; name it in history_date_column"
        )
    numeric = [i for i in range(len(header)) if i != dated[0] and mostly(is_number, rows, i)]
    chosen = _price_columns(header, numeric, wanted, columns)

    whole = [row for row in rows if not any(row[i].lower() in MISSING for i in (*dated, *chosen))]
    if len(whole) < len(rows):
        notice(
            f"history: {len(rows) - len(whole)} row(s) with a missing date or price are left out"
        )
    if not whole:
        raise SettingError(f"history: {path} has no row with a date and every price")
    days = read_column("history", [row[dated[0]] for row in whole], day_first, "history_day_first")
    prices = read_numbers("history", [[row[i] for i in chosen] for row in whole], decimal)
    by_day: dict[dt.date, np.ndarray] = {}
    for day, row in zip(days, prices, strict=True):
        if (by_day.setdefault(day, row) != row).any():
            raise SettingError(f"history: {day} has two rows with different prices; keep one a day")
    days = sorted(by_day)
    names = [header[i].labels[-1] for i in chosen]
    if len(set(names)) < len(names):
        names = [header[i].name for i in chosen]
    return PriceHistory(days, names, np.stack([by_day[day] for day in days]))


def _price_columns(
    header: list[Column], numeric: list[int], wanted: int, named: list[str] | None
) -> list[int]:
    if named:
        if len(named) != wanted:
            raise SettingError(
                f"history_columns names {len(named)} column(s), but the process has {wanted}"
            )
        return [find_column("history_columns", name, header) for name in named]
    closing = [i for i in numeric if any(word in header[i].name.lower() for word in _CLOSING)]
    for candidates in (numeric, closing):
        if len(candidates) == wanted:
            return candidates
    raise SettingError(
        f"history: the process needs {wanted} column(s), one for each part of its state, and these "
        f"hold numbers: {[header[i].name for i in numeric]}. Name them, in order, in "
        "history_columns"
    )
