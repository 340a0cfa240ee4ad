"""The implied volatilities of a local volatility surface, by Dupire's forward equation.

With X a martingale that starts at 1, c(t, k) = E(X - k)+ solves dc/dt = volatility^2 k^2 c'' / 2.
The unknown is the time value c - (1 - k)+. Implicit steps keep it positive, and accurate in
proportion to its size however far from the money.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from lightning_fbsde.markets.smile.black import implied_spread
from lightning_fbsde.markets.smile.surface import SPLINES, Surface

# Nodes on each side of the money, and steps in a time as long as the next expiry.
_NODES, _STEPS = 200, 20
# The ways in which all earlier periods can move an expiry's smile are summed up in so many.
_RANK = 30


class Smile(NamedTuple):
    """n quotes of options on X, in the order of their expiries.

    Attributes:
        expiry: (n,) in years.
        y: (n,) log(strike).
        volatility: (n,) implied.
        weight: (n,) of each one's miss.
    """

    expiry: np.ndarray
    y: np.ndarray
    volatility: np.ndarray
    weight: np.ndarray


class Slopes(NamedTuple):
    """Derivatives in a period's state: what the last one passed on, then its own coefficients.

    Attributes:
        quotes: (quotes of its expiry, m) those of the implied volatilities.
        passed: (r, m) those of what it passes on.
    """

    quotes: np.ndarray
    passed: np.ndarray


class ForwardEquation:
    """Prices a smile's options. The nodes crowd towards the money, which is one of them."""

    def __init__(self, smile: Smile, surface: Surface) -> None:
        edges = np.searchsorted(smile.expiry, [0, *surface.expiries], "right")
        self.periods = [slice(*pair) for pair in pairwise(edges)]
        self._root, self._guess = smile.expiry**0.5, smile.volatility * smile.expiry**0.5
        reach = min(abs(smile.y).max() + 6 * self._guess.max(), 60)
        ends = math.asinh(reach / surface.spreads[0])
        y = surface.spreads[0] * np.sinh(np.linspace(-ends, ends, 2 * _NODES + 3))
        gaps, self._y = np.diff(np.exp(y)), y[1:-1]
        self._links, self._widths = 1 / gaps, (gaps[1:] + gaps[:-1]) * np.exp(-2 * self._y)
        self._bases = [surface.basis(j, self._y) for j in range(len(surface.expiries))]
        # Each quote lies between two nodes. Implied volatility is close to linear there.
        left = (np.searchsorted(self._y, smile.y) - 1).clip(0, len(self._y) - 2)
        share = ((smile.y - self._y[left]) / np.diff(self._y)[left]).clip(0, 1)
        self._nodes, self._shares = np.stack([left, left + 1]), np.stack([1 - share, share])

    def volatilities(self, surface: Surface) -> np.ndarray:
        """(n,) extrapolated from two lengths of step."""
        found = []
        for factor in (2, 4):
            state, values = np.zeros((len(self._y), 1)), []
            for period, quoted in enumerate(self.periods):
                state = self._advanced(state, surface, period, factor)
                values.append(state[self._nodes[:, quoted], 0])
            found.append(self._implied(values)[0])
        return found[1] ** 2 / found[0]

    def derivatives(self, surface: Surface) -> list[Slopes]:
        """About those of `volatilities`, for each period."""
        state, there, passed = np.zeros((len(self._y), 1)), [], []
        for period, quoted in enumerate(self.periods):
            state = np.hstack([state, np.zeros((len(state), SPLINES))])
            state = self._advanced(np.asfortranarray(state), surface, period, 1)
            there.append(state[self._nodes[:, quoted]])
            passed.append(_main_directions(state))
            state = np.hstack([state[:, :1], state[:, 1:] @ passed[-1].T])
        weights = self._implied([each[..., 0] for each in there])[1]
        return [
            Slopes(np.einsum("an,anp->np", weights[:, quoted], each[..., 1:]), directions)
            for quoted, each, directions in zip(self.periods, there, passed, strict=True)
        ]

    def responses(
        self, surface: Surface, dates: np.ndarray, bumps: Callable[[int, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """(n, m) what each quoted option's value gains per unit of m bumps of log volatility.

        A simulation on these dates reads its volatility at the start of each step. So there a bump
        adds the whole step's variance at once. The dates must reach the last expiry that matters.
        bumps: from a period and y (nodes,), that period's own (nodes, k). They follow one another.
        """
        state, found = np.zeros((len(self._y), 1)), []
        for period, quoted in enumerate(self.periods):
            start, end = np.append(0, surface.expiries)[period : period + 2]
            if start >= dates[-1] * (1 - 1e-9):
                break
            own = bumps(period, self._y)
            state = np.hstack([state, 0 * own])
            per_year = surface.volatility(period, self._y) ** 2 / self._widths
            for span in np.diff(np.unique(np.append(dates, [start, end]).clip(start, end))):
                curvature = np.diff(self._links * np.diff(state[:, 0], prepend=0, append=0))
                curvature[_NODES] += 1
                state[:, -own.shape[1] :] += (2 * span * per_year * curvature)[:, None] * own
                state = self._diffused(state, per_year * span)
            at_nodes = state[self._nodes[:, quoted], 1:]
            found.append(np.einsum("an,anm->nm", self._shares[:, quoted], at_nodes))
        widths = ((0, 0), (0, found[-1].shape[1]))
        rows = np.vstack([np.pad(each, widths)[:, : widths[1][1]] for each in found])
        return np.pad(rows, ((0, len(self._root) - len(rows)), (0, 0)))

    def _diffused(self, state: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """(nodes, 1 + m) after a time in which each node gains this variance over its width.
        Implicit steps of two lengths are extrapolated."""

        def stepped(state: np.ndarray, count: int) -> np.ndarray:
            mass = count / variance
            *factors, _ = dpttrf(mass + self._links[1:] + self._links[:-1], -self._links[1:-1])
            for _ in range(count):
                known = np.asfortranarray(state * mass[:, None])
                known[_NODES, 0] += 1
                state = dpttrs(*factors, known, overwrite_b=True)[0]
            return state

        return 2 * stepped(state, 4) - stepped(state, 2)

    def _implied(self, values: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """From the time values on both sides of each quote: its volatility (n,), and the
        derivatives (2, n) of that in them."""
        spreads, per_value = implied_spread(self._y[self._nodes], np.hstack(values), self._guess)
        weights = self._shares / self._root
        return (weights * spreads).sum(0), weights * per_value

    def _advanced(
        self, state: np.ndarray, surface: Surface, period: int, factor: int
    ) -> np.ndarray:
        """(nodes, 1 + m) the time values, then any derivatives, at the end of a period."""
        basis, end = self._bases[period], surface.expiries[period]
        span = end - (surface.expiries[period - 1] if period else 0)
        steps = factor * max(math.ceil(_STEPS * span / end - 1e-6), 1)
        mass = self._widths * np.exp(-2 * basis @ surface.coefficients[period]) * (steps / span)
        *factors, _ = dpttrf(mass + self._links[1:] + self._links[:-1], -self._links[1:-1])
        for _ in range(steps):
            known = state * mass[:, None]
            known[_NODES, 0] += 1  # The kink of (1 - k)+.
            if state.shape[1] > 1:
                later = dpttrs(*factors, known[:, 0])[0]
                known[:, -SPLINES:] += (2 * mass * (later - state[:, 0]))[:, None] * basis
            state = dpttrs(*factors, known, overwrite_b=True)[0]
        return state


def _main_directions(state: np.ndarray) -> np.ndarray:
    """(nodes, 1 + m) -> (r, m): the changes of a period's state that move its smile the most."""
    values = state[:, 0].clip(1e-200)
    depth = np.log(values.max() / values)
    # About the relative change of each node's implied volatility, fading in the wings.
    moves = state[:, 1:] / (values * (1 + 2 * depth) * (1 + depth / 6))[:, None]
    return np.linalg.eigh(moves.T @ moves)[1].T[-_RANK:]
