"""What trial paths show of the dates that a user's payoff reads."""

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.problems.continuation import RefinedPaths
from lightning_fbsde.problems.freezing import frozen
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.base import driven, trial_jumps
from lightning_fbsde.problems.settlement import paid_by_date, settle
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.tensors import full_precision

# With fewer distinct amounts than this among the trial's payments, their agreement shows little.
_FEWEST_AMOUNTS = 8


def fine_date_warnings(problem: Problem, grid: TimeGrid, like: Tensor) -> list[str]:
    if not reads_fine_dates(problem, grid, like):
        return []
    return [
        f"{type(problem.payoff).__name__} reads the path on the grid's {grid.fine_steps:,} dates, "
        "so this is the price of the contract on those dates, and not of a continuous one: set "
        "data.steps and data.substeps, or keep the contract's dates in a Schedule"
    ]


@torch.no_grad()
def reads_fine_dates(problem: Problem, grid: TimeGrid, like: Tensor) -> bool:
    """Whether what a user's class pays changes with the path on dates that it does not name.

    Those dates are taken from other paths. Integrals and extremes, which a run refines, are not.
    """
    if problem.windowed:
        return False
    named = torch.zeros(grid.fine_steps + 1, 1, dtype=torch.bool, device=like.device)
    named[[0, -1, *grid.positions(problem.payoff.value_jump_times()).tolist()]] = True
    named[[step * grid.substeps for step in problem.exercise.steps(grid)]] = True
    with full_precision(like.device):
        problem, paths = _trial(problem, grid, like)
        before, x = _payments(problem, paths), paths.x.where(named, paths.x.roll(1, 0))
        return _differ(
            before, _payments(problem, RefinedPaths(paths.process, grid, x, finer=paths))
        )


@torch.no_grad()
def pays_alike(problem: Problem, grid: TimeGrid, other: TimeGrid) -> bool:
    """Whether the payoff is seen to be the same contract on two grids.

    Paths on the first are interpolated to the dates of the other. Some move up to four times as far
    as they should, to reach terms that seldom matter.
    """
    problem, paths = _trial(problem, grid, torch.empty(0), wildest=4)
    places = np.interp(other.dates, grid.dates, np.arange(grid.fine_steps + 1)).round(6)
    left, right = torch.tensor(np.stack([np.floor(places), np.ceil(places)])).long()
    x = paths.x[:, left].lerp(paths.x[:, right], paths.x.new_tensor(places % 1)[:, None])
    uniform = None if paths.uniform is None else paths.uniform[:, right[1:] - 1]
    before = _payments(problem, paths)
    after = _payments(problem, Paths(paths.process, other, x, uniform))
    finite = before.isfinite().all(1) & after.isfinite().all(1)
    before, after = before[finite], after[finite]
    return len(before.unique()) >= _FEWEST_AMOUNTS and torch.allclose(before, after, 1e-4, 1e-6)


@torch.no_grad()
def reads_its_past(problem: Problem, grid: TimeGrid) -> bool:
    """False if the payoff is seen to pay on the day's state alone, half way and at maturity; or if
    it is `windowed`, and asks for no running quantity."""
    problem, paths = _trial(problem, grid, torch.empty(0))
    whole = settle(problem, paths)
    if problem.windowed:
        return bool(paths.readings)
    if whole.flows is not None or whole.alive is not None or not whole.terminal.any():
        return True
    decisions = problem.exercise.steps(grid)
    for step in (*decisions[len(decisions) // 2 :][:1], grid.steps):
        today = (torch.arange(grid.fine_steps + 1) == step * grid.substeps)[:, None]
        x = paths.x.where(today, paths.x.roll(1, 0))
        before, after = (
            paid.terminal if paid.exercise is None or step == grid.steps else paid.exercise[:, step]
            for paid in (whole, settle(problem, Paths(paths.process, grid, x, paths.uniform)))
        )
        if _differ(before, after):
            return True
    return False


def _trial(
    problem: Problem, grid: TimeGrid, like: Tensor, wildest: float = 1
) -> tuple[Problem, Paths]:
    """A frozen copy of the problem, and some paths, whose noise is scaled by up to `wildest`."""
    problem, generator = frozen(problem, like), torch.Generator().manual_seed(0)
    process = problem.process
    size = max(8, min(512, 2**22 // (grid.fine_steps * process.noise_size)))
    dw = torch.randn(size, grid.fine_steps, process.noise_size, generator=generator).to(like)
    dw *= torch.linspace(1, wildest, size).to(like)[:, None, None]
    uniform = torch.rand(size, grid.fine_steps, generator=generator).to(like)
    dw *= grid.fine_spans(like).sqrt()[:, None]
    x = driven(process.simulate, grid, dw, trial_jumps(process, grid, dw, generator)).to(like.dtype)
    return problem, Paths(process, grid, x, uniform if problem.payoff.continuous else None)


def _payments(problem: Problem, paths: Paths) -> Tensor:
    """(B, k) what maturity and each exercise date pay; the flows' sum, and its moment in time."""
    own, decisions = settle(problem, paths), problem.exercise.steps(paths.grid)
    parts = [own.terminal]
    if own.exercise is not None:
        parts.append(own.exercise[:, decisions])
    if own.flows is not None:
        flows, elapsed = paid_by_date(problem, paths), paths.grid.fine_times(paths.x)[:, None]
        parts += [(flows * (elapsed / problem.maturity) ** power).sum(1) for power in (0, 1)]
    return torch.cat([part.flatten(1) for part in parts], 1)


def _differ(before: Tensor, after: Tensor) -> bool:
    return bool(((after - before).abs() > 1e-5 * before.abs().max()).any())
