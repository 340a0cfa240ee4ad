"""Figures. Each function returns a matplotlib `Figure`, which `save_figure` writes."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lightning_fbsde.estimation.estimate import Estimate, with_error
from lightning_fbsde.io import files
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.smile.calibration import Calibration
from lightning_fbsde.references.known_values import Reference

_MOST_LINES, _MOST_PANELS = 8, 6


def convergence_figure(
    series: Mapping[str, list[list[float]]],
    estimate: Estimate,
    problem: Problem,
    known: Reference | None = None,
) -> Any:
    """Y_0 by iteration, from the `series` of `Y0Trajectory`, beside the final interval."""
    figure = _figure(figsize=(8, 4))
    # Fixed margins: a layout engine would draw everything twice.
    axes = figure.add_axes((0.11, 0.12, 0.87, 0.8))
    names = {"_upper": "upper, ", "_lower": "lower, "} if estimate.lower else {"": ""}
    shown = []
    for (suffix, label), colour in zip(names.items(), ("C0", "C1"), strict=False):
        for source, legend, alpha, width in (
            ("train", "training", 0.35, 0.7),
            ("validation", "validation paths", 1.0, 1.5),
        ):
            if points := series.get(source + suffix):
                steps, values = np.array(points).T
                axes.plot(steps, values, colour, alpha=alpha, lw=width, label=label + legend)
                shown += list(values[len(values) // 10 :])
    low, high = np.atleast_2d(estimate.ci95)[0]
    axes.axhspan(low, high, color="C2", alpha=0.4, label="final 95% interval")
    shown += [low, high]
    if known:
        axes.axhline(known.value, color="k", ls="--", lw=1, label=f"reference {known.value:.6g}")
        shown.append(known.value)
    # The first iterations are far off, and would flatten the rest.
    if margin := 0.5 * (max(shown) - min(shown)):
        axes.set_ylim(min(shown) - margin, max(shown) + margin)
    title = f"{type(problem.payoff).__name__} under {type(problem.process).__name__}"
    title += ", first value" if np.ndim(estimate.y0) else f": {estimate}".replace("+-", "±")
    axes.set(xlabel="iteration", ylabel="$Y_0$", title=title)
    axes.ticklabel_format(axis="y", useOffset=False)
    axes.legend(loc="upper right", fontsize="small", ncols=2)
    return figure


def exposure_figure(columns: Mapping[str, Any]) -> Any:
    """From the columns of exposure.csv."""
    figure = _figure(figsize=(8, 4), layout="constrained")
    axes, t = figure.subplots(), columns["t"]
    axes.fill_between(
        t, columns["quantile_2.5"], columns["quantile_97.5"], alpha=0.25, label="2.5% to 97.5%"
    )
    axes.plot(t, columns["mean"], label="mean")
    axes.plot(t, columns["mean_positive"], "--", label="mean positive part")
    axes.set(xlabel="years", ylabel="value", title="Exposure")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def cash_flow_figure(columns: Mapping[str, Any]) -> Any:
    """From the columns of cash_flows.csv."""
    figure, t = _figure(figsize=(8, 5), layout="constrained"), np.array(columns["t"])
    money, chance = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    width = min(0.7 * np.diff(t).min(initial=t[-1] or 1), t[-1] / 25 or 0.04)
    width = max(width, t[-1] / 400)
    money.bar(t, columns["payment"], width, alpha=0.4, label="mean payment")
    money.plot(t, columns["present_value"], "C0.", label="present value")
    money.axhline(0, color="k", lw=0.5)
    total = with_error(*(columns[f"present_value_so_far{end}"][-1] for end in ("", "_stderr")))
    title = f"Expected cash flows. Their present values sum to {total}".replace("+-", "±")
    money.set(ylabel="amount", title=title)
    money.legend(frameon=False)
    chance.bar(t, columns["end_chance"], width, color="C1")
    chance.set(xlabel="years", ylabel="chance of ending", xlim=(-width, t[-1] + width))
    return figure


def history_figure(columns: Mapping[str, Any]) -> Any:
    """From the columns of history.csv."""
    figure = _figure(figsize=(8, 7), layout="constrained")
    panels = {"price": "price", "value": "value", "holding": "holding"}
    panels["pnl"] = "hedged profit and loss"
    days, signalled = np.array(columns["date"]), columns["exercise"] > 0
    for axes, (prefix, label) in zip(figure.subplots(4, sharex=True), panels.items(), strict=True):
        for name in [name for name in columns if name.startswith(prefix)][:_MOST_LINES]:
            axes.plot(days, columns[name], lw=1, label=name.replace("$", r"\$"))
        if prefix == "value" and signalled.any():
            axes.plot(days[signalled], columns["value"][signalled], "k.", label="exercise")
        if len(axes.lines) > 1:
            axes.legend(fontsize="small")
        axes.set_ylabel(label)
    return figure


def smile_figure(fits: Sequence[Calibration]) -> Any:
    """Quotes as dots and the fit as lines, for the assets that are furthest from theirs."""
    shown = sorted(range(len(fits)), key=lambda i: -fits[i].distances()["rms"])[:_MOST_PANELS]
    figure = _figure(figsize=(8, 3.6 * len(shown)), layout="constrained")
    for axes, asset in zip(figure.subplots(len(shown), squeeze=False), sorted(shown), strict=True):
        _draw_smile(axes[0], fits[asset])
    return figure


def _draw_smile(axes: Any, fit: Calibration) -> None:
    from matplotlib import colormaps

    expiries, distances = np.unique(fit.expiry), fit.distances()
    every = -(-len(expiries) // 12)  # So many have a line in the legend.
    for j, colour in enumerate(colormaps["viridis"](np.linspace(0, 0.9, len(expiries)))):
        at = np.flatnonzero(fit.expiry == expiries[j])
        label = None if j % every else fit.label[at[0]]
        axes.plot(fit.strike[at], 100 * fit.fitted[at], color=colour, lw=1, label=label)
        axes.plot(fit.strike[at], 100 * fit.quoted[at], ".", color=colour, ms=4)
    title = f"{fit.name.rpartition('.')[2]} (dots) and the fit (lines): "
    title += f"{100 * distances['rms']:.2g} points apart, at worst {100 * distances['worst']:.2g}"
    axes.set(xlabel="strike", ylabel="implied volatility, %", title=title)
    axes.legend(title="expiry", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def save_figure(figure: Any, path: files.Location) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    files.write(path, picture.getvalue())


def _figure(**options: Any) -> Any:
    from matplotlib.figure import Figure  # Slow to import, and only rank 0 needs it.

    return Figure(**options)
