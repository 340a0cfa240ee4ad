"""The time to an answer where the market is stepped, or the contract is otherwise slow."""

import os
from typing import Any
from unittest.mock import patch

from benchmarks.pages import table
from benchmarks.sheets import BIASED, TERM_SHEETS
from benchmarks.timing import whole_run

NAMES = (
    "Heston call, 10 years",
    "Heston up-and-out call",
    "lognormal put by Euler steps",
    "double knock-out call",
    "American put, 10 years",
)
SHEETS = {sheet.name: sheet for sheet in (*BIASED, *TERM_SHEETS) if sheet.name in NAMES}
PUT = "`amerasian_d100` as a put"


def run(name: str, seed: int) -> dict[str, Any]:
    flags = f"--seed_everything {seed}"
    if name == PUT:
        return whole_run(f"amerasian_d100 --problem.payoff.kind put {flags}")
    return whole_run(flags, problem=SHEETS[name].problem)


def row(name: str) -> list[object]:
    runs = [run(name, seed) for seed in range(3)]
    with patch.dict(os.environ, CC=""):
        plain = run(name, 0)
    intervals = [each["ci95"] for each in runs]
    held = name in SHEETS and sum(low <= SHEETS[name].value <= high for low, high in intervals)
    return [
        name,
        f"{max(each['time'] for each in runs):.1f}",
        f"{max((high - low) / (high + low) for low, high in intervals):.2%}",
        sum(each["trusted"] for each in runs),
        held if name in SHEETS else "not known",
        f"{max(each['peak'] for each in runs) / 1e9:.2f}",
        f"{plain['time'] / runs[0]['time']:.1f}",
    ]


def measure() -> str:
    header = ["problem", "seconds", "half-width", "trusted, of 3", "hold the true value", "peak GB"]
    return table([*header, "times as long with no compiler"], map(row, (*NAMES, PUT)))
