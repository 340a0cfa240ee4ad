"""The intrinsic value: what a payoff would pay if its maturity were now.

Where the payoff reads only the final state, the solution is often close to a simple function of
this, however many components the state has. It only informs the networks.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.statement import Statement
from lightning_fbsde.tensors import full_precision


class Intrinsic(NamedTuple):
    """Attributes:
    value: (N, B, V).
    gradient: (N, B, V, state); zero if the payoff has none.
    """

    value: Tensor
    gradient: Tensor


def intrinsic(problem: Statement, x: Tensor) -> Intrinsic:
    """At the states x (N, B, state)."""
    grid = TimeGrid(problem.maturity, 1, 1)
    with torch.inference_mode(False), torch.enable_grad(), full_precision(x.device):
        flat = x.flatten(0, 1).clone(memory_format=torch.contiguous_format).requires_grad_()
        value = paid_now(problem, grid, flat)
        slopes = [
            torch.autograd.grad(each.sum(), flat, retain_graph=True, materialize_grads=True)[0]
            if value.requires_grad
            else torch.zeros_like(flat)
            for each in value.unbind(1)
        ]
    parts = (value.detach(), slopes[0][:, None] if len(slopes) == 1 else torch.stack(slopes, 1))
    return Intrinsic(*(each.nan_to_num(0, 0, 0).unflatten(0, x.shape[:2]) for each in parts))


def paid_now(problem: Statement, grid: TimeGrid, x: Tensor) -> Tensor:
    """x (B, state) -> (B, V). grid: one step, to the maturity."""
    still = Paths(problem.process, grid, torch.stack([x.detach(), x], 1))
    return problem.payoff.terminal(still).reshape(len(x), -1).to(x.dtype)
