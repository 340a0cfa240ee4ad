"""What a script says once its market is known: the shapes and signs of its variables, and more."""

import ast
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.contracts.script.dependence import Dependence
from lightning_fbsde.contracts.script.events import Event, Numbers
from lightning_fbsde.contracts.script.execution import ONE, ZERO, Execution, Names
from lightning_fbsde.contracts.script.syntax import MOST_CHARACTERS, Source
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.kernels.terms import Term, constant
from lightning_fbsde.settings import SettingError, each_asset

# Beside the script's variables, the state holds these. No variable can have such a name.
ALIVE, FAULT, FAULT_TIME = "is alive", "first fault", "time of fault"
_ON_PRICES = (
    "decisions change {0}, so it is a mode of the contract, and its values must not depend on "
    "prices. Pay such an amount at once, or keep it in a variable that no decision changes"
)


class Outcome(NamedTuple):
    """Attributes:
    names: the variables after an event, on the paths that run it and go on.
    """

    run: Execution
    names: Names


@dataclass(eq=False)
class Contract:
    """Attributes:
    today: each variable's first value.
    events: with their times in years.
    assets: how many prices there are.
    positive: whether they are never negative.
    elapsed: the years from the trade date to today. The script's own t counts from then.
    start: the whole state's first value, each with as many numbers as it will ever hold.
    choices: the name of each call of holder_chooses or issuer_chooses.
    modes: the variables that decisions change.
    lags: the waits that its payments have.
    """

    today: dict[str, Numbers]
    events: list[Event]
    exercise: Source | None
    right: Exercise
    calendar: Calendar
    assets: int
    positive: bool
    elapsed: float = 0.0
    start: dict[str, list[float]] = field(init=False)
    modes: list[str] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.sources = [*(event.source for event in self.events), *filter(None, [self.exercise])]
        self.touches = [event for event in self.events if event.levels]
        for event in self.touches:
            self._check_touch(event)
        self.maturity, self.choices = self.calendar.maturity, _named(self.sources)
        self.lags = tuple(dict.fromkeys(lag for s in self.sources for lag in s.lags.values()))
        for source, call, lag in ((s, *each) for s in self.sources for each in s.lags.items()):
            if getattr(lag, "business_days", 0) and self.calendar.today is None:
                source.refuse(call, f"{lag} counts business days, so set problem.today")
        assigned = {name for event in self.events for name in event.source.assigned}
        given = {k: self.numbers(f"problem.payoff.state.{k}", v) for k, v in self.today.items()}
        self._fixed = {name: values for name, values in given.items() if name not in assigned}
        self.start = {name: values for name, values in given.items() if name in assigned}
        self._signed = {name for name, values in self.start.items() if min(values) < 0}
        self._infer()

        trial = self.trial()
        amounts = [amount for outcome in trial.values() for amount in outcome.run.amounts]
        self.paying = {event for event, outcome in trial.items() if outcome.run.amounts}
        self.stopping = {e for e, outcome in trial.items() if not outcome.run.ended.equals(0)}
        if self.exercise:
            amounts.append(self.exercised(self.names(), ONE, ZERO)[0])
        if not amounts:
            raise SettingError("problem.payoff pays nothing: it needs pay(amount), or an exercise")
        self.nonnegative = all(amount.nonnegative for amount in amounts)
        self.start |= {e.name: [float(e.ran)] for e in self.touches if not e.source.stops}
        self.start |= {ALIVE: [1]} if self.stopping else {}
        self.start |= {FAULT: [0], FAULT_TIME: [0]}
        if self.choices:
            self._find_modes()

    @property
    def size(self) -> int:
        """The numbers in the state."""
        return sum(map(len, self.start.values()))

    @property
    def only_knocks_out(self) -> bool:
        """Whether each touch ends the contract, and one is watched for at a time, on one price.
        What follows a touch is then known, so its chance can stand in for a sampled one."""
        windows = sorted(event.window for event in self.touches)
        apart = all(end <= start for (_, end), (start, _) in pairwise(windows))
        return self.assets == 1 and apart and all(event.source.stops for event in self.touches)

    def numbers(self, name: str, given: Numbers) -> list[float]:
        return each_asset(name, given, self.assets) if isinstance(given, list) else [given]

    def state(self) -> Names:
        """The leaves of the state, in the order of its registers."""
        leaves, first = {}, 0
        for name, values in self.start.items():
            sign = name not in self._signed
            leaves[name] = Term("state", detail=first, width=len(values), nonnegative=sign)
            first += len(values)
        return leaves

    def names(self) -> Names:
        """The state, the constants and the market, as they stand on any date."""
        time = Term("time", nonnegative=True)
        return {
            **self.state(),
            **{name: constant(values) for name, values in self._fixed.items()},
            "S": Term("input", detail="prices", width=self.assets, nonnegative=self.positive),
            "t": time + constant(self.elapsed) if self.elapsed else time,
        }

    def happen(self, event: Event, names: Names, weight: Term, fault: Term) -> Outcome:
        run = self._execution(event.source, fault)
        after = run.block(event.source.body, names, weight)
        changed = [name for name in event.source.assigned if name in self.start]
        return Outcome(run, {name: after.names[name] for name in changed} if after else {})

    def exercised(self, names: Names, weight: Term, fault: Term) -> tuple[Term, Execution]:
        assert self.exercise is not None
        run = self._execution(self.exercise, fault)
        return run.result(names, weight), run

    def trial(self) -> dict[Event, Outcome]:
        """What each event would do if it ran now."""
        names = self.names()
        return {event: self.happen(event, names, ONE, ZERO) for event in self.events}

    def dependence(self, results: Sequence[Term]) -> Dependence:
        state = self.state()
        return Dependence(results, {state[name].detail for name in self.modes})

    def reads_modes(self, event: Event) -> bool:
        """Whether what it does depends on a decision, or changes a mode."""
        run, names = self.happen(event, self.names(), ONE, ZERO)
        results = [run.paid, run.ended, run.fault, *names.values()]
        moves = not names.keys().isdisjoint(self.modes)
        return bool(event.source.choices or moves or self.dependence(results).decided)

    def explained(self, fault: int, time: float) -> str:
        """From the two entries of the state."""
        source, line = divmod(fault - 1, MOST_CHARACTERS)
        return self.sources[source].explained(
            line + 1,
            f"this has no finite value on some path at t = {time:.6g}, as after a division by "
            "zero or the log of a negative number. Guard it with an if",
        )

    def _execution(self, source: Source, fault: Term) -> Execution:
        return Execution(source, MOST_CHARACTERS * self.sources.index(source), fault)

    def _infer(self) -> None:
        """A variable is a vector, or may be negative, if any event can make it so."""
        settled = False
        while not settled:
            settled = True
            for outcome in self.trial().values():
                for name, value in outcome.names.items():
                    if value.width > len(self.start[name]):
                        self.start[name], settled = self.start[name] * self.assets, False
                    if not (value.nonnegative or name in self._signed):
                        self._signed, settled = self._signed | {name}, False

    def _find_modes(self) -> None:
        """A variable is a mode if its value follows from a decision or a mode, or goes into one."""
        variables = {leaf.detail: name for name, leaf in self.state().items()}
        names, updates = self.names(), []
        for event in self.events:
            when = {"t": Term("input", detail="touch")} if event.levels else {}
            after = self.happen(event, names | when, ONE, ZERO).names
            updates += [(event, name, value) for name, value in after.items()]
        causes: dict[str, tuple[Event, str]] = {}
        while True:
            for event, name, value in updates:
                found = self.dependence([value])
                if not (name in causes or value in found.decided):
                    continue
                where, changed = cause = causes.setdefault(name, (event, name))
                for leaf in found.amounts_in(value):
                    if leaf.operation == "input":
                        where.source.refuse(
                            where.source.assigned[changed], _ON_PRICES.format(changed)
                        )
                    causes.setdefault(variables[leaf.detail], cause)
                if event.levels and event.name in self.start:  # Whether it has run already.
                    causes.setdefault(event.name, cause)
            if len(causes) == len(self.modes):
                return
            self.modes = [name for name in self.start if name in causes]

    def _check_touch(self, event: Event) -> None:
        if len(event.schedule) == 2 and event.schedule.in_date_order([0, 1]) != [0, 1]:
            raise SettingError(f"{event.name}.between must be [start, end], in that order")
        low, high = (
            np.array(self.numbers(f"{event.name}.touch", event.levels.get(side, side * np.inf)))
            for side in (-1, 1)
        )
        if (low >= high).any():
            raise SettingError(f"{event.name}.touch: low must be below high")
        if self.positive and (high <= 0).any() | (np.isfinite(low) & (low <= 0)).any():
            raise SettingError(f"{event.name}.touch: a level must be positive, as the prices are")


def _named(sources: list[Source]) -> dict[ast.Call, str]:
    """By side, and numbered in the order written if a side has several."""
    names: dict[ast.Call, str] = {}
    for side, sign in (("holder", 1), ("issuer", -1)):
        calls = [call for source in sources for call, own in source.choices.items() if own == sign]
        names |= {call: f"{side}_{i}" if calls[1:] else side for i, call in enumerate(calls, 1)}
    return names
