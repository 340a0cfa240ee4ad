"""A contract on its last day, which is worth what it pays at today's prices."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from lightning_fbsde.contracts.menus import on_steps
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.settlement import Settlement, proceeds, settle
from lightning_fbsde.problems.statement import Statement
from lightning_fbsde.problems.trial import Trial, attempted

# In years, what stands for no time at all.
INSTANT = 1e-24


def paid_at_once(problem: Statement, grids: Sequence[TimeGrid] = ()) -> Tensor:
    """(V,) for a problem whose maturity is an `INSTANT`. grids: see `Traits`."""

    def paid(trial: Trial) -> Tensor:
        paths = trial.paths()
        paths = replace(paths, x=paths.x[:, :1].expand_as(paths.x).contiguous())
        due, right = settle(trial.problem, paths), problem.exercise
        value = due.terminal
        if right.modes:
            value = _chosen(trial.problem, paths, due)
        else:
            best = proceeds(trial.problem, paths, due, slice(None)) if right.early else None
            value = value if best is None else best[:, -1]
            value = value if due.flows is None else value + due.flows.sum(1)
            value = right.better(value, best[:, 0]) if best is not None and right.today else value
        return (value if due.today is None else value + due.today)[0]

    return attempted(paid, problem, [problem.grid(1, 1), *grids], 2).double() + 0.0  # Not -0.0.


def _chosen(problem: Statement, paths: Paths, due: Settlement) -> Tensor:
    """(B, 1) after today's flows, if each side makes its best choices."""
    value = due.terminal.expand(-1, problem.exercise.mode_count)
    menus = problem.payoff.choice_menus(paths)
    for step in reversed(range(paths.grid.steps + 1)):
        for menu in on_steps(menus, range(step, step + 1)):
            value = menu.at_best(value)
        if step and due.flows is not None:
            value = value + due.flows[:, step - 1]
    return value[:, :1]
