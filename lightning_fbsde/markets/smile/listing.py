"""Option quotes as arrays."""

import math
from typing import Any, NamedTuple

import numpy as np


class Listing(NamedTuple):
    """n options in the order of their expiries and strikes. Each field is (n,), with NaN for what
    is not quoted.

    Attributes:
        label: the expiry as it was given.
        expiry: in years.
        sign: 1 for a call, -1 for a put, and 0 for a volatility that is for both.
        spread: the volatility at the ask, less that at the bid.
        bid, ask: prices.
    """

    label: np.ndarray
    expiry: np.ndarray
    strike: np.ndarray
    sign: np.ndarray
    volatility: np.ndarray
    spread: np.ndarray
    bid: np.ndarray
    ask: np.ndarray

    def of(self, rows: np.ndarray) -> "Listing":
        return Listing(*(each[rows] for each in self))

    def plain(self, shift: float = 0.0) -> dict[str | float, dict[float, Any]]:
        """Its volatilities, each moved by `shift`, as a config would state them."""
        rows: dict[str | float, dict[float, Any]] = {}
        columns = (self.label, self.strike, self.volatility + shift, self.spread)
        for label, strike, volatility, spread in zip(*(c.tolist() for c in columns), strict=True):
            quote = (
                volatility if math.isnan(spread) else {"volatility": volatility, "spread": spread}
            )
            rows.setdefault(label, {})[strike] = quote
        return rows

    @property
    def labels(self) -> list[str]:
        return [label if isinstance(label, str) else f"{label:g}" for label in self.label]
