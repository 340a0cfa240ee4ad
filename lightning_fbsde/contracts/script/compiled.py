"""A script, ready to run along paths on any grid."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lightning_fbsde.contracts.lags import Lags
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.script.choosing import ChoosingDay
from lightning_fbsde.contracts.script.contract import Contract
from lightning_fbsde.contracts.script.dates import Contact, Date, Day
from lightning_fbsde.contracts.script.events import Event
from lightning_fbsde.contracts.script.execution import ONE, ZERO
from lightning_fbsde.contracts.script.features import Features
from lightning_fbsde.contracts.script.modes import ModeTable
from lightning_fbsde.contracts.script.stage import Stage
from lightning_fbsde.contracts.script.touches import Touches, watched
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.layout import build_grid
from lightning_fbsde.kernels.program import Call, Program, Routine
from lightning_fbsde.settings import SettingError

_BY_DATE = ("flows", "touched", "ends", "lagged", "shared")


class Plan(NamedTuple):
    """For one grid.

    Attributes:
        stages: for each that has a menu, its fine dates and their times.
    """

    program: Program
    stages: dict[Stage, list[tuple[int, float]]]


class Compiled:
    """Attributes:
    widths: of each series that `run` gives. They are the same on every grid.
    between_dates: whether a mode matters to what a touch does.
    decision_times: those on which a mode may matter, if the script has choices.
    table: its modes, if so.
    """

    def __init__(self, contract: Contract) -> None:
        self.contract, self.features = contract, Features(contract)
        self._places = [(leaf.detail, leaf.width) for leaf in contract.state().values()]
        self._routines: dict[Date, tuple[Routine, Stage | None]] = {}
        early = {e for e in contract.events if min(e.times, default=np.inf) < contract.maturity}
        early |= {*contract.touches}
        paying = contract.paying | (contract.stopping if contract.right.any_time else set())
        widths = {
            "state": contract.size,
            "features": self.features.width,
            "scores": contract.assets * self.features.ranks,
            "terminal": 1,
            "exercise": contract.exercise is not None and not contract.choices,
            "before": contract.right.any_time and not contract.choices,
            "flows": bool(paying & early),
            "touched": any(event.levels for event in paying),
            "ends": bool(contract.stopping & early),
            "lagged": len(contract.lags),
        }
        self.widths = {name: int(width) for name, width in widths.items() if width}
        self.between_dates, self.table = False, None
        if contract.choices:
            self.table = self._with_choices()

    def plan(self, paths: Paths) -> Plan:
        shape = (paths.kept("script") is not None, paths.process.jump_times)
        return paths.grid.cached((self, *shape), partial(self._plan, paths.grid, *shape))

    def run(self, paths: Paths, smoothed: bool, lags: Lags) -> dict[str, Tensor]:
        """Each series: (B, F+1, width) if it is one of `_BY_DATE`, and else (B, N+1, width)."""
        contract, grid, x = self.contract, paths.grid, paths.x
        past, (program, stages) = paths.kept("script"), self.plan(paths)
        widths = self.widths | ({"shared": max(each.width for each in stages)} if stages else {})
        if past is None:
            numbers = [value for values in contract.start.values() for value in values]
            past = grid.constant((self, "start"), lambda: np.array([numbers]), x)
        state = {first: past.T.narrow(0, first, width) for first, width in self._places}
        series = {
            name: x.new_zeros(x.shape[1] if name in _BY_DATE else grid.steps + 1, width, len(x))
            for name, width in {**dict.fromkeys(program.outputs, 1), **widths}.items()
        }
        touches = Touches(contract, paths, smoothed)
        inputs = {name: _input(name, touches, lags) for name in program.inputs}
        program.run(state, inputs, series, x)
        results = {name: series[name].permute(2, 0, 1) for name in widths}
        paths.keep("script", results["state"])
        return results

    def require_defined(self, results: dict[str, Tensor]) -> None:
        """Raise `SettingError` if a line had no finite value on a path that reached it."""
        fault, time = results["state"][:, -1, -2:].unbind(1)
        if not fault.is_meta and fault.any():
            path = time.where(fault != 0, np.inf).argmin()
            raise SettingError(self.contract.explained(int(fault[path]), float(time[path])))

    def _plan(self, grid: TimeGrid, continues: bool, dividends: tuple[float, ...]) -> Plan:
        calls, stages = [], defaultdict(list)
        for at, date in enumerate(self._dates(grid, continues, dividends)):
            # Today keeps its own time when a Greek ages the grid.
            time = 0.0 if grid.aged and not at else min(float(grid.dates[at]), grid.pending)
            place = (at, at // grid.substeps, time)
            if date.contacts or date.events or date.step:
                routine, stage = self._routine(date)
                calls.append(Call(routine, *place))
                if stage is not None:
                    stages[stage].append((at, time))
            if date.step:
                calls.append(Call(self.features.routine, *place))
        return Plan(Program(calls), dict(stages))

    def _routine(self, date: Date) -> tuple[Routine, Stage | None]:
        contract = self.contract
        if date in self._routines:
            return self._routines[date]
        if not contract.choices:
            return self._routines.setdefault(date, (Day(contract, date).routine(), None))
        day = ChoosingDay(contract, date, self.between_dates)
        stage = day.decided and Stage(contract, day.decided)
        routine = day.routine_with(list(stage.outputs) if stage else [])
        return self._routines.setdefault(date, (routine, stage))

    def _with_choices(self) -> ModeTable:
        contract, right = self.contract, self.contract.right
        deciding = list(filter(contract.reads_modes, contract.events))
        self.between_dates = any(event.levels for event in deciding)
        if right.any_time and contract.stopping.intersection(contract.touches):
            amount, run = contract.exercised(contract.names(), ONE, ZERO)
            self.between_dates |= bool(contract.dependence([amount, run.fault]).decided)
        # A flow within a step would be paid even if a decision had ended the contract before it.
        events = contract.events if self.between_dates or right.any_time else deciding
        self.decision_times = sorted({*right.times, *(t for e in events for t in e.times)})
        every = [time for event in contract.events for time in event.times]
        grid = build_grid(contract.maturity, 1, 1, [*right.times, *every], [])

        def stages(date: Date) -> tuple[Stage | None, Stage | None]:
            touches = Date(date.contacts, (), False, False, False, False)
            return self._routine(touches)[1], self._routine(date)[1]

        dates = zip(grid.dates.tolist(), self._dates(grid, False, ()), strict=True)
        complete = not (self.between_dates or right.any_time)
        return ModeTable(contract, [(time, *stages(date)) for time, date in dates], complete)

    def _dates(
        self, grid: TimeGrid, continues: bool, dividends: tuple[float, ...]
    ) -> Iterator[Date]:
        """One for each fine date. continues: whether the first one's events have happened."""
        events, right = self._events(grid), self.contract.right
        windows = [(contact, watched(contact[0], grid)) for contact in self._contacts()]
        late = {0, *grid.positions(dividends).tolist()}
        # Not by their positions: a trial's grid need not hold the exercise dates.
        slack, listed = 2 * SAME_TIME * grid.maturity, [*right.times, grid.maturity]
        decides = np.searchsorted(listed, grid.dates + slack) > np.searchsorted(
            listed, grid.dates - slack
        )
        for at, time in enumerate(grid.dates.tolist()):
            happens = time < grid.pending and (at > 0 or not continues)
            yield Date(
                contacts=tuple(contact for contact, window in windows if window[at]),
                events=events.get(at, ()) if happens else (),
                step=at % grid.substeps == 0,
                decides=happens and (right.any_time or bool(decides[at])),
                last=happens and time >= grid.maturity,
                foreseen=happens and right.any_time and at not in late,
            )

    def _events(self, grid: TimeGrid) -> dict[int, tuple[Event, ...]]:
        """By fine date, in the order written. One that lists a time twice runs twice."""
        due = []
        for order, event in enumerate(self.contract.events):
            times = event.window[:1] if event.levels else event.schedule.times
            for at, same in groupby(grid.positions(times).tolist()):
                due += [(at, turn, order) for turn, _ in enumerate(same) if at >= 0]
        return {
            at: tuple(self.contract.events[order] for *_, order in rows)
            for at, rows in groupby(sorted(due), lambda row: row[0])
        }

    def _contacts(self) -> list[Contact]:
        """A path meets the nearer of two levels first."""
        contacts = [(event, side) for event in self.contract.touches for side in event.levels]
        levels = {c: np.ma.masked_invalid(c[0].levels[c[1]]).mean() for c in contacts}
        return sorted(contacts, key=lambda c: (c[1], c[1] * levels[c]))


def _input(name: Hashable, touches: Touches, lags: Lags) -> Tensor:
    """(F+1, width, B)."""
    paths = touches.paths
    if not isinstance(name, tuple):
        return paths.prices.permute(1, 2, 0)
    if name[0] == "discount":
        series = lags.discounts(paths.grid, paths.x)[None, :, lags.waits.index(name[1])]
    else:
        series = getattr(touches, name[0])(*name[1:])
    return series.expand(len(paths.x), -1).T[:, None]
