"""Whether a payoff that states no `ranking` has one."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import Payoff


def leading_side(payoff: Payoff, paths: Paths) -> int:
    """+1 if on these paths it pays on the highest prices of the day, whichever assets they belong
    to; -1 if on the lowest; and else 0."""
    x, kind, grid = paths.x, type(payoff), paths.grid
    if kind.cash_flows(payoff, paths) is not None or kind.terminates(payoff, paths) is not None:
        return 0

    def paid(x: Tensor, step: int) -> Tensor | None:
        other = replace(paths, x=x)
        if step == grid.steps:
            return payoff.terminal(other)
        exercise = payoff.exercise(other)
        return None if exercise is None else exercise[:, step]

    def same(changed: Tensor, step: int = grid.steps) -> bool:
        before, after = paid(x, step), paid(changed, step)
        return before is None or after is None or torch.allclose(before, after, 1e-4, 1e-6)

    for step in (grid.steps // 2, grid.steps):
        today = (torch.arange(x.shape[1]) == step * grid.substeps)[:, None]
        if not (same(x.where(today, x.roll(1, 0)), step) and same(x.roll(1, 2), step)):
            return 0
    lowest, highest = (x == x.amin(2, keepdim=True)), (x == x.amax(2, keepdim=True))
    return same(x.where(~lowest, x / 2)) - same(x.where(~highest, 2 * x))
