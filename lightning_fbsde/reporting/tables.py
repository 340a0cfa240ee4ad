"""Results as columns, and as CSV files."""

import csv
import io
import re
from typing import Any

import numpy as np

from lightning_fbsde.io import files
from lightning_fbsde.risk.dated_states import DatedStates
from lightning_fbsde.risk.history import Hedging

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


def exposure_columns(profile: dict[str, Any]) -> dict[str, Any]:
    """From `Estimate.exposure`."""
    columns: dict[str, Any] = {}
    for name, series in profile.items():
        columns |= by_value(name, np.atleast_2d(series).T)
    return columns


def history_columns(rows: DatedStates, along: Hedging) -> dict[str, Any]:
    """From a history, and `hedge_along` of it."""
    # A prefix keeps a spreadsheet from taking a column's name for a formula.
    columns: dict[str, Any] = {"date": rows.dates, "t": rows.t}
    columns |= {f"price_{n}": column for n, column in zip(rows.names, rows.states.T, strict=True)}
    columns |= by_value("value", along.value.cpu()) | by_value("stderr", along.stderr.cpu())
    for name, column in zip(rows.names, along.holdings.unbind(2), strict=False):
        columns |= by_value(f"holding_{name}", column.cpu())
    columns |= by_value("exercise", along.exercise.int().cpu())
    return columns | by_value("pnl", along.pnl.cpu())
