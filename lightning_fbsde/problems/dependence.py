"""What a payoff and a driver depend on, seen by changing part of some paths."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_fbsde.contracts.continuation import RefinedPaths
from lightning_fbsde.contracts.paths import Key, Paths
from lightning_fbsde.contracts.statistics import Integral
from lightning_fbsde.problems.settlement import paid_by_date, settle
from lightning_fbsde.problems.statement import Statement


def reads_fine_dates(problem: Statement, paths: Paths) -> bool:
    """Whether a payment, or the driver's state, changes with the path on dates that nobody named.

    Integrals and extremes do not count, since a run refines them.
    """
    grid, driver = paths.grid, problem.driver

    def keeping(dates: list[int]) -> Paths:
        return RefinedPaths(paths.process, grid, _others_but_on(paths, dates), finer=paths)

    named = [0, -1, *grid.positions(problem.payoff.value_jump_times()).tolist()]
    named += [step * grid.substeps for step in problem.exercise.steps(grid)]
    if _differ(payments(problem, paths), payments(problem, keeping(named))):
        return True
    steps = list(range(0, grid.fine_steps + 1, grid.substeps))
    return driver.has_state and _differ(driver.state(paths), driver.state(keeping(named + steps)))


def reads_steps(problem: Statement, paths: Paths) -> bool:
    """Whether they change when the same fine dates all become step dates."""
    grid = paths.grid

    def read(on: Paths, stride: int) -> list[Tensor | None]:
        paid = settle(problem, on)
        by_step = (paid.exercise if problem.exercise.early else None, problem.driver.state(on))
        shared = [None if series is None else series[:, ::stride] for series in by_step]
        return [paid.terminal, paid_by_date(problem, on), *shared]

    few, many = (
        read(_Trapezoid(paths.process, each, paths.x, paths.uniform, jumps=paths.jumps), stride)
        for each, stride in ((grid, 1), (grid.without_substeps, grid.substeps))
    )
    return any(map(_differ, few, many))


def reads_its_past(problem: Statement, paths: Paths) -> bool:
    """False if the payoff is seen to pay on the day's state alone, half way and at maturity."""
    whole, grid = settle(problem, paths), paths.grid
    if whole.flows is not None or whole.alive is not None or not whole.terminal.any():
        return True
    decisions = problem.exercise.steps(grid)
    for step in (*decisions[len(decisions) // 2 :][:1], grid.steps):
        other = replace(paths, x=_others_but_on(paths, [step * grid.substeps]))
        before, after = (
            paid.terminal if paid.exercise is None or step == grid.steps else paid.exercise[:, step]
            for paid in (whole, settle(problem, other))
        )
        if _differ(before, after):
            return True
    return False


def forgets(problem: Statement, paths: Paths) -> bool:
    """Whether all that comes from a step date on is the same after another start and past."""

    def later(on: Paths, step: int) -> list[Tensor | None]:
        paid = settle(problem, on)
        series = (
            paid.exercise if problem.exercise.early else None,
            paid.flows,
            problem.driver.state(on),
        )
        return [paid.terminal, *(None if each is None else each[:, step:] for each in series)]

    if problem.exercise.modes or problem.payoff.lags() or settle(problem, paths).alive is not None:
        return False
    grid = paths.grid
    for step in {1, max(grid.steps // 2, 1), grid.steps}:
        x, date = paths.x.clone(), step * grid.substeps
        x[:, :date] = paths.x.roll(1, 0)[:, -date:]
        if any(map(_differ, later(paths, step), later(replace(paths, x=x), step))):
            return False
    return True


def leading_side(problem: Statement, paths: Paths) -> int:
    """+1 if the payoff pays on the highest prices of the day, whichever assets they belong to; -1
    if on the lowest; and else 0."""
    x, grid, whole = paths.x, paths.grid, settle(problem, paths)
    if whole.flows is not None or whole.alive is not None:
        return 0

    def same(changed: Tensor, step: int = grid.steps) -> bool:
        paid = settle(problem, replace(paths, x=changed))
        if step == grid.steps or whole.exercise is None or paid.exercise is None:
            return step < grid.steps or not _differ(whole.terminal, paid.terminal)
        return not _differ(whole.exercise[:, step], paid.exercise[:, step])

    for step in (grid.steps // 2, grid.steps):
        today = _others_but_on(paths, [step * grid.substeps])
        if not (same(today, step) and same(x.roll(1, 2), step)):
            return 0
    lowest, highest = (x == x.amin(2, keepdim=True)), (x == x.amax(2, keepdim=True))
    return same(x.where(~lowest, x / 2)) - same(x.where(~highest, 2 * x))


class _Trapezoid(Paths):
    """Paths whose time integrals are the same however the fine dates are grouped into steps."""

    def _values(self, key: Key, series: Tensor) -> Tensor:
        statistic, grid = key[0], self.grid.without_substeps
        if not isinstance(statistic, Integral):
            return super()._values(key, series)
        return self.at_steps(statistic.update(statistic.start(series, grid), series, grid))


def _others_but_on(paths: Paths, dates: list[int]) -> Tensor:
    """(B, F+1, state) each path on those fine dates, and its neighbour on all others."""
    x = paths.x.roll(1, 0)
    x[:, dates] = paths.x[:, dates]
    return x


def payments(problem: Statement, paths: Paths) -> Tensor:
    """(B, k) what maturity and each exercise date pay; the flows' sum, and its moment in time."""
    own, decisions = settle(problem, paths), problem.exercise.steps(paths.grid)
    parts = [own.terminal]
    if own.exercise is not None:
        parts.append(own.exercise[:, decisions])
    if own.flows is not None:
        flows, elapsed = paid_by_date(problem, paths), paths.grid.fine_times(paths.x)[:, None]
        parts += [(flows * (elapsed / problem.maturity) ** power).sum(1) for power in (0, 1)]
    return torch.cat([part.flatten(1) for part in parts], 1)


def _differ(before: Tensor | None, after: Tensor | None) -> bool:
    if before is None or after is None:
        return False
    size = before.abs().nan_to_num(0, 0, 0)
    return bool(((after - before).abs() > 1e-5 * (size + size.mean())).any())
