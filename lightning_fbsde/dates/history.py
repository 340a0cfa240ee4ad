"""A price history, from a file or from Python's objects."""

import datetime as dt
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np

from lightning_fbsde.dates.calendar import parse_time
from lightning_fbsde.io.prices import PriceHistory, read_history
from lightning_fbsde.settings import SettingError, notice


def as_history(
    given: Any,
    size: int,
    columns: list[str] | None = None,
    date_column: str | None = None,
    day_first: bool | None = None,
    decimal: str | None = None,
) -> PriceHistory:
    """From a file, a mapping by date, or a pandas object. size: the numbers for each date."""
    if isinstance(given, str | PathLike):
        return read_history(str(given), size, columns, date_column, day_first, decimal)
    if isinstance(given, Mapping):
        days, rows = list(given), list(given.values())
    elif hasattr(given, "to_numpy"):
        given = given[columns] if columns else given
        days, rows = list(given.index), given.to_numpy()
    else:
        raise SettingError(
            f"prices must be a CSV file, {{date: price}} or a pandas object, got {given!r:.60}"
        )
    times = [
        day.date() if isinstance(day, dt.datetime) else parse_time("prices", day) for day in days
    ]
    dates = [time for time in times if isinstance(time, dt.date)]
    if not dates or len(set(dates)) < len(times):
        raise SettingError("prices must be by date, with each date once")
    try:
        prices = np.array(rows, float).reshape(len(dates), size)
    except (ValueError, TypeError) as error:
        raise SettingError(f"prices must have {size} number(s) for each date") from error
    if not (known := np.isfinite(prices).all(1)).all():
        notice(f"prices: {(~known).sum()} row(s) with a missing price are left out")
    order = sorted(np.flatnonzero(known).tolist(), key=dates.__getitem__)
    if not order:
        raise SettingError("prices has no date with every price")
    names = [str(name) for name in getattr(given, "columns", range(size))]
    return PriceHistory([dates[i] for i in order], names, prices[order])
