"""One date of a script that has choices.

The path's own variables still run in one routine. What depends on a decision or a mode is left as
terms, from which the date's menu is made.
"""

from typing import NamedTuple

from lightning_fbsde.contracts.script.contract import ALIVE, FAULT, Contract
from lightning_fbsde.contracts.script.dates import Date, Day
from lightning_fbsde.contracts.script.events import Event
from lightning_fbsde.contracts.script.execution import ONE, ZERO, Names, Offer
from lightning_fbsde.kernels.program import Output, Routine
from lightning_fbsde.kernels.terms import Term, where


class Decided(NamedTuple):
    """What depends on decisions or modes.

    Attributes:
        offers: the choices, in order.
        paid, touched: what the date pays, and the part of that which touches pay.
        lagged: for each of the contract's lags, the payments that wait.
        going: whether the contract goes on.
        modes: the next value of each variable of the modes.
        fault, checked: as in `Execution`.
    """

    offers: list[Offer]
    paid: Term
    touched: Term
    lagged: list[Term]
    going: Term
    modes: list[Term]
    fault: Term
    checked: list[Term]


class ChoosingDay(Day):
    """It runs as if the contract were alive, so that how it ended before is no part of a mode.

    Args:
        whole: whether the menu takes the touches too, since some touch reads a mode.

    Attributes:
        decided: None if the date needs no menu.
    """

    def __init__(self, contract: Contract, date: Date, whole: bool) -> None:
        super().__init__(contract, date)
        self._offers: list[Offer] = []
        names, self._alive = self.names, self.before.get(ALIVE, ONE)
        self.going = ONE
        self._touched, self._untouched = self._touches(), ONE
        if not self._depends(self.going):  # It may be a chance, which no mode could stand for.
            self._untouched, self.going = self.going, ONE
        early, first_fault = len(self.runs), names[FAULT]
        self._paid = self._with_the_right()
        self._waiting = [self._lagged(slice(early)), self._lagged(slice(early, None))]
        if names[FAULT] is not self.before[FAULT]:
            fault = where(self._untouched, names[FAULT], first_fault)
            names[FAULT] = where(self._alive, fault, self.before[FAULT])
        moved = any(names[name] is not self.before[name] for name in contract.modes)
        touches = whole and bool(date.contacts)
        needed = moved or touches or self._depends(self._paid, self.going, names[FAULT])
        self.decided = self._set_aside(touches) if needed else None

    def routine_with(self, outputs: list[Output]) -> Routine:
        """That of the rest, which writes these outputs too."""
        alive, untouched = self._alive, self._untouched
        lagged = [
            where(alive, first + _times(untouched, later), ZERO)
            for first, later in zip(*self._waiting, strict=True)
        ]
        touched, paid = (
            where(alive, self._touched, ZERO),
            where(alive * untouched, self._paid, ZERO),
        )
        return self._routine(touched, untouched, paid, lagged, outputs)

    def _set_aside(self, touches: bool) -> Decided:
        names, alive, nothing = self.names, self._alive, [ZERO] * len(self.contract.lags)
        touched, first = (self._touched, self._waiting[0]) if touches else (ZERO, nothing)
        paid, *lagged = (
            _times(alive, early + _times(self._untouched, late))
            for early, late in zip([touched, *first], [self._paid, *self._waiting[1]], strict=True)
        )
        ends, faults = self._depends(self.going), self._depends(names[FAULT])
        decided = Decided(
            self._offers,
            paid,
            _times(alive, touched),
            lagged,
            self.going if ends else ONE,
            [names[name] for name in self.contract.modes],
            names[FAULT] if faults else ZERO,
            [value for run in self.runs for value in run.checked] if faults else [],
        )
        self._touched = ZERO if touches else self._touched
        self._paid, self._waiting = ZERO, [nothing if touches else self._waiting[0], nothing]
        self.going = ONE if ends else self.going
        names |= {name: self.before[name] for name in self.contract.modes + [FAULT] * faults}
        return decided

    def _with_the_right(self) -> Term:
        """What the events pay, and exercise before them and after them."""
        contract, date, paid = self.contract, self.date, ZERO
        may = date.step and contract.right.early
        if may and date.foreseen and (date.events or date.last):
            paid += self._offer_exercise(self._earlier())
        paid += self._dated()
        if date.last and contract.exercise:
            paid += self._exercise(self.names, self.going, True)
        elif may and date.decides and not date.last:
            paid += self._offer_exercise(self.names)
        return paid

    def _offer_exercise(self, names: Names) -> Term:
        self._offers.append(offer := Offer.of(None, self.contract.right.sign, self.going))
        weight, self.going = self.going * offer.taken, self.going * offer.taken.negation
        return self._exercise(names, weight, True)

    def _happen(self, event: Event, market: Names, chance: Term) -> Term:
        """A variable changes wherever the event would run: after a stop, it no longer matters."""
        names, runs = self.names, chance if self.contract.only_knocks_out else chance.truth
        if event.name in names:  # A touch runs once.
            runs = runs * names[event.name].negation
            names[event.name] = Term("max", names[event.name], runs)
        weight = self.going * runs
        run, after = self.contract.happen(event, names | market, weight, names[FAULT])
        names |= {name: where(runs, value, names[name]) for name, value in after.items()}
        names[FAULT] = run.fault
        self.going -= weight if event.source.stops else run.ended
        self.runs.append(run)
        self._offers += run.offers
        return run.paid

    def _depends(self, *terms: Term) -> bool:
        return bool(self.contract.dependence(terms).decided)


def _times(weight: Term, amount: Term) -> Term:
    """The amount need have no value where the weight is zero."""
    return where(weight, weight * amount, ZERO)
