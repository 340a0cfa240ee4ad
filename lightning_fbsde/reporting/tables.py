"""Results as columns, and as CSV files."""

import csv
import datetime as dt
import io
import re
from typing import Any

import numpy as np

from lightning_fbsde.io import files
from lightning_fbsde.problems.problem import Problem

# Where a spreadsheet would start a formula, also if it splits cells at other marks than commas.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+\-@])')


def by_value(name: str, series: Any) -> dict[str, np.ndarray]:
    """(n, V) -> one column for each value, numbered after the first."""
    return {f"{name}_{i}" if i else name: column for i, column in enumerate(np.asarray(series).T)}


def write_table(path: files.Location, columns: dict[str, Any]) -> None:
    text = io.StringIO()
    rows = (map(_cell, row) for row in zip(*columns.values(), strict=True))
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    files.write(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, float | np.floating):
        return f"{value:.8g}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"[{', '.join(str(_cell(item)) for item in value)}]"
    return _FORMULA.sub("\\1'", value) if isinstance(value, str) else value


def profile_columns(profile: dict[str, Any]) -> dict[str, Any]:
    """From series by date, such as `Estimate.exposure`."""
    columns: dict[str, Any] = {}
    for name, series in profile.items():
        columns |= by_value(name, np.atleast_2d(series).T)
    return columns


def cash_flow_columns(flows: dict[str, Any], problem: Problem) -> dict[str, Any]:
    """From `Estimate.cash_flows`, with dates if the problem has a today."""
    calendar = problem.calendar
    if calendar.today is None:
        return profile_columns(flows)
    # Under 30/360 two dates can share a time, so the contract's own come first.
    own = [day for schedule in problem.schedules for day in schedule.placed] + [calendar.last_day]
    named = {round(calendar.until(day), 6): day for day in own if isinstance(day, dt.date)}
    days = [named.get(round(t, 6)) or calendar.nearest_day(t) for t in flows["t"]]
    return {"date": days, **profile_columns(flows)}
