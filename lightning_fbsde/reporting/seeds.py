"""One result from those of several seeds."""

from typing import Any

import numpy as np

from lightning_fbsde.estimation.estimate import NORMAL_95
from lightning_fbsde.reporting.results import Result, with_relative_error


def mean_result(results: list[Result]) -> Result:
    """The mean over seeds. Errors come from the spread between runs, with Student's t."""
    from scipy.stats import t as student  # Slow to import, and seldom needed.

    def mean(values: list[Any]) -> Any:
        return None if values[0] is None else np.mean(values, 0).tolist()

    def stderr(values: list[Any]) -> Any:
        return (np.std(values, 0, ddof=1) / np.sqrt(len(values))).tolist()

    def column(key: str) -> list[Any]:
        return [result[key] for result in results]

    merged = dict(results[0])
    for key in ("y0", "z0", "delta", "residual_variance", "payoff_variance", "trained_y0", "bias"):
        merged[key] = mean(column(key))
    merged["stderr"], merged["z0_stderr"] = stderr(column("y0")), stderr(column("z0"))
    merged["delta_stderr"] = None if merged["delta"] is None else stderr(column("delta"))
    ends = [{"value": merged["y0"], "stderr": merged["stderr"]}] * 2
    if merged["lower"] is not None:
        pair = ([bound["value"] for bound in column(key)] for key in ("lower", "upper"))
        ends = [{"value": mean(values), "stderr": stderr(values)} for values in pair]
        merged["lower"], merged["upper"] = ends
    width = student.ppf(0.975, len(results) - 1) * np.array([end["stderr"] for end in ends])
    values = np.array([end["value"] for end in ends])
    noise = np.stack([(values - width).min(0), (values + width).max(0)], -1)
    # Seeds share their bias, so it does not shrink with their number.
    merged["ci95"] = (noise + np.mean([_widening(result) for result in results], 0)).tolist()
    merged["warnings"] = list(dict.fromkeys(text for each in column("warnings") for text in each))
    merged["trusted"], merged["refinement"] = all(column("trusted")), min(column("refinement"))
    if merged["greeks"]:
        both = {name: _mean_greek(results, name) for name in merged["greeks"]}
        merged["greeks"] = {name: greek for name, (greek, _) in both.items()}
        merged["greek_bias"] = {name: bias for name, (_, bias) in both.items()}
    if merged["scenarios"]:
        merged["scenarios"] = [
            _mean_scenario(each) for each in zip(*column("scenarios"), strict=True)
        ]
    if len(set(column("dual_bound"))) > 1:
        merged["dual_bound"] = "mixed"
    if merged["driver_bound"] is not None:
        bounds = [bound["value"] for bound in column("driver_bound")]
        merged["driver_bound"] = {
            **merged["driver_bound"],
            "value": mean(bounds),
            "stderr": stderr(bounds),
        }
    merged["paths"], merged["steps"] = sum(column("paths")), sum(column("steps"))
    merged["seconds"] = {k: sum(s[k] for s in column("seconds")) for k in merged["seconds"]}
    merged["stopped_by"] = "max_paths" if "max_paths" in column("stopped_by") else "tolerance"
    merged["runs"] = [{key: result[key] for key in ("seed", "y0", "stderr")} for result in results]
    return with_relative_error(merged)


def _mean_greek(results: list[Result], name: str) -> tuple[dict[str, Any], Any]:
    """The Greek and its bias. The seeds share that bias, so only the noise shrinks."""
    greeks = [result["greeks"][name] for result in results]
    if any(greek["value"] is None for greek in greeks):
        return {"value": None, "stderr": None}, None
    values, errors = (np.array([greek[key] for greek in greeks]) for key in ("value", "stderr"))
    biases = np.array([result["greek_bias"][name] for result in results])
    variance = np.maximum((errors**2 - biases**2).mean(0), values.var(0, ddof=1)) / len(results)
    stderr = np.hypot(variance**0.5, biases.mean(0))
    return {"value": values.mean(0).tolist(), "stderr": stderr.tolist()}, biases.mean(0).tolist()


def _mean_scenario(runs: tuple[Result, ...]) -> Result:
    """The runs are independent, so their own errors combine; the rest of the interval is shared."""
    y0, bias, ci95 = (np.mean([run[key] for run in runs], 0) for key in ("y0", "bias", "ci95"))
    errors = np.array([run["stderr"] for run in runs])
    stderr = np.linalg.norm(errors, axis=0) / len(runs)
    ci95 = ci95 + np.multiply.outer(NORMAL_95 * (errors.mean(0) - stderr), [1, -1])
    said = list(dict.fromkeys(text for run in runs for text in run["warnings"]))
    numbers = {"y0": y0, "stderr": stderr, "ci95": ci95, "bias": bias}
    return {
        **runs[0],
        **{k: v.tolist() for k, v in numbers.items()},
        "trusted": all(run["trusted"] for run in runs),
        "warnings": said,
    }


def _widening(result: Result) -> np.ndarray:
    """How far each end of `ci95` lies beyond that of the noise alone."""
    estimates = [
        {"value": result["y0"], "stderr": result["stderr"]},
        result["lower"],
        result["upper"],
    ]
    ends = [
        np.add(e["value"], s * NORMAL_95 * np.array(e["stderr"]))
        for e in estimates
        if e
        for s in (-1, 1)
    ]
    return result["ci95"] - np.stack([np.min(ends, 0), np.max(ends, 0)], -1)
