"""The answer: a value on fresh paths, with its error."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from enum import IntEnum
from typing import Any

import numpy as np

from lightning_fbsde.estimation.moments import NORMAL_95
from lightning_fbsde.estimation.pooling import pooled_fields
from lightning_fbsde.estimation.summary import html_table, intervals, lines, rows_of, with_interval
from lightning_fbsde.settings import count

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


@dataclass(frozen=True, repr=False)
class Estimate:
    """Y at time 0, from fresh paths and frozen weights. For a vector Y, values are lists.

    Attributes:
        y0: the estimate; with early exercise or a control, the midpoint of `lower` and `upper`.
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
        residual_variance: the variance of one path's estimate, with the hedge.
        payoff_variance: the variance of the payoff at maturity, for comparison.
        trained_y0: the forward solver's parameter; under `model.paper`, what the algorithm returns.
        bias: the estimated size of the error that is not sampling noise.
        trusted: false if there is reason to doubt `ci95`, and `warnings` then says why.
        warnings: sentences on anything that is in doubt.
        refinement: how many steps the process took for each fine step, at the finest.
        driver_bound: with no early exercise, a one-sided bound if the driver is convex or concave.
        dual_bound: with early exercise, max_projection or nested; for a convex control, pathwise.
        greeks: for each one asked for, its `value` and `stderr`; None where it has none.
            quote_vega also has each entry's `asset`, `expiry` and `strike`.
        scenarios: for each, its `changes`, its own estimate's main fields, and the `change` of the
            price with its error.
        exposure: `t`, and the value's `mean`, `mean_positive` and quantiles at those dates.
        greek_bias: for each Greek, the part of its `stderr` that is not sampling noise.
        calibration: for each asset, the `rms` and the `worst` distance from its quotes.
        cash_flows: the columns of cash_flows.csv, from `t` on.
        delta_stderr: the standard error of `delta`; None if it is the network's own.
        solution_error: with `path_values`, the relative root mean square errors of the networks'
            `y` and `z` along paths.
        proven: for a problem with feedback, which of lower and upper are bounds by theory. With a
            control, the policy's side always is. The others are estimates.
        points: random or sobol. With Sobol points, the errors come from independent scrambles.
        hedged: whether the hedge served as a control variate on the price's paths.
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
    delta_stderr: Rows | None = None
    solution_error: dict[str, Values] | None = None
    proven: list[str] | None = None
    points: str = "random"
    hedged: bool = True

    @staticmethod
    def pooled(runs: "Sequence[Estimate]") -> "Estimate":
        """The mean of two or more runs of one problem, with different seeds.

        Its errors come from their spread, with Student's t. The runs share their bias, so that does
        not shrink. It is trusted only if every run is.
        """
        from scipy.stats import t as student  # Slow to import, and seldom needed.

        count("the runs of a pooled estimate", len(runs), low=2)
        mean = replace(runs[0], **pooled_fields(runs))
        bias = np.mean([run.ci95 - run._noise_interval(NORMAL_95) for run in runs], 0)
        interval = mean._noise_interval(student.ppf(0.975, len(runs) - 1)) + bias
        return replace(mean, ci95=interval.tolist())

    def _noise_interval(self, errors: float) -> np.ndarray:
        """(..., 2) from that many standard errors below every estimate, to as many above."""
        estimates = filter(None, (Bound(self.y0, self.stderr), self.lower, self.upper))
        ends = [
            np.add(e.value, np.multiply(s, e.stderr)) for e in estimates for s in (-errors, errors)
        ]
        return np.stack([np.min(ends, 0), np.max(ends, 0)], -1)

    def to_dict(self) -> dict[str, Any]:
        """Every field, in plain numbers, lists and dicts, under its name in result.json."""
        return asdict(self)

    def summary(self) -> str:
        """The lines that the command prints: the interval, any bounds, Greeks and warnings."""
        return lines(self._rows())

    def __str__(self) -> str:
        return with_interval(self.y0, self.ci95) + ("" if self.trusted else " (not trusted)")

    def __repr__(self) -> str:
        parts = [with_interval(self.y0, self.ci95), f"ci95={intervals(self.ci95)}"]
        if self.lower and self.upper:
            parts.append(f"bounds={intervals(np.stack([self.lower.value, self.upper.value], -1))}")
        return f"Estimate({', '.join(parts)}, trusted={self.trusted})"

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str]]:
        return [*rows_of(self.to_dict()).items(), *(("warning", text) for text in self.warnings)]
