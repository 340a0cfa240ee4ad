"""What a payoff pays, by step: its flows gathered, and nothing after it has ended."""

from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.time.curves import integrated


class Settlement(NamedTuple):
    """Attributes:
    terminal: (B, V) paid at maturity.
    exercise: (B, N+1, V) what exercise pays.
    flows: (B, N, V) paid within each step, with interest to its end. The first holds today's.
    alive: (B, N+1) the chance, often 0 or 1, that the contract goes on after each step date.
    """

    terminal: Tensor
    exercise: Tensor | None
    flows: Tensor | None
    alive: Tensor | None


def settle(problem: Problem, paths: Paths) -> Settlement:
    payoff, grid, size = problem.payoff, paths.grid, len(paths.x)
    exercise = payoff.exercise(paths)
    terminal = payoff.terminal_given(paths, exercise).reshape(size, -1)
    # Through the class, since an attribute of these names would hide the method.
    flows, ends = type(payoff).cash_flows(payoff, paths), type(payoff).terminates(payoff, paths)
    exercise = None if exercise is None else exercise.reshape(size, grid.steps + 1, -1)
    flows = None if flows is None else flows.reshape(size, grid.fine_steps + 1, -1)
    alive = None
    if ends is not None:
        if flows is None:
            alive = paths.running(1 - ends.to(paths.x.dtype), "prod", name="alive")
        else:
            flows, alive = _while_alive(paths, flows, ends)
            alive = paths.at_steps(alive)
        terminal = terminal * alive[:, -1:]
        exercise = None if exercise is None else exercise * alive[..., None]
    if flows is not None:
        flows = _by_step(problem, paths, flows).expand(-1, -1, terminal.shape[1])
    return Settlement(terminal, exercise, flows, alive)


def paid_by_date(problem: Problem, paths: Paths) -> Tensor:
    """(B, F+1, V or 1) the flows on each fine date."""
    payoff = problem.payoff
    flows, ends = type(payoff).cash_flows(payoff, paths), type(payoff).terminates(payoff, paths)
    flows = torch.zeros_like(paths.x[..., 0]) if flows is None else flows
    flows = flows.reshape(*paths.x.shape[:2], -1)
    return flows if ends is None else _while_alive(paths, flows, ends)[0]


def _while_alive(paths: Paths, flows: Tensor, ends: Tensor) -> tuple[Tensor, Tensor]:
    """The flows (B, F+1, V) up to the end, and the chance (B, F+1) of going on."""
    alive = paths.running(1 - ends.to(paths.x.dtype), "prod", fine=True, name="alive")
    return flows * F.pad(alive[:, :-1], (1, 0), value=1)[..., None], alive


def _by_step(problem: Problem, paths: Paths, flows: Tensor) -> Tensor:
    """(B, F+1, V) -> (B, N, V)."""
    grid, rate = paths.grid, problem.accrual_rate

    def growth() -> np.ndarray:
        ends = np.append(grid.step_dates[1], grid.step_dates[1:].repeat(grid.substeps))
        return np.exp(integrated(rate, ends) - integrated(rate, grid.dates))[:, None]

    flows = flows * grid.constant((rate, "accrual"), growth, paths.x)
    steps = flows[:, 1:].unflatten(1, (grid.steps, grid.substeps)).sum(2)
    if grid.dates[0] > 0 and not grid.aged:
        return steps  # A window's first date belongs to the step before it.
    return torch.cat([steps[:, :1] + flows[:, :1], steps[:, 1:]], 1)
