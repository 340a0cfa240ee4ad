"""The quoted options that have a trade's sensitivity to the local volatility.

Log volatility gets one bump for each quote: a hat about its strike, over the period that ends at
its expiry. With g the trade's derivatives in those, and A the quotes' own, the vegas w that hedge
it solve A^T w = g. That needs no new fit, which would smooth one quote's move away.
"""

from typing import NamedTuple

import numpy as np

from lightning_fbsde.markets.smile.asset import FittedAsset
from lightning_fbsde.markets.smile.black import log_time_value
from lightning_fbsde.markets.smile.dupire import ForwardEquation, Smile

# A is known to about this share of its size. Weaker modes, as between close strikes, are damped.
_RESOLVED = 2e-4


class Replication(NamedTuple):
    """For n quotes, and m bumps in the periods that the trade reaches.

    Attributes:
        knots: for each of those periods, the rising y of its hats. The outer ones are flat beyond.
        spans: (periods, F) the share of each fine step that lies in each.
        weights: (m, n) from g to w.
        damped: (n, n) from w to what twice the damping would take from it.
        expiry, strike: (n,) those of the quotes.
    """

    knots: list[np.ndarray]
    spans: np.ndarray
    weights: np.ndarray
    damped: np.ndarray
    expiry: np.ndarray
    strike: np.ndarray


def replication(fit: FittedAsset, dates: np.ndarray) -> Replication:
    """dates: (F+1,) those of the simulation."""
    quotes, surface, root = fit.quotes, fit.surface, fit.quotes.expiry**0.5
    level, floor = fit.forward.at(quotes.expiry)
    y = np.log(((quotes.strike - floor) / (level - floor)).clip(1e-2))
    periods = int(surface.period(dates[-1] * (1 - 1e-9))) + 1
    knots = [np.unique(y[quotes.expiry == each]) for each in surface.expiries[:periods]]

    def bumps(period: int, nodes: np.ndarray) -> np.ndarray:
        own = knots[period]
        return np.stack([np.interp(nodes, own, each) for each in np.eye(len(own))], 1)

    # The last period may outlast the trade, and its options with it.
    end, step = surface.expiries[periods - 1], dates[-1] / (len(dates) - 1)
    more = np.linspace(
        dates[-1], max(end, dates[-1]), min(int(abs(end - dates[-1]) / step), 200) + 2
    )
    fitted = fit.calibration.fitted.clip(1e-3)
    equation = ForwardEquation(Smile(quotes.expiry, y, fitted, np.ones_like(y)), surface)
    moves = equation.responses(surface, np.append(dates, more), bumps)
    log_value, slope = log_time_value(np.log(quotes.strike / level), fitted * root)
    vegas = np.exp(log_value) * slope / fitted * level / (level - floor)
    # An option with no vega to speak of hedges nothing.
    moves = moves * (vegas / (vegas**2 + (1e-5 * root) ** 2))[:, None]
    left, sizes, right = np.linalg.svd(moves, full_matrices=False)
    squares, least = sizes**2, (_RESOLVED * sizes[0]) ** 2
    edges = np.concatenate([[0], surface.expiries[: periods - 1], [np.inf]])[:, None]
    spans = np.diff(dates.clip(edges[:-1], edges[1:])) / np.diff(dates)
    weights = right.T * (sizes / (squares + least)) @ left.T
    damped = left * (3 * least / (squares + 4 * least)) @ left.T
    return Replication(knots, spans, weights, damped, quotes.expiry, quotes.strike)
