"""Whether a user's payoff makes the fine dates of `data` a part of its contract."""

import torch
from torch import Tensor

from lightning_fbsde.problems.continuation import RefinedPaths
from lightning_fbsde.problems.freezing import frozen
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.tensors import full_precision


def fine_date_warnings(problem: Problem, grid: TimeGrid, like: Tensor) -> list[str]:
    if not reads_fine_dates(problem, grid, like):
        return []
    return [
        f"{type(problem.payoff).__name__} reads the path on the grid's {grid.fine_steps:,} dates, "
        "so this is the price of the contract on those dates, and not of a continuous one: set "
        "data.steps and data.substeps, or keep the contract's dates in a Schedule"
    ]


def reads_fine_dates(problem: Problem, grid: TimeGrid, like: Tensor) -> bool:
    """Whether what a user's class pays changes with the path on dates that it does not name.

    Those dates are taken from other paths. Integrals and extremes, which a run refines, are not.
    """
    if problem.windowed:
        return False
    problem, generator = frozen(problem, like), torch.Generator().manual_seed(0)
    process, decisions = problem.process, [*problem.exercise.steps(grid), grid.steps]
    size = max(8, min(512, 2**22 // (grid.fine_steps * process.noise_size)))
    dw = torch.randn(size, grid.fine_steps, process.noise_size, generator=generator).to(like)
    uniform = torch.rand(size, grid.fine_steps, generator=generator).to(like)
    named = torch.zeros(grid.fine_steps + 1, 1, dtype=torch.bool, device=like.device)
    named[[0, *grid.positions(problem.payoff.value_jump_times()).tolist()]] = True
    named[[step * grid.substeps for step in decisions]] = True

    def paid(paths: Paths) -> Tensor:
        own = settle(problem, paths)
        early = None if own.exercise is None else own.exercise[:, decisions[:-1]]
        parts = (own.terminal, own.flows, early)
        return torch.cat([part.flatten(1) for part in parts if part is not None], 1)

    with torch.no_grad(), full_precision(like.device):
        x = process.simulate(grid, dw * grid.fine_spans(like).sqrt()[:, None]).to(like.dtype)
        paths = Paths(process, grid, x, uniform if problem.payoff.continuous else None)
        before = paid(paths)
        after = paid(RefinedPaths(process, grid, x.where(named, x.roll(1, 0)), finer=paths))
    return bool(((after - before).abs() > 1e-5 * before.abs().max()).any())
