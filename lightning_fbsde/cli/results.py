"""result.json and the closing summary."""

from collections.abc import Iterable
from dataclasses import asdict
from importlib.metadata import version
from typing import Any

import numpy as np

from lightning_fbsde.estimation.estimate import NORMAL_95, with_error
from lightning_fbsde.problems.contract import contract
from lightning_fbsde.references.lookup import reference
from lightning_fbsde.signatures.backend import load_backend
from lightning_fbsde.solvers.base import SigSolver

FORMAT = 1
Result = dict[str, Any]


def single_result(solver: SigSolver, steps: int, seconds: dict[str, float]) -> Result:
    assert solver.estimate is not None
    known = reference(solver.problem, solver.grid)
    device = solver.trainer.strategy.root_device.type
    return _with_error(
        {
            "format": FORMAT,
            **{k: v for k, v in asdict(solver.estimate).items() if k != "exposure"},
            "contract": contract(solver.problem),
            "reference": known and known.value,
            "reference_source": known and known.source,
            "steps": steps,
            "seconds": seconds,
            "seed": solver.data.seed,
            "world_size": solver.trainer.world_size,
            "signature_backend": load_backend(solver.data.sampler.signature.backend, device).NAME,
            "versions": {n: version(n) for n in ("lightning-fbsde", "torch", "pytorch-lightning")},
        }
    )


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
    ends = [{"value": merged["y0"], "stderr": merged["stderr"]}] * 2
    if merged["lower"] is not None:
        both = ([bound["value"] for bound in column(key)] for key in ("lower", "upper"))
        ends = [{"value": mean(values), "stderr": stderr(values)} for values in both]
        merged["lower"], merged["upper"] = ends
    width = student.ppf(0.975, len(results) - 1) * np.array([end["stderr"] for end in ends])
    values = np.array([end["value"] for end in ends])
    noise = np.stack([(values - width).min(0), (values + width).max(0)], -1)
    # Seeds share their bias, so it does not shrink with their number.
    merged["ci95"] = (noise + np.mean([_widening(result) for result in results], 0)).tolist()
    merged["warnings"] = list(dict.fromkeys(text for each in column("warnings") for text in each))
    merged["trusted"], merged["refinement"] = all(column("trusted")), min(column("refinement"))
    for name, greek in (merged["greeks"] or {}).items():
        if greek["value"] is not None:
            each = [greeks[name] for greeks in column("greeks")]
            # The stated errors include what the seeds share, which their spread cannot show.
            shared = np.mean([g["stderr"] for g in each], 0) / np.sqrt(len(each))
            error = np.maximum(stderr([g["value"] for g in each]), shared).tolist()
            merged["greeks"] = {
                **merged["greeks"],
                name: {"value": mean([g["value"] for g in each]), "stderr": error},
            }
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
    return _with_error(merged)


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
        "trusted": not said,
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


def summary(result: Result) -> str:
    """A few lines for the terminal."""
    rows = {
        "y0": with_error(result["y0"], result["stderr"]),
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
        rows["bias"] = ", ".join(f"{x:.2g}" for x in np.ravel(result["bias"])) + ", in the interval"
        if result["refinement"] > 1:
            rows["bias"] += f"; the steps were refined {result['refinement']} times"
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
        changes = ", ".join(f"{key} {value}" for key, value in each["changes"].items())
        rows[f"scenario {number}"] = f"{with_error(each['y0'], each['stderr'])} at {changes}"
        if each["bias"] or result["lower"]:
            rows[f"scenario {number}"] += f", within {_intervals(each['ci95'])}"
    reason = {"tolerance": "tolerance met", "max_paths": "evaluation.max_paths reached first"}
    rows["paths"] = f"{result['paths']:,} ({reason[result['stopped_by']]})"
    rows["time"] = "{train:.0f} s training, {evaluate:.0f} s evaluating".format(**result["seconds"])
    if "runs" in result:
        rows["runs"] = f"{len(result['runs'])}; the errors are from their spread"
    return lines(rows.items())


def lines(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<15}{text}" for label, text in rows)


def _intervals(ci95: Any) -> str:
    return ", ".join(f"[{low:.6g}, {high:.6g}]" for low, high in np.atleast_2d(ci95))


def _with_error(result: Result) -> Result:
    known = result["reference"]
    return {**result, "relative_error": abs(result["y0"] / known - 1) if known else None}
