"""A term sheet as a script."""

import copy
import datetime as dt
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.exercise import Choices, Exercise
from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.lags import Lagged, Lags
from lightning_fbsde.contracts.menus import Menu
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import Edge, Payoff, ProblemTerms
from lightning_fbsde.contracts.payoffs.vanilla import ranked_state
from lightning_fbsde.contracts.script.compiled import Compiled
from lightning_fbsde.contracts.script.contract import Contract
from lightning_fbsde.contracts.script.events import Event, read_events, read_state
from lightning_fbsde.contracts.script.menus import Interest, Menus
from lightning_fbsde.contracts.script.replay import owing, replayed
from lightning_fbsde.contracts.script.syntax import Source
from lightning_fbsde.contracts.script.touches import Touches
from lightning_fbsde.dates.curves import Curve, forward, integrated
from lightning_fbsde.dates.layout import build_grid
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.settings import SettingError

# What a key of an event can hold. It is not `Any`, whose text a config's parser would read as YAML.
_Scalar = str | float | dt.date | None
EventSetting = str | int | list[_Scalar] | dict[str, _Scalar | list[float | None]] | None
_PAYING = {"exercise", "terminal", "cash_flows", "terminates"}


class Script(Payoff):
    """A contract as events, each a few lines of a subset of Python that is never run as Python.

    Args:
        events: each has `do`, and either `dates`, a schedule, or `touch`, {low: ..., high: ...},
            with any `between`, [start, end]. `do` may assign, use if, elif and else, and call
            pay(amount) and stop(). S is the price, or the vector of them, and t the time in years.
            holder_chooses() and issuer_chooses() are true where that is best for that side.
        state: each variable's first value: a number, or a list with one for each asset.
        exercise: an expression: what ending the contract pays, on the exercise dates and at
            maturity, after that date's events.

    Examples:
        >>> digital = Script([{"dates": ["6M"], "do": "pay(10 if S > 105 else 0)"}])
    """

    windowed = True
    _compiled: Compiled
    _lags: Lags
    _elapsed = 0.0

    def __init__(
        self,
        events: list[dict[str, EventSetting]] | None = None,
        state: dict[str, float | list[float]] | None = None,
        exercise: str | float | None = None,
    ) -> None:
        self._today = read_state(state)
        self._events_given = read_events(events, self._today)
        self._amount = None
        if exercise is not None:
            text = repr(exercise) if type(exercise) in (int, float) else exercise
            self._amount = Source("problem.payoff.exercise", text, self._today, expression=True)
            for call in self._amount.choices:
                self._amount.refuse(call, "a choice belongs in an event, and not in exercise")
        self._take(self._events_given)

    def _take(self, events: list[Event]) -> None:
        self._events_given, self.schedules = events, [event.schedule for event in events]
        self.continuous = any(event.levels for event in events)

    @property
    def _events(self) -> list[Event]:
        """With their times in years."""
        pairs = zip(self._events_given, self.schedules, strict=True)
        return [replace(event, schedule=schedule) for event, schedule in pairs]

    def aged(self, past: Fixings) -> Self | None:
        terms = (self._amount, Exercise(), past.traded, len(past.spot), past.positive)
        waits = Contract(self._today, self._events, *terms).lags  # It also finds any fault.
        if past.matured and not waits:
            return None
        if (standing := replayed(self._today, self._events, past)) is None:
            return None
        if not (self._amount or any(event.schedule for event in standing.events)):
            return None
        twin, events = copy.copy(self), standing.events
        if past.owed or len(events) < len(self.schedules):  # A script must pay something.
            source = Source("what is owed", owing(past.owed), standing.state)
            events = [Event(source.name, source, Schedule([0]).on(past.calendar), {}), *events]
        twin._today, twin._elapsed = standing.state, past.elapsed
        twin._take(events)
        if moved := [f"{k} is {v}" for k, v in standing.state.items() if v != self._today[k]]:
            past.remarks.append(f"As the script stands today, {', '.join(moved)}")
        return twin

    def fixed_for(self, problem: ProblemTerms) -> Self:
        if problem.exercise.early and self._amount is None:
            raise SettingError(
                "problem.exercise_dates needs problem.payoff.exercise: what exercise pays"
            )
        twin, process = copy.copy(self), problem.process
        contract = Contract(
            self._today,
            self._events,
            self._amount,
            problem.exercise,
            problem.calendar,
            len(problem.start_prices),
            process.bridge_scale.positive,
            self._elapsed,
        )
        twin._compiled = Compiled(contract)
        twin._lags = Lags(contract.lags, problem.calendar, problem.accrual_rate)
        if (contract.choices or contract.lags) and (own := sorted(_PAYING & self.overridden)):
            raise SettingError(
                f"{type(self).__name__}.{own[0]} cannot see what is decided or paid later, so a "
                "script with choices or after= cannot override it: write that payment in the script"
            )
        if twin._compiled.between_dates and problem.discount_rate is None:
            raise SettingError(
                "problem.driver: a touch that reads or changes a mode needs plain discounting. "
                "Watch that level on dates"
            )
        if self.as_shipped:  # A subclass may pay in some other way.
            twin.nonnegative = contract.nonnegative
            twin.smoothed = (
                self.continuous and contract.only_knocks_out and process.bridges_as_brownian()
            )
            plain = twin.smoothed and not contract.choices
            twin.jumps_at_barrier = plain and twin._jumps_at_barrier(problem)
        return twin

    def rights_beside(self, stated: Exercise) -> Exercise:
        compiled, contract = self._compiled, self._compiled.contract
        if compiled.table is None:
            return stated
        calls = [(s, *each) for s in contract.sources for each in s.choices.items()]
        alone = "holder" if any(sign > 0 for *_, sign in calls) else "issuer"
        return Choices(
            stated.by if stated.early else alone,
            tuple(time for time in compiled.decision_times if time < contract.maturity),
            stated.schedule,
            compiled.table.modes,
            right=stated,
            places={contract.choices[c]: f"{s.name}, line {c.lineno}" for s, c, _ in calls},
            between_dates=compiled.between_dates,
        )

    def discounted_at(self, rate: float | Curve) -> Self:
        twin = copy.copy(self)
        twin._lags = replace(self._lags, rate=rate)
        return twin

    # What it pays

    def exercise(self, paths: Paths) -> Tensor | None:
        return self._amounts(paths, "exercise")

    def exercise_before(self, paths: Paths) -> Tensor | None:
        return self._amounts(paths, "before") if self.as_shipped else None

    def terminal(self, paths: Paths) -> Tensor:
        return self._results(paths)["terminal"][:, -1, 0]

    def cash_flows(self, paths: Paths) -> Tensor | None:
        return self._amounts(paths, "flows")

    def leading_flows(self, paths: Paths) -> Tensor | None:
        return self._amounts(paths, "touched")

    def flow_lead(self, paths: Paths) -> Tensor | None:
        if "touched" not in self._compiled.widths:
            return None
        return Touches(self._compiled.contract, paths, self.smoothed).mean_lead()

    def terminates(self, paths: Paths) -> Tensor | None:
        return self._amounts(paths, "ends")

    def require_defined(self, paths: Paths) -> None:
        self._compiled.require_defined(self._results(paths))
        if self._compiled.table and (faults := self._menus(paths).faults):
            time, mark = min(faults)
            raise SettingError(self._compiled.contract.explained(mark, time))

    def lags(self) -> Lags | None:
        return self._lags if self._lags.waits else None

    def lagged_flows(self, paths: Paths) -> Lagged | None:
        return None if self.lags() is None else Lagged(self._lags, self._results(paths)["lagged"])

    def choice_menus(self, paths: Paths) -> list[Menu]:
        return self._menus(paths).menus if self._compiled.table else []

    # For the networks

    def state(self, paths: Paths) -> Tensor | None:
        ranking = self.ranking(paths)
        return self._results(paths).get("features") if ranking is None else ranked_state(*ranking)

    def has_ranking(self) -> bool:
        return self._compiled.features.ranks

    def ranking(self, paths: Paths) -> tuple[Tensor, Tensor | None] | None:
        results = self._results(paths)
        return (results["scores"], results.get("features")) if "scores" in results else None

    # For Greeks and reports

    def value_jump_times(self) -> list[float]:
        contract = self._compiled.contract
        times = [
            t for e in contract.events for t in (e.window[:1] if e.levels else e.schedule.times)
        ]
        timed = self._amount is not None and "t" in self._amount.read
        return [time for time in times if time] + [contract.maturity] * timed

    def value_edges(self, asset: int) -> list[Edge]:
        edges = super().value_edges(asset)
        for event in self._compiled.contract.touches:
            for side, level in event.levels.items():
                own = level[asset] if isinstance(level, list) else level
                edges += [Edge(event.window[0], own, side)] * bool(np.isfinite(own))
        return edges

    def remarks(self, problem: ProblemTerms) -> list[str]:
        spots = np.array(problem.start_prices)
        return [
            f"{event.name}: a price is beyond its {'high' if side > 0 else 'low'} today, so it "
            "runs at once"
            for event in self._compiled.contract.touches
            for side, level in event.levels.items()
            if not (event.window[0] or event.ran) and (side * (spots - level) >= 0).any()
        ]

    def events_in_years(self) -> list[dict[str, Any]]:
        """The events as they were given, with their times in years."""
        stated = enumerate(self._init_args.get("events") or [])
        given = {f"problem.payoff.events[{i}]": each for i, each in stated}
        return [
            given.get(event.name, {"do": event.source.text})
            | {"between" if event.levels else "dates": list(event.times)}
            for event in (self._compiled.contract.events if given else ())
        ]

    def _results(self, paths: Paths) -> dict[str, Tensor]:
        key = (self._compiled, self.smoothed)
        return paths.once(key, lambda: self._compiled.run(paths, self.smoothed, self._lags))

    def _menus(self, paths: Paths) -> Menus:
        def compute() -> Menus:
            compiled, grid, rate = self._compiled, paths.grid, self._lags.rate
            assert compiled.table is not None
            ends = grid.step_dates[-(-np.arange(grid.fine_steps + 1) // grid.substeps)]
            growth = paths.x.new_tensor(
                np.exp(integrated(rate, ends) - integrated(rate, grid.dates))
            )
            earned = None
            if compiled.between_dates and (lead := self.flow_lead(paths)) is not None:
                earned = (forward(rate, (grid.fine_times(lead) - lead).relu()) * lead).expm1().T
            shared = self._results(paths).get("shared", paths.x[..., :0])
            stages = compiled.plan(paths).stages
            return Menus(compiled.table, grid, stages, shared, Interest(growth, earned))

        return paths.once((self._compiled, self.smoothed, "menus"), compute)

    def _amounts(self, paths: Paths, name: str) -> Tensor | None:
        series = self._results(paths).get(name)
        return None if series is None else series[..., 0]

    def _jumps_at_barrier(self, problem: ProblemTerms) -> bool:
        """Seen on paths that stand still, and end on a level or just inside it."""
        contract = self._compiled.contract
        event = max(contract.touches, key=lambda each: each.window)
        if event.window[1] < problem.maturity:
            return False
        times = [*(schedule.times for schedule in self.schedules), problem.process.jump_times]
        grid = build_grid(problem.maturity, 1, 1, (), times)
        for level in event.levels.values():
            x = torch.tensor(problem.start_state, dtype=torch.float64, device="cpu")
            x = x.repeat(3, grid.fine_steps + 1, 1)
            x[:, -1, 0] = x.new_tensor(level).lerp(x[:, 0, 0], x.new_tensor([0, 1e-6, 2e-6]))
            results = self._compiled.run(Paths(problem.process, grid, x), True, self._lags)
            paid = results["terminal"][:, -1, 0] + results.get("touched", 0 * x)[:, -1, 0]
            across, inside = paid.diff(dim=0).abs()
            if across > 10 * inside:
                return True
        return False
