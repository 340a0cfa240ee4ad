"""A local volatility surface, as splines."""

import math
from dataclasses import dataclass

import numpy as np

# The splines' coordinate is u = asinh(y / (STRETCH x spread)), so they are finest near the money.
STRETCH = 1.5
# They cover y from 16 spreads below the forward to 12 above.
LOWEST, HIGHEST = -math.asinh(16 / STRETCH), math.asinh(12 / STRETCH)
SPLINES = 25


@dataclass(frozen=True)
class Surface:
    """From one expiry to the next, log volatility is a cubic spline in y = log(price / forward).

    It is flat beyond the splines, and the last period lasts for ever.

    Attributes:
        expiries: (J,) the end of each period.
        spreads: (J,) about the standard deviation of y at each.
        coefficients: (J, SPLINES).
    """

    expiries: np.ndarray
    spreads: np.ndarray
    coefficients: np.ndarray

    def period(self, t: np.ndarray) -> np.ndarray:
        """The index of the period that goes on from each time."""
        return np.searchsorted(self.expiries[:-1], t, "right")

    def volatility(self, period: int, y: np.ndarray) -> np.ndarray:
        first, weights = _splines(y / self.spreads[period])
        row = self.coefficients[period]
        return np.exp(sum(row[first + k] * weight for k, weight in enumerate(weights)))

    @staticmethod
    def first_spline(spreads: np.ndarray) -> np.ndarray:
        """The first of the four that are not zero, so many spreads from the money."""
        return _splines(spreads)[0]

    def basis(self, period: int, y: np.ndarray) -> np.ndarray:
        """(n,) -> (n, SPLINES): the derivative of log volatility in that period's coefficients."""
        (first, weights), basis = _splines(y / self.spreads[period]), np.zeros((len(y), SPLINES))
        for k, weight in enumerate(weights):
            basis[np.arange(len(y)), first + k] = weight
        return basis


def _splines(spreads: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The first of the four uniform cubic B-splines that are not zero there, and their values."""
    u = np.arcsinh(spreads / STRETCH).clip(LOWEST, HIGHEST)
    place = (u - LOWEST) * ((SPLINES - 3) / (HIGHEST - LOWEST))
    first = place.astype(int).clip(max=SPLINES - 4)
    after, before = place - first, 1 - (place - first)
    inner = [2 / 3 - each**2 * (1 - each / 2) for each in (after, before)]
    return first, [before**3 / 6, *inner, after**3 / 6]
