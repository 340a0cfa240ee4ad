"""An estimate's fields, as labelled lines for people."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

import numpy as np

from lightning_fbsde.problems.shifts import in_brief

_STOPPED_BY = {
    "tolerance": "enough for the standard error asked for",
    "max_paths": "evaluation.max_paths reached first",
}


def rows_of(fields: Mapping[str, Any]) -> dict[str, str]:
    """From `Estimate.to_dict`, or from result.json, which has the same fields."""
    rows = {
        "y0": with_interval(fields["y0"], fields["ci95"])
        + f" (95%; standard error {_numbers(fields['stderr'])})",
        "95% interval": intervals(fields["ci95"])
        + (", trusted" if fields["trusted"] else " NOT TRUSTED: see the warnings below"),
    }
    if fields["lower"] is not None:
        for side in ("lower", "upper"):
            proven = fields["bounds_hold"] or side in (fields.get("proven") or ())
            rows[f"{side} {'bound' if proven else 'estimate'}"] = with_error(**fields[side])
    if fields["lower"] is not None and fields["dual_bound"]:
        rows["dual bound"] = fields["dual_bound"].replace("_", "-")
    if bound := fields["driver_bound"]:
        rows[f"{bound['side']} bound"] = with_error(bound["value"], bound["stderr"])
    if np.any(fields["bias"]):
        rows["bias"] = _numbers(fields["bias"]) + ", in the interval"
        if fields["refinement"] > 1:
            rows["bias"] += f"; the steps were refined {fields['refinement']} times"
    if fits := fields.get("calibration"):
        rms, worst = (100 * max(fit[key] for fit in fits) for key in ("rms", "worst"))
        rows["calibration"] = (
            f"{rms:.2g} points of volatility from the quotes; at worst {worst:.2g}"
        )
    if errors := fields.get("solution_error"):
        y, z = (", ".join(f"{100 * each:.2g}%" for each in np.ravel(errors[k])) for k in "yz")
        rows["along paths"] = f"Y is off by about {y}, and Z by {z}"
    rows |= _risk(fields)
    kind = " on Sobol points" * (fields.get("points") == "sobol")
    rows["paths"] = f"{fields['paths']:,}{kind} ({_STOPPED_BY[fields['stopped_by']]})"
    return rows


def _risk(fields: Mapping[str, Any]) -> dict[str, str]:
    rows = {}
    if fields["delta"] is not None:
        delta = np.ravel(fields["delta"])
        if (errors := fields.get("delta_stderr")) is not None:
            rows["delta"] = with_error(delta[:3], np.ravel(errors)[:3], digits=4)
        else:
            rows["delta"] = ", ".join(f"{x:.4g}" for x in delta[:3])
        rows["delta"] += ", ..." * (len(delta) > 3)
    for name, greek in (fields["greeks"] or {}).items():
        if greek["value"] is not None:
            rows[f"greek {name}" if len(name) < 9 else name] = _greek(name, greek)
    for number, each in enumerate(fields["scenarios"] or [], 1):
        changes = ", ".join(f"{key} {value}" for key, value in in_brief(each["changes"]).items())
        rows[f"scenario {number}"] = f"{with_interval(each['y0'], each['ci95'])} at {changes}"
        if "change" in each:
            moved = with_error(each["change"], each["change_stderr"], digits=4)
            rows[f"scenario {number}"] += f", a change of {moved}"
        rows[f"scenario {number}"] += "" if each["trusted"] else ", NOT TRUSTED"
    return rows


def _greek(name: str, greek: Mapping[str, Any]) -> str:
    """Its first entries. Of a matrix, those are pairs; of quotes, the largest."""
    value, error = np.array(greek["value"]), np.array(greek["stderr"])
    if name == "quote_vega":
        value, error = np.atleast_2d(value)[0], np.atleast_2d(error)[0]
        i = int(abs(value).argmax())
        where = f"strike {greek['strike'][i]:g} and {greek['expiry'][i]:.3g} years"
        return f"{with_error(value[i], error[i])} at {where}, the largest of {len(value)}"
    if name in ("correlation", "cross_gamma") and value.shape[-1] > 1:
        pairs = np.triu_indices(value.shape[-1], 1)
        value, error = value[..., *pairs], error[..., *pairs]
    value, error = np.ravel(value), np.ravel(error)
    return with_error(value[:3], error[:3]) + ", ..." * (len(value) > 3)


def lines(rows: Iterable[tuple[str, object]]) -> str:
    return "\n".join(f"{label:<15}{text}" for label, text in rows)


def labelled(label: str, texts: Iterable[str]) -> list[tuple[str, str]]:
    """Rows for `lines`, of which only the first has the label."""
    return [("" if i else label, text) for i, text in enumerate(texts)]


def html_table(rows: Iterable[tuple[str, str]]) -> str:
    left = 'style="text-align: left"'
    cells = (f"<tr><th {left}>{escape(k)}</th><td {left}>{escape(v)}</td></tr>" for k, v in rows)
    return f"<table>{''.join(cells)}</table>"


def with_error(value: Any, stderr: Any, digits: int = 6) -> str:
    pairs = zip(np.atleast_1d(value), np.atleast_1d(stderr), strict=True)
    return ", ".join(f"{mean:.{digits}g} +- {error:.2g}" for mean, error in pairs)


def with_interval(value: Any, ci95: Any) -> str:
    """Each value, plus or minus enough to reach both ends of its interval."""
    reach = abs(np.atleast_2d(ci95) - np.atleast_1d(value)[:, None]).max(1)
    unit = 10 ** (np.floor(np.log10(reach.clip(1e-300))) - 1)
    return with_error(value, np.ceil(reach / unit) * unit)


def intervals(pairs: Any) -> str:
    return ", ".join(f"[{low:.6g}, {high:.6g}]" for low, high in np.atleast_2d(pairs))


def _numbers(values: Any) -> str:
    return ", ".join(f"{x:.2g}" for x in np.ravel(values))
