"""An estimate's Greeks as a table, and its vega by strike and expiry as a figure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.io.files import Location, join
from lightning_fbsde.reporting.figures import blank_figure, save_figure
from lightning_fbsde.reporting.tables import by_value, write_table
from lightning_fbsde.risk.factors import GREEK_OF
from lightning_fbsde.settings import SettingError

KEYS = ("greek", "asset", "other", "expiry", "strike")
_MOST_PANELS = 6
# A quote's vega is drawn in full if it is this many errors from zero.
_CLEAR = 2


def write_risk(estimate: Estimate, folder: Location, names: Sequence[str] = ()) -> None:
    """risk.csv, and vega.png if there are quotes' vegas."""
    write_table(join(folder, "risk.csv"), columns := risk_columns(estimate, names))
    if "quote_vega" in columns["greek"]:
        save_figure(vega_figure(estimate), join(folder, "vega.png"))


def risk_columns(estimate: Estimate, names: Sequence[str] = ()) -> dict[str, Any]:
    """Those of risk.csv. Assets with no names count from 0. A matrix gives each pair once."""
    found = list(greek_rows(estimate.greeks or {}, np.ndim(estimate.y0) > 0))
    numbers = np.reshape([each for _, each in found], (len(found), 2, np.size(estimate.y0)))
    value, stderr = numbers.transpose(1, 0, 2)
    labels = {key: [row[i] for row, _ in found] for i, key in enumerate(KEYS)}
    for key in ("asset", "other") if names else ():
        labels[key] = [None if each is None else names[each] for each in labels[key]]
    return labels | by_value("value", value) | by_value("stderr", stderr)


def greek_rows(
    greeks: Mapping[str, Any], vector: bool, fields: Sequence[str] = ("value", "stderr")
) -> Iterator[tuple[tuple[Any, ...], np.ndarray]]:
    """Each entry's `KEYS`, and its numbers (fields, V). vector: whether Y has several values."""
    for name, greek in greeks.items():
        if greek["value"] is None:
            continue
        numbers = np.array([greek[field] for field in fields])
        numbers = numbers if vector else numbers[:, None]
        for place in np.ndindex(numbers.shape[2:]):
            if name == "quote_vega":
                asset, *quote = (greek[key][place[0]] for key in ("asset", "expiry", "strike"))
                yield (name, asset, None, *quote), numbers[:, :, *place]
            elif GREEK_OF[name].axes < 2 or place[0] + (name == "correlation") <= place[1]:
                yield (name, *place, *[None] * (4 - len(place))), numbers[:, :, *place]


def vega_figure(estimate: Estimate) -> Any:
    """Each quote's vega by strike and expiry, for up to six assets that have the most. It needs
    the Greek `quote_vega`."""
    greek = (estimate.greeks or {}).get("quote_vega")
    if not greek or greek["value"] is None:
        raise SettingError("this estimate has no quote_vega: add it to evaluation.greeks")
    asset, expiry, strike = (np.array(greek[key]) for key in ("asset", "expiry", "strike"))
    value, stderr = (np.atleast_2d(greek[key])[0] for key in ("value", "stderr"))
    shown = sorted(np.argsort(-np.bincount(asset, abs(value)))[:_MOST_PANELS])
    figure = blank_figure(figsize=(8, 0.6 + 3 * len(shown)), layout="constrained")
    most = abs(value).max() or 1
    for (axes,), each in zip(figure.subplots(len(shown), squeeze=False), shown, strict=True):
        own = asset == each
        expiries, row = np.unique(expiry[own], return_inverse=True)
        size = np.where(abs(value) > _CLEAR * stderr, 200, 25)[own]
        style = {"cmap": "RdBu", "vmin": -most, "vmax": most, "edgecolors": "0.7", "lw": 0.5}
        dots = axes.scatter(strike[own], row, size, value[own], **style)
        axes.set_yticks(range(len(expiries)), [f"{t:.3g}" for t in expiries])
        axes.set(xlabel="strike", ylabel="expiry, in years", ylim=(-0.6, len(expiries) - 0.4))
        axes.set_title(
            f"Asset {each}: " * bool(asset.max()) + f"vega {value[own].sum():.4g} in all"
        )
        figure.colorbar(dots, ax=axes, label="vega, per 1.0 of volatility")
    figure.supxlabel("A small dot is within two errors of zero.", fontsize="small")
    return figure
