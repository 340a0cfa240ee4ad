"""The answer: a value on fresh paths, with its error."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

NORMAL_95 = 1.959963984540054

# One number, or a list of them for a vector Y.
Values = float | list[float]
# A row of numbers, or a row for each value of a vector Y.
Rows = list[float] | list[list[float]]


class Column(IntEnum):
    """What is sampled on each path. Without early exercise, the first three are the same."""

    Y0 = 0
    LOWER = 1
    UPPER = 2
    PAYOFF = 3


@dataclass(frozen=True)
class Bound:
    """A mean and its standard error."""

    value: Values
    stderr: Values


@dataclass(frozen=True)
class DriverBound(Bound):
    """A one-sided bound from a convex or concave driver. `side` is lower or upper."""

    side: str


@dataclass(frozen=True)
class Estimate:
    """Y at time 0, from fresh paths and frozen weights. For a vector Y, values are lists.

    Attributes:
        y0: the estimate; with early exercise, the midpoint of `lower` and `upper`.
        stderr: its standard error.
        ci95: [low, high], widened by `bias`; with early exercise it spans both bounds.
        lower: the value of the learned exercise rule; for an issuer, the dual bound.
        upper: the dual bound; for an issuer, the value of the rule.
        bounds_hold: whether theory makes those two bounds, which needs a driver that is linear,
            convex or concave; None with no early exercise.
        z0: Z at time 0.
        z0_stderr: its standard error; None if it is the network's own Z.
        delta: the holding of each asset that `z0` implies, where that has meaning.
        paths: how many paths were used.
        stopped_by: tolerance or max_paths.
        residual_variance: the variance of one path's estimate.
        payoff_variance: the variance of the payoff at maturity, for comparison.
        trained_y0: the forward solver's parameter.
        bias: the estimated size of the error that is not sampling noise.
        trusted: false if there is reason to doubt `ci95`, and `warnings` then says why.
        refinement: how many steps the process took for each fine step, at the finest.
        driver_bound: with no early exercise, a one-sided bound if the driver is convex or concave.
        dual_bound: with early exercise, max_projection or nested.
        greeks: for each one asked for, its `value` and `stderr`; None where it has none.
        scenarios: for each, its `changes`, and its own estimate's main fields.
        exposure: `t`, and the value's `mean`, `mean_positive` and quantiles at those dates.
        greek_bias: for each Greek, the part of its `stderr` that is not sampling noise.
        calibration: for each asset, the `rms` and the `worst` distance from its quotes.
        cash_flows: the columns of cash_flows.csv, from `t` on.
    """

    y0: Values
    stderr: Values
    ci95: Rows
    lower: Bound | None
    upper: Bound | None
    bounds_hold: bool | None
    z0: Rows
    z0_stderr: Rows | None
    delta: Rows | None
    paths: int
    stopped_by: str
    residual_variance: Values
    payoff_variance: Values
    trained_y0: Values | None
    bias: Values = 0.0
    trusted: bool = True
    warnings: list[str] = field(default_factory=list)
    refinement: int = 1
    driver_bound: DriverBound | None = None
    dual_bound: str | None = None
    greeks: dict[str, dict[str, Any]] | None = None
    scenarios: list[dict[str, Any]] | None = None
    exposure: dict[str, Any] | None = None
    greek_bias: dict[str, Any] | None = None
    calibration: list[dict[str, float]] | None = None
    cash_flows: dict[str, Any] | None = None

    def __str__(self) -> str:
        return with_interval(self.y0, self.ci95)


def with_error(value: Values, stderr: Values) -> str:
    pairs = zip(np.atleast_1d(value), np.atleast_1d(stderr), strict=True)
    return ", ".join(f"{mean:.6g} +- {error:.2g}" for mean, error in pairs)


def with_interval(value: Values, ci95: Rows) -> str:
    """Each value, plus or minus enough to reach both ends of its interval."""
    reach = abs(np.atleast_2d(ci95) - np.atleast_1d(value)[:, None]).max(1)
    unit = 10 ** (np.floor(np.log10(reach.clip(1e-300))) - 1)
    return with_error(value, (np.ceil(reach / unit) * unit).tolist())
