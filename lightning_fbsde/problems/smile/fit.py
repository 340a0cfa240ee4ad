"""The local volatility that comes nearest to the quotes, without following their noise.

Any positive local volatility is free of arbitrage, so the fit needs no constraint. It minimises

    sum of huber(weight x miss) / noise^2 + sum of roughness^2 / usual^2

by the Gauss-Newton method. `noise` and `usual` are estimated on the way, by MacKay's updates of the
marginal likelihood. So clean quotes are followed closely, and noisy ones are smoothed.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from lightning_fbsde.problems.smile.dupire import ForwardEquation, Smile
from lightning_fbsde.problems.smile.surface import SPLINES, Surface

_MOST_ITERATIONS = 40
# In volatility: how good quotes are taken to be, at best and at worst; and a change that is none.
_LEAST_NOISE, _MOST_NOISE, _SETTLED = 5e-5, 0.01, 2e-6
# A miss beyond this many times the noise counts by its size, not by its square.
_OUTLIER = 2
# Until the quotes show otherwise, this roughness is usual and they have no noise. That belief
# counts as so many of them.
_USUAL, _PRIOR_WEIGHT = 0.05, 3
# Beyond this many standard deviations from the money, a quote's weight fades.
_WING = 3.5
_LOG_VOLATILITIES = (np.log(1e-4), np.log(20))


class Fit(NamedTuple):
    """A surface, and the implied volatility (n,) that it gives each quote."""

    surface: Surface
    volatility: np.ndarray


def fitted(smile: Smile) -> Fit:
    """A run builds its market several times, so the latest fits are remembered."""
    return _fitted(np.stack(smile[:3]).tobytes(), smile.drops)


@lru_cache(maxsize=512)
def _fitted(quotes: bytes, drops: tuple[tuple[float, float], ...]) -> Fit:
    expiry, y, quoted = np.frombuffer(quotes).reshape(3, -1)
    surface = _flat(smile := Smile(expiry, y, quoted, drops))
    equation, roughness = ForwardEquation(smile, surface), _roughness(surface.expiries)
    weight = 1 / (1 + (y**2 / (quoted**2 * expiry * _WING**2)) ** 2)
    fit, usual = Fit(surface, equation.volatilities(surface)), _USUAL
    noise = max(float(np.sqrt(np.mean(weight * (fit.volatility - quoted) ** 2))), _LEAST_NOISE)

    def cost(each: Fit) -> float:
        miss, theta = abs(each.volatility - quoted) * weight**0.5, each.surface.coefficients.ravel()
        capped = np.minimum(miss, _OUTLIER * noise)
        return capped @ (2 * miss - capped) / noise**2 + theta @ roughness @ theta / usual**2

    for _ in range(_MOST_ITERATIONS):
        slopes, theta = equation.derivatives(fit.surface), fit.surface.coefficients.ravel()
        miss = left = fit.volatility - quoted
        for _ in range(3):  # On the linear model, which is far cheaper than the equation.
            counts = weight / (abs(left) * weight**0.5 / (_OUTLIER * noise)).clip(1)
            curvature = (slopes.T * counts) @ slopes / noise**2
            factor = cho_factor(curvature + roughness / usual**2, check_finite=False)
            pull = slopes.T @ (counts * miss) / noise**2 + roughness @ theta / usual**2
            step = -cho_solve(factor, pull, check_finite=False)
            freedom = np.trace(cho_solve(factor, curvature, check_finite=False))
            left, moved = miss + slopes @ step, theta + step
            seen = np.sqrt(counts @ left**2 / (len(y) - freedom + _PRIOR_WEIGHT))
            noise = max(min(seen, _MOST_NOISE), noise / 1.6, _LEAST_NOISE)
            squares = moved @ roughness @ moved + _PRIOR_WEIGHT * _USUAL**2
            usual = np.sqrt(squares / (freedom + _PRIOR_WEIGHT))
        before, step = fit, step / max(abs(step).max(), 1)
        for share in (1, 0.4, 0.15):
            coefficients = (theta + share * step).clip(*_LOG_VOLATILITIES).reshape(-1, SPLINES)
            tried = replace(surface, coefficients=coefficients)
            fit = Fit(tried, equation.volatilities(tried))
            # The derivatives are approximate, so the cost may rise a little near the end.
            if cost(fit) <= cost(before) + 1:
                break
        change = abs(fit.volatility - before.volatility) * weight**0.5
        if change.max() < max(_SETTLED, noise / 200):
            break
    return fit


def _flat(smile: Smile) -> Surface:
    """At the median of the volatilities nearest the money."""
    expiries = np.unique(smile.expiry)
    each = (smile.expiry == expiry for expiry in expiries)
    level = np.median([np.interp(0, smile.y[at], smile.volatility[at]) for at in each])
    return Surface(
        expiries, level * expiries**0.5, np.full((len(expiries), SPLINES), np.log(level))
    )


def _roughness(expiries: np.ndarray) -> np.ndarray:
    """(J * SPLINES, J * SPLINES) the quadratic form of the sum of squared roughnesses."""
    periods, splines = np.eye(len(expiries)), np.eye(SPLINES)
    slope, bend = np.diff(splines, axis=0), np.diff(splines, 2, axis=0)
    change = np.diff(periods, axis=0) / np.sqrt(np.diff(np.log(expiries)) + 0.02)[:, None]
    terms = [
        (periods, bend),
        (periods, slope / 4),  # Beyond the quotes, this flattens the volatility.
        (change, 2 * slope),  # A smile keeps its shape from one period to the next,
        (np.diff(periods, axis=0), np.full((1, SPLINES), 0.1 / SPLINES)),  # but less so its level.
    ]
    form = 1e-9 * np.eye(len(expiries) * SPLINES)
    return sum((np.kron(a.T @ a, b.T @ b) for a, b in terms), form)
