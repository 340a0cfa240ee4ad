"""The fields of one estimate, from those of independent runs. See `Estimate.pooled`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lightning_fbsde.estimation.moments import NORMAL_95

_MEANS = ("y0", "z0", "delta", "residual_variance", "payoff_variance", "trained_y0", "bias")
_ERRORS = {"stderr": "y0", "z0_stderr": "z0", "delta_stderr": "delta"}


def pooled_fields(runs: Sequence[Any]) -> dict[str, Any]:
    """Those that differ from the first run's, but for the interval."""

    def column(name: str) -> list[Any]:
        return [getattr(run, name) for run in runs]

    fields = {name: _mean(column(name)) for name in _MEANS}
    fields |= {name: _stderr(column(of)) for name, of in _ERRORS.items()}
    for name in ("lower", "upper", "driver_bound"):
        bounds = column(name)
        values = [bound and bound.value for bound in bounds]
        pooled = all(bounds) and replace(bounds[0], value=_mean(values), stderr=_stderr(values))
        fields[name] = pooled or None
    if runs[0].greeks:
        both = {name: _greek(runs, name) for name in runs[0].greeks}
        fields["greeks"] = {name: greek for name, (greek, _) in both.items()}
        fields["greek_bias"] = {name: bias for name, (_, bias) in both.items()}
    if all(errors := column("solution_error")):
        fields["solution_error"] = {key: _mean([each[key] for each in errors]) for key in "yz"}
    if runs[0].proven is not None:
        fields["proven"] = [s for s in runs[0].proven if all(s in run.proven for run in runs)]
    if runs[0].scenarios:
        fields["scenarios"] = list(map(_scenario, zip(*column("scenarios"), strict=True)))
    for name in ("dual_bound", "points"):
        fields[name] = column(name)[0] if len(set(column(name))) == 1 else "mixed"
    return fields | {
        "hedged": all(column("hedged")),
        "warnings": _each_once(column("warnings")),
        "trusted": all(column("trusted")),
        "bounds_hold": runs[0].bounds_hold and all(column("bounds_hold")),
        "refinement": min(column("refinement")),
        "paths": sum(column("paths")),
        "stopped_by": "max_paths" if "max_paths" in column("stopped_by") else "tolerance",
    }


def _mean(values: list[Any]) -> Any:
    return None if values[0] is None else np.mean(values, 0).tolist()


def _stderr(values: list[Any]) -> Any:
    return None if values[0] is None else (np.std(values, 0, ddof=1) / len(values) ** 0.5).tolist()


def _each_once(lists: Sequence[list[str]]) -> list[str]:
    return list(dict.fromkeys(text for each in lists for text in each))


def _greek(runs: Sequence[Any], name: str) -> tuple[dict[str, Any], Any]:
    """The Greek and its bias. The runs share that bias, so only the noise shrinks."""
    greeks = [run.greeks[name] for run in runs]
    if any(greek["value"] is None for greek in greeks):
        return {"value": None, "stderr": None}, None
    values, errors = (np.array([greek[key] for greek in greeks]) for key in ("value", "stderr"))
    biases = np.array([run.greek_bias[name] for run in runs])
    variance = np.maximum((errors**2 - biases**2).mean(0), values.var(0, ddof=1)) / len(runs)
    stderr = np.hypot(variance**0.5, biases.mean(0))
    pooled = {"value": values.mean(0).tolist(), "stderr": stderr.tolist()}
    return greeks[0] | pooled, biases.mean(0).tolist()


def _scenario(runs: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    """The runs are independent, so their own errors combine; the rest of the interval is shared."""
    y0, bias, ci95 = (np.mean([run[key] for run in runs], 0) for key in ("y0", "bias", "ci95"))
    errors = np.array([run["stderr"] for run in runs])
    stderr = np.linalg.norm(errors, axis=0) / len(runs)
    ci95 = ci95 + np.multiply.outer(NORMAL_95 * (errors.mean(0) - stderr), [1, -1])
    numbers = {"y0": y0, "stderr": stderr, "ci95": ci95, "bias": bias}
    if "change" in runs[0]:
        keys = ("change", "change_stderr", "change_bias")
        change, errors, biases = (np.array([run[key] for run in runs]) for key in keys)
        noise = ((errors**2 - biases**2).clip(0).mean(0) / len(runs)) ** 0.5
        pooled = (change.mean(0), np.hypot(noise, biases.mean(0)), biases.mean(0))
        numbers |= dict(zip(keys, pooled, strict=True))
    return {
        **runs[0],
        **{k: v.tolist() for k, v in numbers.items()},
        "trusted": all(run["trusted"] for run in runs),
        "warnings": _each_once([run["warnings"] for run in runs]),
    }
