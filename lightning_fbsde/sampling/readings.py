"""What a problem reads off its paths, with time first."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import Menu, on_steps
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import Settlement, proceeds, settle
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import packed


@dataclass
class Readings:
    """What the payoff and the driver read off B paths.

    Attributes:
        x: (N+1, B, state) the process at the step dates.
        terminal: (B, V) the payoff at maturity.
        exercise: (N+1, B, V) what exercise pays, if the payoff says.
        proceeds: (N+1, B, V) with early exercise, what ending the contract adds to a date's flows.
        menus: for a contract with choices, in place of those two: the options of each date.
        today: (B, V) what is paid today.
        flows: (N, B, V) what is paid within each step, with interest to its end.
        waiting: (N, B, V) see `Settlement`.
        alive: (N+1, B, 1) the chance that the contract goes on, if it can end.
        payoff_state: (N+1, B, k) the payoff's running state, if it has one.
        driver_state: (N+1, B, k) the driver's, unless it only discounts or reads X.
        order: (N+1, B, ranks) the leading assets, if the model takes them by rank.
    """

    x: Tensor
    terminal: Tensor
    exercise: Tensor | None
    proceeds: Tensor | None
    menus: list[Menu]
    today: Tensor | None
    flows: Tensor | None
    waiting: Tensor | None
    alive: Tensor | None
    payoff_state: Tensor | None
    driver_state: Tensor | None
    order: Tensor | None

    def ended_today(self) -> Tensor:
        """(B, V) all that is paid if the contract is exercised today."""
        assert self.proceeds is not None
        return self.proceeds[0] if self.today is None else self.proceeds[0] + self.today


def read(problem: Problem, paths: Paths, ranks: int = 0, dates: slice = slice(None)) -> Readings:
    """ranks: if not 0, the payoff's state is made of the scores of this many leading assets.
    dates: the step dates to keep. Flows are kept for every step.
    """

    def kept(series: Tensor | None) -> Tensor | None:
        return None if series is None else time_first(series[:, dates], paths.x)

    paid, x = settle(problem, paths), packed(paths.at_steps(paths.x)[:, dates].transpose(0, 1))
    state, order = (
        _ranked(problem, paths, ranks, dates)
        if ranks
        else (kept(problem.payoff.state(paths)), None)
    )
    return Readings(
        x=x if problem.process.as_shipped else x.contiguous(),
        **_paid(problem, paths, paid, dates),
        exercise=kept(paid.exercise),
        waiting=time_first(paid.waiting, x),
        alive=kept(paid.alive),
        payoff_state=state,
        driver_state=kept(problem.driver.state(paths)) if problem.driver.has_state else None,
        order=order,
    )


def payments(problem: Problem, paths: Paths) -> dict[str, Any]:
    """The fields of `Readings` that say what is paid, which is all that discounting needs."""
    return _paid(problem, paths, settle(problem, paths), slice(None))


def _paid(problem: Problem, paths: Paths, paid: Settlement, dates: slice) -> dict[str, Any]:
    stops, x = problem.exercise.early and problem.exercise.modes is None, paths.x
    menus = problem.payoff.choice_menus(paths)
    return {
        "terminal": paid.terminal.to(x.dtype, copy=True),
        "proceeds": time_first(proceeds(problem, paths, paid, dates) if stops else None, x),
        "menus": on_steps(menus, range(paths.grid.steps + 1)[dates]),
        "today": None if paid.today is None else paid.today.clone(),
        "flows": time_first(paid.flows, x),
    }


def driver_path(problem: Problem, paths: Paths, readings: Readings, pieces: int) -> Tensor:
    """(N r + 1, B, k) the driver's state, with each step of `paths` cut into r pieces.

    On the step dates it is that of `readings`. A state that is defined by those dates is
    interpolated between them.
    """
    grid, stated = paths.grid, readings.driver_state
    finer = TimeGrid(grid.maturity, grid.steps * pieces, grid.substeps // pieces, grid.uneven)
    if stated is None:
        return paths.x[:, :: finer.substeps].transpose(0, 1)
    own = stated.new_zeros(finer.steps + 1, 1, 1)
    if not problem.traits.reads_steps:
        own = problem.driver.state(replace(paths, grid=finer)).transpose(0, 1).to(stated)
    apart, shares = stated - own[::pieces], torch.arange(pieces).to(stated) / pieces
    between = torch.lerp(apart[:-1, None], apart[1:, None], shares[:, None, None])
    return own + torch.cat([between.flatten(0, 1), apart[-1:]])


def _ranked(problem: Problem, paths: Paths, ranks: int, dates: slice) -> tuple[Tensor, Tensor]:
    """The `payoff_state` and the `order` of `Readings`."""
    payoff = problem.payoff
    ranking = type(payoff).ranking(payoff, paths)
    if ranking is None and problem.leading_side:
        ranking = problem.leading_side * paths.process.coordinates(paths.at_steps(paths.x)), None
    if ranking is None:
        raise SettingError(f"model.ranks needs {type(payoff).__name__}.ranking: set it to 0")
    scores, *rest = (part[:, dates].transpose(0, 1) for part in ranking if part is not None)
    leaders, order = scores.topk(min(ranks, scores.shape[2]))
    return torch.cat([leaders, scores.mean(2, keepdim=True), *rest], 2), order


def time_first(series: Tensor | None, like: Tensor) -> Tensor | None:
    """(B, T) or (B, T, k) -> (T, B, k), no longer a view of the fine path."""
    if series is None:
        return None
    series = series if series.ndim == 3 else series[..., None]
    return packed(series.transpose(0, 1).to(like.dtype))
