"""The values of a netting set's trades, summed along the same paths of their one market."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.curves import integrated
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.parts.component import differences, plain
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.risk.dated_values import DatedValues, dated_values
from lightning_fbsde.sampling.market_paths import MarketDraws, MarketPaths
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.settings import SettingError

# The even steps to the last maturity, and the most dates that trades may add to those.
_STEPS, _MOST_ADDED = 120, 60


class Holding(NamedTuple):
    """Attributes:
    opened: gives the trade's frozen model and its paths, for as long as they are needed.
    price: that of one unit today.
    doubt: how far that may be wrong, beyond its noise.
    dates: its maturity, and then any other times at which its value is known to jump.
    """

    name: str
    quantity: float
    opened: Callable[[], AbstractContextManager[EvaluationContext]]
    price: float
    doubt: float
    dates: Sequence[float]


class Netted(NamedTuple):
    """Attributes:
    dates, discounts: (K+1,).
    values: each (K+1, paths). Path j belongs to the scramble j % `SCRAMBLES` of Sobol's sequence.
    doubt: (K+1,) that of the trades that are still running.
    """

    dates: np.ndarray
    discounts: np.ndarray
    values: DatedValues
    doubt: np.ndarray


@torch.no_grad()
def netted(holdings: Sequence[Holding]) -> Netted:
    """One trade is held in memory at a time."""
    grid = _common_dates(holdings)
    with holdings[0].opened() as context:
        market, terms = context.problem.market, market_terms(context.problem)
        draws = MarketDraws(market, grid, context.source, context.evaluation.max_paths)
    shape = (len(DatedValues._fields), len(grid.dates), draws.count, draws.size)
    sums = draws.source.like.new_zeros(shape)
    for first, paths in draws.in_turns():
        for holding in (each for each in holdings if each.quantity):
            with holding.opened() as context:
                _require_netting(holding.name, context, terms)
                add = partial(_add, holding, _sampled(context), paths, sums[:, :, first:])
                in_parallel(add, len(paths))
    running = [(grid.dates < h.dates[0]) * abs(h.quantity) * h.doubt for h in holdings]
    discounts = np.exp(-integrated(market.rate, grid.dates))
    return Netted(grid.dates, discounts, DatedValues(*sums.flatten(2)), np.sum(running, 0))


def market_terms(problem: Problem) -> dict[str, object]:
    """What the trades of one netting set must share."""
    return {
        "process": problem.market.describe(),
        "names": list(problem.selection.of_market),
        "today": plain(problem.today),
        "day_count": problem.calendar.day_count,
    }


def _require_netting(name: str, context: EvaluationContext, terms: dict[str, object]) -> None:
    problem = context.problem
    if found := differences(terms, market_terms(problem), "problem"):
        raise SettingError(f"{name} is on another market: {found[0]:.200}")
    if problem.discount_rate is None:
        raise SettingError(
            f"{name}: under {type(problem.driver).__name__} the values of trades do not add up, so "
            "netting needs plain discounting"
        )


def _sampled(context: EvaluationContext) -> EvaluationContext:
    """Each path has touched a barrier or not, on steps that leave little bias."""
    rough = context.problem.traits.continuous or not context.problem.traits.exact_steps
    context = context.with_sampled_touches().refined(RATIO if rough else 1)
    return context.using(context.sampler.on(context.source.like))


@torch.no_grad()
def _add(
    holding: Holding, context: EvaluationContext, paths: list[MarketPaths], sums: Tensor, i: int
) -> None:
    sampler, dates = context.sampler, paths[i].grid.dates
    dates = dates[dates <= sampler.grid.maturity * (1 + 2 * SAME_TIME)]
    noise, w = paths[i].of(sampler.problem, sampler.simulated)
    for first in range(0, w.shape[1], context.size):
        rows = slice(first, first + context.size)
        own = w[: len(dates), rows]
        values = dated_values(context.model, sampler, noise.of(rows), dates, own, holding.price)
        sums[:, : len(dates), i, rows] += holding.quantity * torch.stack(values)


def _common_dates(holdings: Sequence[Holding]) -> TimeGrid:
    """Even steps, with the maturities and then the other dates, as far as those are few."""
    horizon = max(each.dates[0] for each in holdings)
    dates = np.linspace(0, horizon, _STEPS + 1)
    for own in ([h.dates[0] for h in holdings], [t for h in holdings for t in h.dates]):
        more = np.union1d(dates, own)
        more = more[np.diff(more, append=np.inf) > 2 * SAME_TIME * horizon]
        dates = more if len(more) <= _STEPS + 1 + _MOST_ADDED else dates
    return TimeGrid(horizon, len(dates) - 1, 1, (0.0, *dates[1:].tolist()))
