"""What a run prints."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from lightning_fbsde.estimation.estimate import with_error, with_interval
from lightning_fbsde.problems.shifts import in_brief
from lightning_fbsde.reporting.results import Result


def summary(result: Result) -> str:
    """A few lines for the terminal."""
    rows = {
        "y0": with_interval(result["y0"], result["ci95"])
        + f" (95%; standard error {_numbers(result['stderr'])})",
        "95% interval": _intervals(result["ci95"]),
    }
    if not result["trusted"]:
        rows["95% interval"] += " NOT TRUSTED: see the warnings below"
    if result["lower"] is not None:
        labels = ("lower bound", "upper bound")
        labels = labels if result["bounds_hold"] else ("lower estimate", "upper estimate")
        for label, key in zip(labels, ("lower", "upper"), strict=True):
            rows[label] = with_error(**result[key])
        dual = labels[result["contract"]["exercised_by"] == "holder"]
        rows[dual] += f" ({result['dual_bound'].replace('_', '-')})"
    if result["reference"] is not None:
        rows["reference"] = f"{result['reference']:.6g} ({result['reference_source']})"
    if result["relative_error"] is not None:
        rows["reference"] += f", error {result['relative_error']:.3%}"
    if np.any(result["bias"]):
        rows["bias"] = _numbers(result["bias"]) + ", in the interval"
        if result["refinement"] > 1:
            rows["bias"] += f"; the steps were refined {result['refinement']} times"
    if fits := result.get("calibration"):
        rms, worst = (100 * max(fit[key] for fit in fits) for key in ("rms", "worst"))
        rows["calibration"] = (
            f"{rms:.2g} points of volatility from the quotes; at worst {worst:.2g}"
        )
    if bound := result["driver_bound"]:
        rows[f"{bound['side']} bound"] = with_error(bound["value"], bound["stderr"])
    if result["delta"] is not None:
        delta = np.ravel(result["delta"])
        rows["delta"] = ", ".join(f"{x:.4g}" for x in delta[:5]) + ", ..." * (len(delta) > 5)
    for name, greek in (result["greeks"] or {}).items():
        if greek["value"] is not None:
            value, error = np.ravel(greek["value"]), np.ravel(greek["stderr"])
            text = with_error(value[:3].tolist(), error[:3].tolist()) + ", ..." * (len(value) > 3)
            rows[f"greek {name}"] = text
    for number, each in enumerate(result["scenarios"] or [], 1):
        changes = ", ".join(f"{key} {value}" for key, value in in_brief(each["changes"]).items())
        rows[f"scenario {number}"] = f"{with_interval(each['y0'], each['ci95'])} at {changes}"
        rows[f"scenario {number}"] += "" if each["trusted"] else ", NOT TRUSTED"
    reason = {
        "tolerance": "enough for the standard error asked for",
        "max_paths": "evaluation.max_paths reached first",
    }
    rows["paths"] = f"{result['paths']:,} ({reason[result['stopped_by']]})"
    rows["time"] = "{train:.0f} s training, {evaluate:.0f} s evaluating".format(**result["seconds"])
    if "runs" in result:
        rows["runs"] = f"{len(result['runs'])}; the errors are from their spread"
    return lines(rows.items())


def lines(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<15}{text}" for label, text in rows)


def _intervals(ci95: Any) -> str:
    return ", ".join(f"[{low:.6g}, {high:.6g}]" for low, high in np.atleast_2d(ci95))


def _numbers(values: Any) -> str:
    return ", ".join(f"{x:.2g}" for x in np.ravel(values))
