"""A price history, placed on a problem's calendar."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_fbsde.dates.calendar import SAME_TIME, parse_time
from lightning_fbsde.io.prices import PriceHistory, read_history
from lightning_fbsde.io.tables import Reading
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, notice


class DatedStates(NamedTuple):
    """n rows from today to at most the maturity: t (n,) in years, and states (n, len(names))."""

    dates: list[dt.date]
    t: np.ndarray
    names: list[str]
    states: np.ndarray
    reading: Reading = Reading()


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


def dated_states(given: PriceHistory, problem: Problem) -> DatedStates:
    """The first row is today, unless the problem says when that is."""
    start, today = np.array(problem.start_state), problem.today or given.dates[0]
    said: list[str] = []
    calendar = replace(problem.calendar, today=today)
    t = np.array([calendar.until(day) if day >= today else -1 for day in given.dates])
    kept = (t >= 0) & (t <= problem.maturity * (1 + SAME_TIME))
    if not kept.any():
        raise SettingError(f"history has no row between problem.today, {today}, and the maturity")
    if not kept.all():
        said.append(
            f"history: {(~kept).sum()} row(s) before today or after the maturity are left out"
        )
    if (repeated := kept & (np.diff(t, prepend=-1) == 0)).any():
        said.append(
            f"history: {repeated.sum()} row(s) are left out, since problem.day_count gives them "
            "the time of the row before"
        )
        kept &= ~repeated
    dates = [day for day, keep in zip(given.dates, kept, strict=True) if keep]
    t, states = t[kept].clip(max=problem.maturity), given.prices[kept]
    if not problem.process.coordinates(torch.from_numpy(states)).isfinite().all():
        raise SettingError("history holds a price that is not positive")
    if t[0] > 0:
        said.append(f"history has no row for {today}, so it starts from the problem's own spot")
        dates, t, states = [today, *dates], np.append(0, t), np.vstack([start, states])
    elif not np.allclose(states[0], start, rtol=0.005):
        said.append(
            f"history starts at {states[0].tolist()}, but the problem at {start.tolist()}: check "
            "problem.process.spot, and history_columns"
        )
    for text in said:
        notice(text)
    reading = given.reading._replace(warnings=(*given.reading.warnings, *said))
    return DatedStates(dates, t, given.names, states, reading)
