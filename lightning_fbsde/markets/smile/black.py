"""Black's formula for the time value of an option on a forward of 1, and its inverse."""

import math

import numpy as np
from scipy.special import erfcx

_NEWTON_STEPS = 12


def log_time_value(y: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That of the option struck at exp(y), and its derivative in log(spread).

    spread: the volatility times the root of the time. This form holds far out of the money.
    """
    away, half = abs(y) / spread, spread / 2
    ratio = erfcx((away - half) / math.sqrt(2)) - erfcx((away + half) / math.sqrt(2))
    ratio = ratio.clip(1e-300)
    value = np.log(ratio / 2) + (y - away**2 - half**2) / 2
    return value, spread * math.sqrt(2 / math.pi) / ratio


def implied_spread(
    y: np.ndarray, value: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The spread that gives a time value, and its derivative in that value."""
    value, spread = value.clip(1e-290), guess
    for _ in range(_NEWTON_STEPS):
        reached, slope = log_time_value(y, spread)
        step = ((np.log(value) - reached) / slope).clip(-1, 1)
        spread = (spread * np.exp(step)).clip(1e-7, 30)
        if abs(step).max(initial=0) < 1e-9:
            break
    return spread, spread / (slope * value)


def spread_of(y: np.ndarray, value: np.ndarray) -> np.ndarray:
    """The same with no guess: 0 for no time value, and very large for one that is impossible."""
    possible = value.clip(1e-290, 0.999999 * np.exp(y).clip(max=1))
    guess = np.maximum(abs(y) / np.sqrt(1 - 2 * np.log(possible)), 2.5 * possible).clip(1e-7)
    return implied_spread(y, possible, guess)[0] * (value > 0)
