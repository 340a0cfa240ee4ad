"""A script's menus on a batch of paths."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import Menu, at_modes
from lightning_fbsde.contracts.script.modes import ModeTable
from lightning_fbsde.contracts.script.stage import Stage
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.tensors import Constant


class Interest(NamedTuple):
    """Attributes:
    to_step: (F+1,) what 1 on each fine date has become by the step date that is next.
    since_touch: (F+1, B or 1) what the payment of a touch has earned by its fine date.
    """

    to_step: Tensor
    since_touch: Tensor | None


class Menus:
    """Args:
        dates: for each stage, its fine dates, and the times that the script sees on them.
        shared: (B, F+1, width) what the stages' routines wrote.

    Attributes:
        menus: those of step dates. What a touch does between two is part of the later one's.
        faults: the time and the mark of lines that had no finite value.
    """

    def __init__(
        self,
        table: ModeTable,
        grid: TimeGrid,
        dates: Mapping[Stage, Sequence[tuple[int, float]]],
        shared: Tensor,
        interest: Interest,
    ) -> None:
        self._table, self._grid, self._interest = table, grid, interest
        self._shared = shared.permute(2, 1, 0)
        self.faults: list[tuple[float, int]] = []
        fine = [self._menu(stage, *zip(*rows, strict=True)) for stage, rows in dates.items()]
        within = [menu for menu in fine if menu.steps[0] % grid.substeps]
        self.menus = [
            menu._replace(steps=tuple(date // grid.substeps for date in menu.steps))
            for menu in fine
            if not menu.steps[0] % grid.substeps
        ]
        if within:
            first = self._within_steps(within)
            self.menus = [_then(first.of(list(menu.steps)), menu) for menu in self.menus]

    def _menu(self, stage: Stage, dates: tuple[int, ...], times: tuple[float, ...]) -> Menu:
        """Its `steps` are fine dates."""
        table, like = self._table, self._shared
        fixed, leads_to, possible = self._grid.cached(
            (stage, dates), partial(self._constants, stage, table.snapped(np.array(times)))
        )
        read = stage.read([each.like(like) for each in fixed], like[:, dates])
        targets = leads_to.like(like.new_empty(0, dtype=torch.long))
        if read.case is not None:
            shape = torch.broadcast_shapes((*targets.shape[:3], 1), read.case.shape)
            targets = targets.expand(*shape[:3], -1).gather(3, read.case.expand(shape))
        paid, (to_step, since_touch) = read.paid, self._interest
        if since_touch is not None:
            paid = paid + read.touched * since_touch[dates, None]
        if dates[0] % self._grid.substeps:
            paid = paid * to_step[dates, None, None]
        amounts = [paid, *read.lagged]
        if read.fault is not None:
            marks = (read.fault * possible.like(like)[:, :, None]).amax((0, 2, 3)).tolist()
            self.faults += [(t, int(mark)) for t, mark in zip(times, marks, strict=True) if mark]
            amounts = [each.nan_to_num(0, 0, 0) for each in amounts]
        paid, *lagged = (each.expand(len(targets), -1, -1, -1) for each in amounts)
        return Menu(dates, stage.tree, paid, targets, tuple(lagged))

    def _constants(
        self, stage: Stage, times: np.ndarray
    ) -> tuple[list[Constant], Constant, Constant]:
        modes = self._table.modes
        return (
            list(map(Constant, stage.fixed(modes.values, times))),
            Constant(self._table.targets(stage, times)),
            Constant(modes.possible(times, after=False)),
        )

    def _within_steps(self, menus: list[Menu]) -> Menu:
        """One option for each step date: all that happens on the fine dates before it."""
        grid, like, modes = self._grid, self._shared, len(self._table.modes)
        shape = (1, grid.steps + 1, modes, like.shape[2])
        paid, *lagged = (like.new_zeros(shape) for _ in range(1 + len(menus[0].lagged)))
        targets = torch.arange(modes, device=like.device)[:, None].expand(shape).clone()
        whole = Menu(tuple(range(grid.steps + 1)), 0, paid, targets, tuple(lagged))
        for place in range(1, grid.substeps):
            for menu in menus:
                if rows := [i for i, at in enumerate(menu.steps) if at % grid.substeps == place]:
                    steps = [menu.steps[i] // grid.substeps + 1 for i in rows]
                    both = _then(whole.of(steps), menu.of(rows))
                    for series, part in zip(whole.series, both.series, strict=True):
                        series[:, steps] = part
        return whole


def _then(first: Menu, second: Menu) -> Menu:
    """The options of `second`, after the only one of `first`."""
    (reached,), (dates, modes) = first.targets, first.targets.shape[1:3]
    ended, last = reached == modes, reached.clamp(max=modes - 1)

    def later(series: Tensor, if_ended: int) -> Tensor:
        each = (at_modes(option.expand(dates, modes, -1), last) for option in series)
        return torch.stack([option.masked_fill(ended, if_ended) for option in each])

    lagged = zip(first.lagged, second.lagged, strict=True)
    return second._replace(
        amounts=first.amounts + later(second.amounts, 0),
        targets=later(second.targets, modes),
        lagged=tuple(early + later(late, 0) for early, late in lagged),
    )
