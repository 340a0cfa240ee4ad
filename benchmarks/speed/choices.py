"""The time and memory of contracts with choices, as their modes and dates grow."""

from typing import Any

from benchmarks.cases.choices import BASKET, SHEETS, daily, puts, script
from benchmarks.cases.sheets import vanilla
from benchmarks.pages import table
from benchmarks.speed.answers import reached
from benchmarks.speed.timing import whole_run
from benchmarks.targets import expect

ENDS = "if holder_chooses():\n    pay(max(30 - S, 0))\n    stop()"
# The problem; and the most that its gap, its seconds and its GB should be.
CASES: dict[str, tuple[dict[str, Any], float, float, float]] = {
    "Bermudan put, by `exercise_dates`": (
        {**puts(1), "payoff": vanilla("put", 30), "exercise_dates": 12},
        *(0.002, 60, 1.5),
    ),
    "the same, by `holder_chooses()`": ({**puts(1), "payoff": script((12, ENDS))}, 0.002, 60, 1.5),
    SHEETS[5].name: (SHEETS[5].problem, 0.002, 60, 1.5),
    BASKET.name: (BASKET.problem, 0.005, 60, 1.5),
    "put, 25 rights on 92 dates": (daily(25, 92), 0.01, 300, 1.5),
    "put, 50 rights on 183 dates": (daily(50, 183), 0.01, 300, 3),
    "put, 100 rights on 365 dates": (daily(100), 0.01, 300, 3),
}


def row(name: str) -> list[str]:
    sheet, *limits = CASES[name]
    runs = [whole_run(f"--seed_everything {seed}", sheet) for seed in range(3)]
    gap, took = max(map(reached, runs)), max(run["time"] for run in runs)
    peak, trusted = max(run["peak"] for run in runs) / 1e9, all(run["trusted"] for run in runs)
    within = all(x <= most for x, most in zip((gap, took, peak), limits, strict=True))
    expect(trusted and within, f"{name}: trusted, within {limits}")
    return [name, f"{gap:.3%}", f"{took:.0f}", f"{peak:.2f}"]


def measure() -> str:
    return table(["contract", "gap", "seconds", "peak GB"], map(row, CASES))
