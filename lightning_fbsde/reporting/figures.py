"""Figures. Each function returns a matplotlib `Figure`, which `save_figure` writes."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import cycle
from typing import Any

import numpy as np
from torch import Tensor

from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.estimation.summary import with_error
from lightning_fbsde.io import files
from lightning_fbsde.markets.smile.calibration import Calibration
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.references.lookup import reference
from lightning_fbsde.reporting.hedging import HedgedHistory
from lightning_fbsde.reporting.tables import profile_columns
from lightning_fbsde.risk.prediction import misses_own_paths
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import SettingError, count

_MOST_LINES, _MOST_PANELS = 8, 6
# For `value_figure`: the paths, and the most prices that they may hold.
_PATHS, _MOST_PRICES = 2000, 2**22


def convergence_figure(solver: Any, trajectory: Any = None) -> Any:
    """Y at time 0 by training step, beside the final interval and any known value.

    Args:
        solver: one that has an `estimate`.
        trajectory: the `Y0Trajectory` that followed it; by default, that of its trainer.
    """
    callbacks = getattr(solver._trainer, "callbacks", [])
    trajectory = trajectory or next((c for c in callbacks if hasattr(c, "series")), None)
    if trajectory is None or solver.estimate is None:
        raise SettingError(
            "convergence_figure needs a solver that was trained with a Y0Trajectory, and tested"
        )
    series, estimate, problem = trajectory.series, solver.estimate, solver.problem
    known = reference(problem, solver.grid)
    figure = blank_figure(figsize=(8, 4))
    # Fixed margins: a layout engine would draw everything twice.
    axes = figure.add_axes((0.11, 0.12, 0.87, 0.8))
    names = {"_upper": "upper, ", "_lower": "lower, "} if problem.exercise.early else {"": ""}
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


def value_figure(solver: Any, asset: int = 0, mode: Mapping[str, float] | None = None) -> Any:
    """The value and the holding against an asset's price at three dates, and what to choose.

    Each dot is the networks' output on one simulated path. So the dots form a curve where the value
    depends on that price alone, and a cloud where the past or other assets matter too. With a
    `problem.region`, the paths start all over it, and today is shown as well.

    Args:
        solver: a trained one. Train it with `path_values` for the most accurate figure.
        asset: whose price and holding to show. Of a vector Y, the first value is shown.
        mode: for a script with choices, that in which it comes to each date; by default today's.
    """
    grid, right, region = solver.grid, solver.problem.exercise, solver.problem.region
    count("asset", asset, 0, len(solver.problem.start_prices) - 1)
    state = len(solver.problem.start_state)
    size = max(min(_PATHS, _MOST_PRICES // (grid.fine_steps * state)), 100)
    x = solver.simulate(size) if solver.problem.has_feedback else _seen_paths(solver.source, size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "a history leaves")  # These are the paths that it saw.
        along = solver.predict(x, {} if mode is None and right.modes else mode)
    price, t = x[:, :: grid.substeps, asset].cpu().numpy(), grid.step_dates
    low, high = (-np.inf, np.inf) if region is None else (region.low[asset], region.high[asset])
    shown, panels = (low == high) | (low <= price) & (price <= high), {"value": along.y}
    if along.holdings is not None:
        panels["holding"] = along.holdings[..., asset]
    early = right.early
    figure = blank_figure(figsize=(3.8 * (len(panels) + early), 3.4), layout="constrained")
    row = figure.subplots(1, len(panels) + early, squeeze=False)[0]
    shares = (0.25, 0.6, 0.9) if region is None else (0, 0.25, 0.6, 0.9)
    steps = sorted({min(round(share * grid.steps), grid.steps - 1) for share in shares})
    called = "price" if solver.problem.process.assets else "state"
    for axes, (name, series) in zip(row, panels.items(), strict=False):
        first = series.reshape(size, len(t), -1)[..., 0].cpu().numpy()
        for n in reversed(steps):
            axes.plot(
                price[shown[:, n], n], first[shown[:, n], n], ".", ms=2, label=f"t = {t[n]:.3g}"
            )
        axes.set(xlabel=called, ylabel=name)
    row[0].legend(markerscale=4, frameon=False)
    if early:
        dates = right.steps(grid)
        signals = {
            name: taken.reshape(size, len(t), -1)[..., 0].cpu().numpy()
            for name, taken in (along.choices or {"exercise": along.exercise}).items()
        }
        if along.choices:  # Today and the maturity can have them too.
            dates = sorted({*dates, *np.flatnonzero(np.any([*signals.values()], (0, 1))).tolist()})
        signals = {name: taken[:, dates] for name, taken in signals.items()}
        _draw_choices(row[-1], price[:, dates], t[dates], signals)
        row[-1].set(xlabel=called, ylabel="years")
    if right.modes and right.modes.names:
        given = right.modes.described(right.modes.number(mode or {}))
        figure.suptitle(", ".join(f"{name} = {value:g}" for name, value in given.items()))
    return figure


def _seen_paths(source: Source, size: int) -> Tensor:
    """(B, F+1, state) from all that training covered."""
    sampler = source.sampler.on(source.like)
    if not misses_own_paths(sampler):
        sampler = replace(sampler, drift=None, covers=True)
    return sampler.simulate(sampler.noise(size, source.seeds(Purpose.PILOT, 3)[0], source.like)).x


def _draw_choices(axes: Any, price: np.ndarray, t: np.ndarray, taken: dict[str, Any]) -> None:
    """price, and each of those that are taken: (B, n) on the dates t."""
    when, idle = np.broadcast_to(t, price.shape), ~np.any([*taken.values()], 0)
    axes.plot(price[idle], when[idle], ".", c="0.8", ms=2, label="hold")
    for i, (name, where) in enumerate(taken.items(), 3):
        axes.plot(price[where], when[where], ".", c=f"C{i}", ms=2, label=name)
    axes.legend(markerscale=4, frameon=False, loc="lower right")


def exposure_figure(estimate: Estimate) -> Any:
    """The mean and the quantiles of the value by date. It needs `evaluation.exposure`."""
    return profile_figure(_asked_for(estimate, "exposure"))


def profile_figure(columns: dict[str, Any], of: str = "") -> Any:
    """The same from the columns of exposure.csv. of: the name of a netting set."""
    figure = blank_figure(figsize=(8, 4), layout="constrained")
    axes, t = figure.subplots(), columns["t"]
    axes.fill_between(
        t, columns["quantile_2.5"], columns["quantile_97.5"], alpha=0.25, label="2.5% to 97.5%"
    )
    axes.plot(t, columns["mean"], label="mean")
    axes.plot(t, columns["mean_positive"], "--", label="mean positive part")
    axes.set(xlabel="years", ylabel="value")
    axes.set_title(f"Exposure of {of}" if of else "Exposure", parse_math=False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def cash_flow_figure(estimate: Estimate) -> Any:
    """The mean payment and the chance of ending by date. It needs `evaluation.cash_flows`."""
    columns = _asked_for(estimate, "cash_flows")
    figure, t = blank_figure(figsize=(8, 5), layout="constrained"), np.array(columns["t"])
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
    choices = [name for name in columns if name.endswith("_chance") and name != "end_chance"]
    for i, name in enumerate(choices[:_MOST_LINES], 3):
        chance.plot(t, columns[name], ".", c=f"C{i}", label=name.removesuffix("_chance"))
    if choices:
        chance.set_ylabel("chance of ending (bars)\nand of each choice")
        chance.legend(frameon=False, fontsize="small")
    return figure


def history_figure(hedged: HedgedHistory) -> Any:
    """The prices, value, holdings and profit and loss that a solver's `hedge_along` gave."""
    columns = hedged.to_dict()
    figure = blank_figure(figsize=(8, 7), layout="constrained")
    panels = {"price": "price", "value": "value", "holding": "holding"}
    panels["pnl"] = "hedged profit and loss"
    days, signals = np.array(columns["date"]), hedged.choices or {"exercise": columns["exercise"]}
    for axes, (prefix, label) in zip(figure.subplots(4, sharex=True), panels.items(), strict=True):
        for name in [name for name in columns if name.startswith(prefix)][:_MOST_LINES]:
            axes.plot(days, columns[name], lw=1, label=name.replace("$", r"\$"))
        for (name, taken), mark in zip(signals.items(), cycle(".x+12"), strict=False):
            if prefix == "value" and taken.any():
                axes.plot(days[taken > 0], columns["value"][taken > 0], f"k{mark}", label=name)
        if len(axes.lines) > 1:
            axes.legend(fontsize="small")
        axes.set_ylabel(label)
    return figure


def smile_figure(problem: Problem) -> Any:
    """Quotes as dots and the fit as lines, for up to six assets that are furthest from theirs."""
    if not (fits := problem.process.calibrations()):
        raise SettingError("smile_figure needs a problem whose process has quotes")
    shown = sorted(range(len(fits)), key=lambda i: -fits[i].distances()["rms"])[:_MOST_PANELS]
    figure = blank_figure(figsize=(8, 3.6 * len(shown)), layout="constrained")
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


def save_figure(figure: Any, path: files.Location) -> bytes:
    files.write(path, png := figure._repr_png_())
    return png


def _asked_for(estimate: Estimate, name: str) -> dict[str, Any]:
    if (table := getattr(estimate, name)) is None:
        raise SettingError(f"this estimate has no {name}: set evaluation.{name} to true")
    return profile_columns(table)


def blank_figure(**options: Any) -> Any:
    from lightning_fbsde.reporting.canvas import Canvas

    return Canvas(**options)
