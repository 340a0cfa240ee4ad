"""The routine of one date: the touches since the date before, its events, and then exercise."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from lightning_fbsde.contracts.script.contract import ALIVE, FAULT, FAULT_TIME, Contract
from lightning_fbsde.contracts.script.events import Event
from lightning_fbsde.contracts.script.execution import ONE, ZERO, Execution, Names
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.kernels.program import Output, Routine
from lightning_fbsde.kernels.terms import Term, constant, where

# A touch, with -1 for its low or +1 for its high.
Contact = tuple[Event, int]


@dataclass(frozen=True)
class Date:
    """All that its routine depends on. Dates that are alike share one.

    Attributes:
        contacts: those that are watched for in the fine step up to it.
        events: those that fall on it. A touch is among them if it is first watched for then.
        step: whether it is a step date, where the amount of exercise is wanted.
        decides: whether exercise can happen on it.
        last: whether it is the maturity.
        foreseen: whether an American right can be used in its first instant, on its own prices.
    """

    contacts: tuple[Contact, ...]
    events: tuple[Event, ...]
    step: bool
    decides: bool
    last: bool
    foreseen: bool


class Day:
    """The terms of one date, for a contract that was alive on the date before.

    Attributes:
        going: the weight on which the contract has not ended.
        runs: of each event and exercise so far.
    """

    def __init__(self, contract: Contract, date: Date) -> None:
        self.contract, self.date = contract, date
        self.before = contract.names()
        self.names = dict(self.before)
        self.going = self.before.get(ALIVE, ONE).truth
        self.runs: list[Execution] = []

    def routine(self) -> Routine:
        """Its outputs are as `Script` gives them."""
        contract, date, names = self.contract, self.date, self.names
        touched, early = self._touches(), len(self.runs)
        untouched, self.going = self.going, self.going.truth
        alive = names.get(ALIVE, ONE) * untouched
        paid, outputs = self._events(alive)
        if date.step and contract.exercise:
            amount = self._exercise(names, self.going, date.decides)
            paid += amount if date.last else ZERO
            outputs.append(Output("exercise", paid if date.last else amount))
        lagged = zip(self._lagged(slice(early)), self._lagged(slice(early, None)), strict=True)
        lagged_in_all = [first + untouched * later for first, later in lagged]
        return self._routine(touched, untouched, paid, lagged_in_all, outputs)

    def _routine(
        self, touched: Term, untouched: Term, paid: Term, lagged: list[Term], outputs: list[Output]
    ) -> Routine:
        """paid: by the events, given that no touch ended the contract."""
        contract, names = self.contract, self.names
        if self.date.last:  # What is due at maturity is the terminal value, as for any payoff.
            outputs.append(Output("terminal", paid))
            paid, self.going = ZERO, ONE
        by_date = {
            "flows": touched + untouched * paid,
            "touched": touched,
            "ends": ONE - untouched * self.going,
        }
        outputs += [Output(name, x, dated=True) for name, x in by_date.items() if not x.equals(0)]
        outputs += [Output("lagged", x, i, True) for i, x in enumerate(lagged) if not x.equals(0)]
        names[ALIVE] = names.get(ALIVE, ONE) * untouched * self.going
        if names[FAULT] is not self.before[FAULT]:
            names[FAULT_TIME] = where(self.before[FAULT], names[FAULT_TIME], names["t"])
        return Routine(contract.size, outputs, [(self.before[n], names[n]) for n in contract.start])

    def _lagged(self, which: slice) -> list[Term]:
        """For each of the contract's lags, what some of the runs pay with it."""
        runs = self.runs[which]
        return [
            reduce(Term.__add__, [run.lagged.get(lag, ZERO) for run in runs], ZERO)
            for lag in self.contract.lags
        ]

    def _events(self, alive: Term) -> tuple[Term, list[Output]]:
        """What they pay; and what exercise in the date's first instant would add to that."""
        date, earlier, going = self.date, self._earlier(), self.going
        paid = self._dated()
        if not (date.foreseen and (date.step or self.going is not going)):
            return paid, []
        amount = self._exercise(earlier, going, True)
        if not date.last:
            paid = where(going - self.going, self._better(paid, amount), paid)
        added = alive * (amount if date.last else amount - paid)
        return paid, [Output("before", added)] if date.step else []

    def _earlier(self) -> Names:
        """The names in the date's first instant."""
        instant = constant(2 * SAME_TIME * self.contract.maturity)
        return {**self.names, "t": self.names["t"] - instant}

    def _dated(self) -> Term:
        paid = ZERO
        for event in self.date.events:
            beyond = [self._beyond(event, side).reduced("highest") for side in event.levels]
            paid += self._happen(event, {}, reduce(_either, beyond) if beyond else ONE)
        return paid

    def _touches(self) -> Term:
        return reduce(Term.__add__, [self._touch(*each) for each in self.date.contacts], ZERO)

    def _touch(self, event: Event, side: int) -> Term:
        """What it pays, times its chance."""
        prices, level = self.names["S"], self._level(event, side)
        # After a jump past the level, it is too late for the level's price, and for exercise.
        jumped = read("jumps") * self._beyond(event, side).reduced("highest")
        room = (level - prices) / Term("max", Term("abs", level), constant(1e-30)) * constant(side)
        if not np.isfinite(level.detail).all():  # An asset with no level is never the nearest.
            room = where(Term("finite", level), room, constant(np.inf))
        reached = Term("at_most", room, Term("max", room.reduced("lowest"), ZERO))
        market = {
            "S": where(jumped, prices, where(reached, level, prices)),
            "t": Term("max", self.names["t"] - read("time", event, side), ZERO),
        }
        earlier, going = self.names | market, self.going
        paid = self._happen(event, market, read("chance", event, side))
        if not self.contract.right.any_time or self.going is going:
            return paid
        escapes = (going - self.going) * jumped.negation
        amount = escapes * self._exercise(earlier, escapes, True)
        return where(escapes, self._better(paid, amount), paid)

    def _happen(self, event: Event, market: Names, chance: Term) -> Term:
        """What the event pays, on the paths that run it."""
        names, weight = self.names, self.going * chance
        if event.name in names:  # A touch runs once.
            weight = weight * names[event.name].negation
            names[event.name] = _either(names[event.name], weight)
        run, after = self.contract.happen(event, names | market, weight, names[FAULT])
        names |= {name: where(weight, value, names[name]) for name, value in after.items()}
        names[FAULT], self.going = run.fault, self.going - run.ended
        self.runs.append(run)
        return run.paid

    def _exercise(self, names: Names, weight: Term, decides: bool) -> Term:
        amount, run = self.contract.exercised(names, weight, self.names[FAULT])
        if decides:  # Elsewhere it only informs the networks, and need have no value.
            self.names[FAULT] = run.fault
            self.runs.append(run)
        return where(weight * Term("finite", amount), amount, ZERO)

    def _better(self, a: Term, b: Term) -> Term:
        return Term("max" if self.contract.right.sign > 0 else "min", a, b)

    def _level(self, event: Event, side: int) -> Term:
        return constant(self.contract.numbers(event.name, event.levels[side]))

    def _beyond(self, event: Event, side: int) -> Term:
        pair = self._level(event, side), self.names["S"]
        return Term("at_most", *pair[::side])


def _either(a: Term, b: Term) -> Term:
    return Term("max", a, b)


def read(*name: object) -> Term:
    return Term("input", detail=name, nonnegative=True)
