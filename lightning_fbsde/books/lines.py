"""The lines of book.csv."""

from typing import Any

import numpy as np

from lightning_fbsde.estimation.evaluation import GREEKS
from lightning_fbsde.estimation.summary import with_error
from lightning_fbsde.reporting.results import Result

Line = dict[str, Any]
_GREEK_COLUMNS = [column for name in GREEKS for column in (name, f"{name}_stderr")]


def priced(name: str, result: Result, notices: list[str]) -> Line:
    """notices: what was said of the settings, beside the result's own warnings."""
    low, high = np.transpose(result["ci95"]).tolist()
    line = {"name": name, "ci95_low": low, "ci95_high": high}
    line |= {key: result[key] for key in ("y0", "stderr", "trusted")}
    for greek, each in (result["greeks"] or {}).items():
        for column, value in ((greek, each["value"]), (f"{greek}_stderr", each["stderr"])):
            line[column] = np.squeeze(np.array(value, dtype=object)).tolist()
    return line | {"warnings": " | ".join(dict.fromkeys([*notices, *result["warnings"]])) or None}


def failed(name: str, error: str) -> Line:
    return {"name": name, "trusted": False, "error": " ".join(error.split())}


def in_columns(lines: list[Line], remarks: list[dict[str, Any]]) -> list[Line]:
    """All with the same keys, in order. A Greek has columns if any trade asked for it.

    remarks: each trade's cells that are carried through, such as its quantity.
    """
    greeks = [column for column in _GREEK_COLUMNS if any(column in line for line in lines)]
    keys = ["name", "y0", "stderr", "ci95_low", "ci95_high", "trusted", *greeks]
    carried = {column: None for each in remarks for column in each}
    return [
        {key: line.get(key) for key in (*keys, "warnings", "error")} | carried | own
        for line, own in zip(lines, remarks, strict=True)
    ]


def book_summary(lines: list[Line], reused: int = 0) -> str:
    errors = sum(bool(line["error"]) for line in lines)
    doubted = sum(not line["trusted"] for line in lines) - errors
    parts = [f"{len(lines) - errors:,} of {len(lines):,} priced"]
    parts += [f"{reused:,} reused from an earlier run"] * bool(reused)
    parts += [f"{doubted:,} NOT TRUSTED"] * bool(doubted) + [f"{errors:,} FAILED"] * bool(errors)
    return ", ".join(parts)


def total_summary(line: Line) -> str:
    """From one of totals.csv."""
    parts = [f"{line['netting_set']}: {with_error(line['y0'], line['stderr'])}"]
    for key in (key for key in ("cva", "dva") if line.get(key) is not None):
        parts.append(f"{key} {with_error(line[key], line[f'{key}_stderr'])}")
    flag = "NOT TRUSTED" if line["complete"] else "INCOMPLETE"
    return ", ".join(parts + [flag] * (not line["trusted"]))
