"""The Black-Scholes-Barenblatt equation on one asset, by implicit finite differences."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_banded

SPOT = 100


def price(
    payoff: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    rate: float,
    maturity: float,
    sign: int = 1,
    dates: int = 1,
    barrier: float | None = None,
    points: int = 1500,
    steps: int = 2000,
) -> float:
    """sign: +1 for the seller. dates: equally spaced ones for exercise. barrier: up and out."""
    top = barrier or SPOT * np.ceil(np.exp(5 * high * maturity**0.5))
    prices, h = np.linspace(0, top, points + 1), maturity / steps
    value, nodes = payoff(prices), np.arange(points + 1)
    value[-1] *= barrier is None
    for step in reversed(range(steps)):
        later = value
        for _ in range(3):  # Howard's iteration.
            gamma = np.pad(np.diff(value, 2), 1)
            spread = (np.where(sign * gamma > 0, high, low) * nodes) ** 2 / 2
            bands = np.stack(
                [
                    -h * np.roll(spread + rate * nodes / 2, 1),
                    1 + h * (2 * spread + rate),
                    -h * np.roll(spread - rate * nodes / 2, -1),
                ]
            )
            bands[1, -1], bands[2, -2] = 1, 0
            value = solve_banded((1, 1), bands, later)
        if step and step % (steps // dates) == 0:
            value = np.maximum(value, payoff(prices))
    return float(np.interp(SPOT, prices, value))
