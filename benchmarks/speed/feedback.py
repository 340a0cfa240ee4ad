"""Problems with feedback: each as a whole command, and the deep BSDE method beside them."""

from functools import cache
from typing import Any

import lightning_fbsde as fbsde
from benchmarks.cases.feedback import BUTTERFLIES, COUPLED, SHEETS
from benchmarks.cases.sheets import Sheet
from benchmarks.pages import table
from benchmarks.speed.deep_bsde import deep_bsde
from benchmarks.speed.timing import whole_run
from benchmarks.targets import expect
from lightning_fbsde.parts.component import rebuild

WIDEST, WIDEST_BUTTERFLY, SECONDS, GIGABYTES = 0.005, 0.01, 120, 2


@cache
def _run(number: int) -> dict[str, Any]:
    return whole_run("--seed_everything 0", SHEETS[number].problem)


def _row(sheet: Sheet) -> list[str]:
    run = _run(SHEETS.index(sheet))
    (low, high), peak = run["ci95"], run["peak"] / 1e9
    width = (high - low) / 2 / sheet.value
    narrow = width <= (WIDEST_BUTTERFLY if sheet in BUTTERFLIES else WIDEST)
    expect(run["trusted"] and low <= sheet.value <= high and narrow, f"{sheet.name}: the interval")
    # As an FBSDE the regulator is only there to be compared with the deep BSDE method.
    quick = run["time"] <= SECONDS or sheet is COUPLED[-1]
    expect(quick and peak <= GIGABYTES, f"{sheet.name}: the time and memory")
    shown = f"[{low:.6g}, {high:.6g}]" + ("" if run["trusted"] else ", not trusted")
    proven = "both" if run["bounds_hold"] else "".join(run["proven"]) or "neither"
    row = [sheet.name, f"{sheet.value:.6g}", shown, f"{width:.3%}", proven]
    print(*row, run["time"], peak, flush=True)
    return [*row, f"{run['time']:.0f}", f"{peak:.2f}"]


def measure() -> str:
    header = ["problem", "true", "95% interval", "half-width", "proven", "seconds", "peak GB"]
    return table(header, map(_row, SHEETS))


def beside_deep_bsde() -> str:
    """The rival trains for as long as our whole run took."""
    rows = []
    for sheet in COUPLED:
        run = _run(SHEETS.index(sheet))
        theirs = deep_bsde(fbsde.Problem(**rebuild(sheet.problem)), run["time"])
        errors = (f"{value / sheet.value - 1:+.3%}" for value in (run["y0"], theirs))
        rows.append([sheet.name, *errors, f"{run['time']:.0f}"])
    return table(
        ["problem", "our error", "error of the deep BSDE method", "seconds for each"], rows
    )
