"""CSV files of results, and the exposure profile's figure."""

import csv
import io
from typing import Any

import numpy as np

from lightning_fbsde import files
from lightning_fbsde.callbacks.figure import save_figure


def by_value(name: str, series: Any) -> dict[str, np.ndarray]:
    """(n, V) -> one column for each value, numbered after the first."""
    return {f"{name}_{i}" if i else name: column for i, column in enumerate(np.asarray(series).T)}


def write_table(path: files.Location, columns: dict[str, Any]) -> None:
    text = io.StringIO()
    rows = (
        [f"{cell:.8g}" if isinstance(cell, float | np.floating) else cell for cell in row]
        for row in zip(*columns.values(), strict=True)
    )
    csv.writer(text, lineterminator="\n").writerows([list(columns), *rows])
    files.write(path, text.getvalue())


def write_exposure(profile: dict[str, Any], folder: files.Location) -> None:
    from matplotlib.figure import Figure  # Slow to import.

    columns: dict[str, Any] = {}
    for name, series in profile.items():
        columns |= by_value(name, np.atleast_2d(series).T)
    write_table(files.join(folder, "exposure.csv"), columns)
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes, t = figure.subplots(), columns["t"]
    axes.fill_between(
        t, columns["quantile_2.5"], columns["quantile_97.5"], alpha=0.25, label="2.5% to 97.5%"
    )
    axes.plot(t, columns["mean"], label="mean")
    axes.plot(t, columns["mean_positive"], "--", label="mean positive part")
    axes.set(xlabel="years", ylabel="value", title="Exposure")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    save_figure(figure, files.join(folder, "exposure.png"))
