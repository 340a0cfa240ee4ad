"""Values and hedges along a real price history, whose dates need not lie on the grid.

From each row, paths are continued to maturity, with the learned martingale as a control variate. So
a value has a standard error, and rests on the networks no more than a price does.
"""

import copy
import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.layout import with_fine_dates
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.markets.base import Market
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.risk.advice import advice, mode_number
from lightning_fbsde.risk.continued import Row, continued, discounts
from lightning_fbsde.risk.unseen import warn_if_unseen
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.tensors import full_precision

# Numbers to simulate in all, and the fewest and most pairs of continuations at a time.
_WORK, _FEWEST, _MOST = 3e8, 16, 1024
# Within that work, more are drawn until today's holdings have about this relative error.
_USABLE = 0.03
# Added to the seed for the pilot, and for each further round, so that nearby seeds share no paths.
_PILOT, _APART = 1 << 31, 1_000_003


@dataclass(frozen=True)
class Hedging:
    """One entry for each of n rows.

    Attributes:
        value: (n, V) after that date's flows, if the contract was not exercised before.
        stderr: (n, V).
        holdings: (n, V, assets) units to hold until the next row; none if nothing is traded.
        exercise: (n, V) whether to exercise.
        pnl: (n, V) of one who sold at the first value and has hedged since, with interest.
        choices, mode: by name, (n, 1) as in `Advice`. A choice on a date with no row is shown on
            the next row.
        holdings_stderr: (n, V, assets).
    """

    value: Tensor
    stderr: Tensor
    holdings: Tensor
    exercise: Tensor
    pnl: Tensor
    choices: dict[str, Tensor] = field(default_factory=dict)
    mode: dict[str, Tensor] = field(default_factory=dict)
    holdings_stderr: Tensor | None = None


_STEERED = (
    "the driver is so strong that the price is made far from the process's own paths, so values "
    "along those may be wrong by more than any stated error"
)


@torch.no_grad()
def hedge_along(
    model: Model,
    sampler: Sampler,
    t: np.ndarray,
    states: np.ndarray,
    seed: int = 0,
    most: int = 2 * _MOST,
    mode: Any = None,
) -> Hedging:
    """t: (n,) rising times from 0 to at most the maturity; states: (n, state).

    most: the most continuations of one row.
    mode: a user's, in which every date is entered. The profit and loss then has no meaning.
    """
    like = model.start
    sampler = sampler.on(like)
    problem, mode = _with_named_dates(sampler), mode_number(sampler.problem, mode)
    grid = with_fine_dates(sampler.grid.step_dates, np.union1d(sampler.grid.dates, t), 1)
    rows = grid.positions(t.tolist()).tolist()
    # A date between two rows is read only from the later one on, so this looks no further ahead.
    x = like.new_tensor(np.stack([np.interp(grid.dates, t, column) for column in states.T], 1))[
        None
    ]
    dense = replace(sampler, problem=problem, grid=grid, refinement=1)
    work = dense.numbers + grid.steps * (problem.exercise.mode_count - 1)
    paths, valued = Paths(problem.process, grid, x), rows
    if problem.exercise.modes:  # Each decision up to the last row bears on the mode.
        steps = [step for menu in problem.payoff.choice_menus(paths) for step in menu.steps]
        valued = sorted(
            {*rows, *(n * grid.substeps for n in steps if n * grid.substeps < rows[-1])}
        )
    allowed = int(min(_WORK / (len(valued) * work), most) / 2)
    pairs = max(min(allowed, _MOST), _FEWEST, 3 * problem.process.noise_size)
    with full_precision(like.device):
        warn_if_unseen(sampler, x[:, rows], like.new_tensor(t))
        if sampler.drift is not None:
            warnings.warn(f"history: {_STEERED}", stacklevel=2)

        # On other paths than are reported.
        today = continued(model, dense, x, valued[0], pairs, seed + _PILOT)
        error = today.holdings_stderr.norm() / today.holdings.norm()
        rounds = int(max(min((error.nan_to_num() / _USABLE) ** 2, allowed // pairs), 1))

        @torch.no_grad()
        def from_row(i: int) -> Row:
            seeds = range(seed, seed + rounds * _APART, _APART)
            return Row.mean([continued(model, dense, x, valued[i], pairs, s) for s in seeds])

        found = Row(*map(torch.stack, zip(*in_parallel(from_row, len(valued)), strict=True)))
        if problem.exercise.modes:
            return _with_choices(dense, paths, rows, valued, found, mode)
        value, exercise = _decide(problem, grid, x, rows, found.held)
        ledger = Ledger(problem, paths)
        pnl = _running_pnl(ledger, rows, found._replace(held=value))
        value = value + _owed(ledger, rows)
    hedging = Hedging(value, found.stderr * ~exercise, found.holdings, exercise, pnl)
    return replace(hedging, holdings_stderr=found.holdings_stderr)


def _with_named_dates(sampler: Sampler) -> Problem:
    """`monitoring: grid` means the config's dates, not the history's."""
    problem = copy.copy(sampler.problem)
    if problem.payoff.monitors_grid and problem.windowed:
        problem.payoff = copy.copy(problem.payoff)
        vars(problem.payoff)["monitoring"] = Schedule(sampler.grid.dates.tolist())
    return problem


def _decide(
    problem: Problem, grid: TimeGrid, x: Tensor, rows: list[int], held: Tensor
) -> tuple[Tensor, Tensor]:
    """The value and the signal. An exercise date with no row is decided on the next one."""
    signal = torch.zeros_like(held, dtype=torch.bool)
    if not (deciding := problem.exercise.rows(grid, rows)):
        return held, signal
    exercise = settle(problem, Paths(problem.process, grid.without_substeps, x)).exercise
    assert exercise is not None
    signal[deciding] = True
    signal &= problem.exercise.gain(exercise[0, rows], held) > 0
    return exercise[0, rows].where(signal, held), signal


def _with_choices(
    sampler: Sampler, paths: Paths, rows: list[int], valued: list[int], found: Row, mode: int | None
) -> Hedging:
    """Makes the best choices, given what each mode was `found` to be worth on the fine dates
    `valued`."""
    grid, modes, like = paths.grid, sampler.problem.exercise.modes, paths.x
    # The steps after the last row do not matter.
    by_step = np.searchsorted(valued[:-1], np.arange(grid.steps) * grid.substeps)
    best = advice(sampler.observe(paths, simulated=False), found.held[by_step, None], mode)
    assert best.rule is not None and modes is not None
    steps, place = np.divmod(rows, grid.substeps)
    on_step, end = like.new_tensor(place)[:, None] == 0, len(modes)
    known = best.y[steps + (place > 0), 0].isfinite()
    now = best.rule.walk.modes[1][steps]
    now = (now if mode is None else now.where(on_step, mode)).where(known, end)
    going = (now < end) & (like.new_tensor(steps)[:, None] < grid.steps)
    kept = going.to(like.dtype).where(known, torch.nan)
    at = np.searchsorted(valued, rows)[:, None], now.clamp(max=end - 1)
    after = Row(*(each[at] * kept.view(-1, *[1] * (each.ndim - 1)) for each in found))
    ledger = Ledger(sampler.problem, paths, best.course)

    def since_last_row(signal: Tensor) -> Tensor:
        counts = signal[:, 0].cumsum(0)[steps]
        return counts.diff(dim=0, prepend=0 * counts[:1]) > 0

    return Hedging(
        best.y[steps, 0].where(on_step, after.held) + _owed(ledger, rows),
        after.stderr,
        after.holdings,
        since_last_row(best.exercise),
        _running_pnl(ledger, rows, after) if mode is None else kept * torch.nan,
        {name: since_last_row(taken) for name, taken in best.choices.items()},
        modes.variables(now, like),
        after.holdings_stderr,
    )


def _owed(ledger: Ledger, rows: list[int]) -> Tensor | float:
    owed = ledger.owed(np.array(rows), before_decisions=True)
    return owed[:, 0] if isinstance(owed, Tensor) else owed


def _running_pnl(ledger: Ledger, rows: list[int], found: Row) -> Tensor:
    """(n, V): the premium and the hedge's gains, less the driver's charges, what was paid and what
    is still owed."""
    problem, grid, x = ledger.problem, ledger.paths.grid, ledger.paths.x
    value, _, holdings, charge, _ = found
    process, discount = problem.process, discounts(problem, grid, x)[:, None]
    growth = process.log_growth(grid, x) if isinstance(process, Market) else -discount.log()
    prices, cash = (
        x[0, rows, : process.assets],
        (process.cash_paid(grid, x) * discount).cumsum(0)[rows],
    )
    gains = (prices[1:] * (-growth[rows].diff(dim=0)).exp() - prices[:-1]) * discount[rows][:-1]
    hedged = (holdings[:-1] * (gains + cash.diff(dim=0))[:, None]).sum(2).cumsum(0)
    spans = grid.fine_times(x)[rows].diff()[:, None]
    hedged = hedged - (charge[:-1] * discount[rows][:-1] * spans).cumsum(0)
    paid = (ledger.paid[0] * discount).cumsum(0)[rows]
    owed = value * discount[rows] + paid
    return (owed[0] + torch.cat([torch.zeros_like(owed[:1]), hedged]) - owed) / discount[rows]
