"""The local volatility that comes nearest to the quotes, without following their noise.

Any positive local volatility is free of arbitrage, so the fit needs no constraint. It minimises

    sum of huber(weight x miss) / noise^2 + sum of roughness^2 / usual^2

by the Gauss-Newton method. `noise`, and the `usual` size of each kind of roughness, are estimated
on the way by MacKay's updates of the marginal likelihood. So clean quotes are followed closely, and
noisy ones are smoothed.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lightning_fbsde.markets.smile.dupire import ForwardEquation, Slopes, Smile
from lightning_fbsde.markets.smile.smoother import Smoothed, Stage, smoothed
from lightning_fbsde.markets.smile.surface import SPLINES, Surface

_MOST_ITERATIONS = 25
# In volatility: how good quotes are taken to be at best, and a change that is none.
_LEAST_NOISE, _SETTLED = 5e-5, 2e-6
# And how bad at worst, as a share of their level.
_MOST_NOISE = 0.05
# A miss beyond this many times the noise counts by its size, not by its square.
_OUTLIER = 2
# Where quotes are few, these count too: so many with no noise, and so much of usual roughness.
_QUIET, _BELIEF = 6, 0.5
# Beyond this many standard deviations from the money, a quote's weight fades.
_WING = 3.5
# The usual change of log volatility from one spline to the next, beyond the quotes.
_LEVELLING = 0.1
# Added to the Hessian, so that what nothing else fixes stays where it is.
_DAMPING = 1e-3
_LOG_VOLATILITIES = (np.log(1e-4), np.log(20))


class SurfaceFit(NamedTuple):
    """A surface, and the implied volatility (n,) that it gives each quote."""

    surface: Surface
    volatility: np.ndarray


def fitted(smile: Smile) -> SurfaceFit:
    """A run builds its market several times, so the latest fits are remembered. Two ways of
    reaching one forward differ only by rounding."""
    return _fitted(np.stack(smile._replace(y=smile.y.round(12) + 0.0)).tobytes())


@lru_cache(maxsize=512)
def _fitted(quotes: bytes) -> SurfaceFit:
    surface = _flat(smile := Smile(*np.frombuffer(quotes).reshape(4, -1)))
    equation = ForwardEquation(smile, surface)
    fit = SurfaceFit(surface, equation.volatilities(surface))
    objective = _Objective(smile, fit, equation.periods)
    for _ in range(_MOST_ITERATIONS):
        before, step = fit, objective.step(fit, equation.derivatives(fit.surface))
        for share in np.array([1, 0.4, 0.15]) / max(abs(step).max(), 1):
            coefficients = (before.surface.coefficients + share * step).clip(*_LOG_VOLATILITIES)
            tried = replace(surface, coefficients=coefficients)
            fit = SurfaceFit(tried, equation.volatilities(tried))
            # The derivatives are approximate, so the cost may rise a little near the end.
            if objective.cost(fit) <= objective.cost(before) + 1:
                break
        change = abs(fit.volatility - before.volatility) * objective.weight
        if change.max() < max(_SETTLED, objective.noise / 100):
            break
    return fit


class _Objective:
    """Attributes:
    weight: (n,) of each quote's miss.
    noise: the size of a weighted miss.
    usual: (k,) the mean square of each kind of roughness.
    """

    def __init__(self, smile: Smile, start: SurfaceFit, periods: list[slice]) -> None:
        self._quoted, self._periods = smile.volatility, periods
        self._roughness = _Roughness(start.surface.expiries, _unquoted(smile, start.surface))
        self._most_noise = _MOST_NOISE * float(np.median(smile.volatility))
        fading = (1 + (smile.y / smile.volatility / _WING) ** 4 / smile.expiry**2) ** -0.5
        self.weight = smile.weight * fading
        self.noise = max(float(np.sqrt(np.mean(self._miss(start) ** 2))), _LEAST_NOISE)
        self.usual = np.ones(len(self._roughness.in_time))

    def cost(self, fit: SurfaceFit) -> float:
        miss = abs(self._miss(fit)) / self.noise
        capped, rough = miss.clip(max=_OUTLIER), self._roughness.squares(fit.surface.coefficients)
        return float(capped @ (2 * miss - capped) + (rough / self.usual).sum())

    def step(self, fit: SurfaceFit, slopes: list[Slopes]) -> np.ndarray:
        """(J, SPLINES) to the least cost of the linear model, which also sets the sizes."""
        theta, roughness = fit.surface.coefficients, self._roughness
        rows = [
            s.quotes * self.weight[at, None] for s, at in zip(slopes, self._periods, strict=True)
        ]
        no_quotes = Stage(np.zeros((SPLINES, SPLINES)), np.zeros(SPLINES), np.zeros((0, SPLINES)))
        miss = left = self._miss(fit)
        for _ in range(3):
            counts = 1 / (abs(left) / (_OUTLIER * self.noise)).clip(1)
            pulls, stages = np.tensordot(1 / self.usual, roughness.applied(theta), 1), []
            for row, at, pull, each in zip(rows, self._periods, pulls, slopes, strict=True):
                weighed = row.T * (counts[at] / self.noise**2)
                stages.append(Stage(weighed @ row, weighed @ miss[at], each.passed))
                stages[-1].gradient[-SPLINES:] += pull
            blocks = roughness.blocks(self.usual)
            prior, best = smoothed([no_quotes] * len(rows), *blocks), smoothed(stages, *blocks)
            step = np.stack([state[-SPLINES:] for state in best.states])
            left = miss + np.concatenate(list(map(np.matmul, rows, best.states)))

            # How many numbers the quotes have fixed: of each kind, and in all.
            fixed = (roughness.expected(prior) - roughness.expected(best)) / self.usual
            damped = _DAMPING * np.einsum("jss->", prior.within - best.within)
            spare = len(miss) - fixed.sum() - damped
            self.usual = (roughness.squares(theta + step) + _BELIEF) / (fixed.clip(0) + _BELIEF)
            self.usual[-1] = 1
            seen = math.sqrt(counts @ left**2 / (max(spare, 0) + _QUIET))
            self.noise = max(min(seen, self._most_noise), self.noise / 1.6, _LEAST_NOISE)
        return step

    def _miss(self, fit: SurfaceFit) -> np.ndarray:
        return (fit.volatility - self._quoted) * self.weight


class _Roughness:
    """k sums of squares of the coefficients (J, SPLINES), each over its usual size.

    Attributes:
        in_time, in_price: (k, J, J) and (k, SPLINES, SPLINES), whose Kronecker products are the
            quadratic forms. The first link neighbouring periods only.
    """

    def __init__(self, expiries: np.ndarray, unquoted: np.ndarray) -> None:
        periods, splines = np.eye(len(expiries)), np.eye(SPLINES)
        slope, bend = np.diff(splines, axis=0), np.diff(splines, 2, axis=0)
        change = np.diff(periods, axis=0)
        drift = change / np.sqrt(np.diff(np.log(expiries)) + 0.02)[:, None]
        kinds = [
            # The slope's part flattens the volatility beyond the quotes.
            (periods, np.vstack([bend / 0.05, slope / 0.2])),
            (drift, slope / 0.01),  # The change of shape from one period to the next,
            (change, np.full((1, SPLINES), 1 / SPLINES / 0.1)),  # and that of level.
            # However rough the quotes are, nothing wild is made up beyond them.
            (periods, slope * unquoted[:, None] / _LEVELLING),
        ]
        self.in_time, self.in_price = (np.stack([k[i].T @ k[i] for k in kinds]) for i in (0, 1))
        self._bands = [np.diagonal(self.in_time, offset, 1, 2) for offset in (0, 1)]

    def applied(self, theta: np.ndarray) -> np.ndarray:
        """(k, J, SPLINES) half of each one's gradient."""
        return self.in_time @ theta @ self.in_price

    def squares(self, theta: np.ndarray) -> np.ndarray:
        return (theta * self.applied(theta)).sum((1, 2))

    def blocks(self, usual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the Hessian of their sum: within each period, and between it and the next."""
        within, between = (np.tensordot(band.T / usual, self.in_price, 1) for band in self._bands)
        return within + _DAMPING * np.eye(SPLINES), between

    def expected(self, law: Smoothed) -> np.ndarray:
        """(k,) what that covariance adds to each."""
        within, between = (
            (band * np.einsum("kab,jab->kj", self.in_price, covariance)).sum(1)
            for band, covariance in zip(self._bands, (law.within, law.between), strict=True)
        )
        return within + 2 * between


def _unquoted(smile: Smile, surface: Surface) -> np.ndarray:
    """(SPLINES - 1,) whether the step from each spline to the next is beyond every quote."""
    spreads = smile.y / surface.spreads[np.searchsorted(surface.expiries, smile.expiry)]
    first = surface.first_spline(spreads)
    steps = np.arange(SPLINES - 1)
    return (steps < first.min()) | (steps > first.max() + 2)


def _flat(smile: Smile) -> Surface:
    """At the median of the volatilities nearest the money."""
    expiries, firsts = np.unique(smile.expiry, return_index=True)
    each = zip(np.split(smile.y, firsts[1:]), np.split(smile.volatility, firsts[1:]), strict=True)
    level = np.median([np.interp(0, y, volatility) for y, volatility in each])
    return Surface(
        expiries, level * expiries**0.5, np.full((len(expiries), SPLINES), np.log(level))
    )
