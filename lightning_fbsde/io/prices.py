"""Reading a price history as a broker or a spreadsheet exports it."""

import datetime as dt
import re
from dataclasses import dataclass

import numpy as np

from lightning_fbsde.io.dates import is_date, read_column
from lightning_fbsde.io.numbers import is_missing, is_number, read_numbers
from lightning_fbsde.io.tables import Column, Reading, find_column, mostly, read_table
from lightning_fbsde.settings import SettingError, notice

_CLOSING = ("close", "last", "price", "settle")
# A column whose header says one of these is taken for prices only if it is asked for by name.
_NO_PRICE = re.compile(
    r"%|GB[pX]|(?i:(?<![a-z])(volume|vol|change|chg|returns?|log|ln|percent|pct|pence|cents|"
    r"thousands|millions|bps?|interest)(?![a-z]))"
)
_UNREAD = Reading()


@dataclass(frozen=True)
class PriceHistory:
    """Rows in date order: `prices` is (rows, len(names))."""

    dates: list[dt.date]
    names: list[str]
    prices: np.ndarray
    reading: Reading = _UNREAD


def read_history(
    path: str,
    wanted: int,
    columns: list[str] | None = None,
    date_column: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> PriceHistory:
    """`wanted` columns of prices. The other arguments settle what the file leaves open."""
    header, rows, beside = read_table("history", path)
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

    whole = [row for row in rows if not any(is_missing(row[i]) for i in (*dated, *chosen))]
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
    warnings = []
    if holes := len(rows) - len(whole):
        ends = [n for n, i in (("first", 0), ("last", -1)) if rows[i] is not whole[i]]
        warnings.append(
            f"history: {holes} row(s) with a missing date or price are left out"
            + f", among them the {' and the '.join(ends)}" * bool(ends)
            + f". The others run from {days[0]} to {days[-1]}"
        )
    if unread := [
        line for line in beside if len(line) == len(header) and is_number(line[chosen[0]])
    ]:
        warnings.append(
            f"history: the line {','.join(unread[0])!r:.80} has no date, and is left out"
        )
    for text in warnings:
        notice(text)
    read = (
        f"{path}: dates from {header[dated[0]].name!r}, prices from "
        + ", ".join(repr(header[i].name) for i in chosen),
        f"{len(days):,} days from {days[0]} to {days[-1]}"
        + f"; left out are {holes:,} with a missing date or price" * bool(holes),
    )
    by_date = np.stack([by_day[day] for day in days])
    return PriceHistory(days, names, by_date, Reading(read, tuple(warnings)))


def _price_columns(
    header: list[Column], numeric: list[int], wanted: int, named: list[str] | None
) -> list[int]:
    if named:
        if len(named) != wanted:
            raise SettingError(
                f"history_columns names {len(named)} column(s), but the process has {wanted}"
            )
        return [find_column("history_columns", name, header) for name in named]
    plain = [i for i in numeric if not _NO_PRICE.search(header[i].name)]
    closing = [i for i in plain if any(word in header[i].name.lower() for word in _CLOSING)]
    for candidates in (plain if plain == numeric else [], closing):
        if len(candidates) == wanted:
            return candidates
    if len(numeric) == wanted:
        odd = next(header[i].name for i in numeric if i not in plain)
        raise SettingError(
            f"history: {odd!r} may not hold prices as the process has them. If it does, name the "
            "columns in history_columns"
        )
    raise SettingError(
        f"history: the process needs {wanted} column(s), one for each part of its state, and these "
        f"hold numbers: {[header[i].name for i in numeric]}. Name them, in order, in "
        "history_columns"
    )
