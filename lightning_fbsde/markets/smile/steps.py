"""The scheme for a local volatility, as tables by fine step and price.

The price is a floor, the worth of the cash dividends to come, plus a pure price. Over a step the
log of the pure price gains a Z + b Z^2, for a standard normal Z, less the log of that sum's
exponential moment. So it is an exact martingale. b is Milstein's term, and a is the volatility
where the path is likely to be half way through the step.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.kernels.table import interpolated
from lightning_fbsde.markets.smile.surface import HIGHEST, LOWEST, STRETCH, Surface

_WIDTH = 384
# Where a table's columns lie: y, in spreads of the period.
COLUMNS = STRETCH * np.sinh(np.linspace(LOWEST, HIGHEST, _WIDTH))
# The exponential moment needs b below a half.
_LARGEST_BEND = 0.15
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


def step_tables(surfaces: Sequence[Surface], dates: np.ndarray) -> list[np.ndarray]:
    """For each step and surface, (F, surfaces): the spread of its columns, and its row. Then the
    tables of a and b. Steps that are alike share a row."""
    spreads, rows = np.zeros((2, len(dates) - 1, len(surfaces)))
    tables: list[np.ndarray] = []
    for asset, surface in enumerate(surfaces):
        ends, known = np.append(surface.expiries[:-1], np.inf), {}
        for k, (start, end) in enumerate(pairwise(dates)):
            spans = np.diff(ends.clip(start, end), prepend=start)
            if (key := spans.round(12).tobytes()) not in known:
                spread = surface.spreads[surface.period((start + 9 * end) / 10)]
                known[key] = spread, len(tables)
                tables.append(_coefficients(surface, spans, spread * COLUMNS))
            spreads[k, asset], rows[k, asset] = known[key]
    return [spreads, rows, *np.stack(tables, 1)]


def _coefficients(surface: Surface, spans: np.ndarray, y: np.ndarray) -> np.ndarray:
    """(2, n) for a step that spends those times (J,) in the periods."""

    def spread(y: np.ndarray) -> np.ndarray:
        parts = (spans[j] * surface.volatility(j, y) ** 2 for j in np.flatnonzero(spans).tolist())
        return np.sqrt(sum(parts, 0 * y))

    # The drift of 3/4 of the variance is that of the weak scheme of second order.
    here, weights = spread(y), _WEIGHTS / _WEIGHTS.sum()
    around = spread(y - 0.75 * here**2 + here * (_POINTS[:, None] / 2**0.5))
    bend = (weights * _POINTS) @ around / 2**0.5
    return np.stack([weights @ around, bend.clip(-_LARGEST_BEND, _LARGEST_BEND)])


def _place(y: Tensor, spread: Tensor) -> Tensor:
    z = (y / (STRETCH * spread)).clamp_min(-20).clamp_max(20)
    return ((z + (z.square() + 1).sqrt()).log() - LOWEST) * ((_WIDTH - 1) / (HIGHEST - LOWEST))


@Fused
def looked_up(
    price: Tensor,
    onwards: Tensor,
    floor: Tensor,
    log_forward: Tensor,
    spread: Tensor,
    row: Tensor,
    table: Tensor,
) -> Tensor:
    """A table's volatility, as one of the whole price, once its log has moved `onwards`.

    log_forward: that of the pure price.
    """
    moved = (price * onwards.exp()).clamp_min(1e-30)
    pure = (moved - floor).clamp_min(1e-30)
    return interpolated(table, row, _place(pure.log() - log_forward, spread), _WIDTH) * (
        pure / moved
    )


@Fused
def coefficients(
    price: Tensor,
    onwards: Tensor,
    floor: Tensor,
    log_forward: Tensor,
    spread: Tensor,
    row: Tensor,
    first: Tensor,
    second: Tensor,
) -> tuple[Tensor, Tensor]:
    """a and b from their tables, once the log of the pure price has moved `onwards`."""
    place = _place((price - floor).clamp_min(1e-30).log() - log_forward + onwards, spread)
    return interpolated(first, row, place, _WIDTH), interpolated(second, row, place, _WIDTH)


@Fused
def step(
    price: Tensor,
    dw: Tensor,
    unit: Tensor,
    carry: Tensor,
    next_floor: Tensor,
    least: Tensor,
    floor: Tensor,
    log_forward: Tensor,
    spread: Tensor,
    row: Tensor,
    first: Tensor,
    second: Tensor,
) -> Tensor:
    """The next price. first, second: the tables of a and b."""
    pure = price - floor
    z, place = dw * unit, _place(pure.clamp_min(1e-30).log() - log_forward, spread)
    a, b = (interpolated(table, row, place, _WIDTH) for table in (first, second))
    rest = 1 - 2 * b
    change = (a + b * z) * z - a.square() / (2 * rest) + (0.5 * rest.log() + carry)
    later = pure * change.exp() + next_floor
    return torch.where(later > least, later, least)
