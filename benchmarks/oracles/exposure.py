"""Exposure and cva under Black-Scholes, from formulas and a lattice. It imports nothing of ours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr


class European(NamedTuple):
    """sign: +1 for a call, -1 for a put."""

    quantity: float
    asset: int
    sign: int
    strike: float
    maturity: float

    def value(self, prices: np.ndarray, t: float, volatility: float, rate: float) -> np.ndarray:
        """Of the whole position, after any payment at t."""
        if (left := self.maturity - t) < 1e-6:
            return 0 * prices
        spread, strike = volatility * left**0.5, self.strike * np.exp(-rate * left)
        d = np.log(prices / strike) / spread + spread / 2
        option = prices * ndtr(self.sign * d) - strike * ndtr(self.sign * (d - spread))
        return self.quantity * self.sign * option


def netted_europeans(
    trades: Sequence[European],
    prices: np.ndarray,
    t: float,
    volatility: Sequence[float],
    rate: float,
) -> np.ndarray:
    """prices: (paths, assets) at t -> (paths,)."""
    return sum(
        each.value(prices[:, each.asset], t, volatility[each.asset], rate) for each in trades
    )


def put_beside_forward(
    spot: float,
    volatility: float,
    rate: float,
    strike: float,
    dates: int,
    forwards: float,
    spread: float,
    steps: int = 2400,
) -> tuple[float, float]:
    """The price and cva of a one-year Bermudan put, with so many forwards at its strike.

    A binomial lattice carries the chance of each node, with the put alive and once it is exercised.
    """
    dt = 1 / steps
    up = np.exp(volatility * dt**0.5)
    p = (np.exp(rate * dt) - 1 / up) / (up - 1 / up)
    prices = [spot * up ** np.arange(-n, n + 1, 2) for n in range(steps + 1)]
    held, stops, value = {}, {}, np.maximum(strike - prices[-1], 0)
    for n in reversed(range(steps)):
        held[n] = value = np.exp(-rate * dt) * (p * value[1:] + (1 - p) * value[:-1])
        stops[n] = (strike - prices[n] > value) & (n > 0 and n % (steps // dates) == 0)
        value = np.where(stops[n], strike - prices[n], value)
    alive, gone, cva = np.ones(1), np.zeros(1), 0.0
    for n in range(steps):
        t = n * dt
        alive, gone = alive * ~stops[n], gone + alive * stops[n]
        forward = forwards * (prices[n] - strike * np.exp(-rate * (1 - t)))
        positive = alive @ np.maximum(held[n] + forward, 0) + gone @ np.maximum(forward, 0)
        cva += spread * np.exp(-(spread + rate) * t) * positive * dt
        alive, gone = (np.convolve(each, [1 - p, p]) for each in (alive, gone))
    return float(value[0] + forwards * (spot - strike * np.exp(-rate))), cva
