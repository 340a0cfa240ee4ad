"""What the networks are shown of a script, with nothing declared by its author."""

from collections.abc import Iterator

from lightning_fbsde.contracts.script.contract import Contract
from lightning_fbsde.contracts.script.execution import ONE, ZERO, Execution
from lightning_fbsde.kernels.program import Output, Routine
from lightning_fbsde.kernels.terms import Term, constant, distinct, needed_for, where

# More hints than this cost more training than they save.
_MOST_HINTS = 8
# A variable may start far away, as a minimum does. Its square must still be a float32.
_FAR = 1e15
# Within this share of a level, the value can change quickly.
_NEAR = 0.07


class Features:
    """The variables that depend on the path, and hints from what each event would do now.

    Attributes:
        routine: writes the whole `state` on a step date, the `features`, and any `scores`.
        width: how many features there are.
        ranks: whether the script reads its assets only through the lowest or highest of one
            vector. That vector is then their scores, signed so that the highest matters most.
    """

    def __init__(self, contract: Contract) -> None:
        names, state = contract.names(), contract.state()
        later = {e: outcome for e, outcome in contract.trial().items() if e.lasting}
        runs = [outcome.run for outcome in later.values()]
        runs += [contract.exercised(names, ONE, ZERO)[1]] if contract.exercise else []
        scores = _scores(runs)
        scores = None if scores is None or contract.dependence([scores]).decided else scores
        self.ranks = scores is not None

        moving = {name for event, outcome in later.items() for name in (event.name, *outcome.names)}
        shown = [x for name, x in state.items() if name in moving - {*contract.modes}]
        shown = [x for x in shown if x.width == 1 or not self.ranks]
        for event in contract.touches:
            for side, level in event.levels.items():
                room = (constant(contract.numbers(event.name, level)) - names["S"]) * constant(side)
                ran = ZERO if event.name in contract.modes else state.get(event.name, ZERO)
                shown.append(room.reduced("lowest") * ran.negation)
        changes = [x for outcome in later.values() for x in outcome.names.values()]
        hints = [*(run.paid for run in runs), *changes, *_margins(runs)]
        # All modes share the inputs.
        hints = [part for x in hints for part in contract.dependence([x]).undecided(x)]
        hints = [x for x in distinct(hints) if x.width == 1 and _follows_prices(x)]
        self.width, outputs = 0, [Output("state", x, x.detail) for x in state.values()]
        for term in [*shown, *hints[:_MOST_HINTS]]:
            outputs.append(Output("features", _tamed(term), self.width))
            self.width += term.width
        outputs += [] if scores is None else [Output("scores", _tamed(scores))]
        self.routine = Routine(contract.size, outputs)


def _margins(runs: list[Execution]) -> Iterator[Term]:
    """By how much each comparison goes one way or the other, and how near it is to its level."""
    for sides in (sides for run in runs for sides in run.contests):
        level, other = sorted(sides, key=lambda x: x.operation != "constant")
        if level.operation != "constant":
            yield other - level
            continue
        yield other
        if level.width == 1 and not level.equals(0):
            distance = (other - level) / constant(_NEAR * abs(level.detail[0]))
            yield distance / (ONE + Term("abs", distance))


def _follows_prices(term: Term) -> bool:
    """Whether it depends on the prices, and is more than one of them."""
    plain = term.operation in ("input", "component")
    return not plain and any(x.detail == "prices" for x in needed_for([term]))


def _scores(runs: list[Execution]) -> Term | None:
    reduced = [each for run in runs for each in run.reduced]
    ways = [how for how, _ in reduced]
    extreme = next((how for how in ways if how in ("min", "max")), None)
    if extreme is None or "component" in ways or distinct([_bare(x) for _, x in reduced])[1:]:
        return None
    vector = reduced[ways.index(extreme)][1]
    if vector.boolean or not any(x.operation == "input" for x in needed_for([vector])):
        return None
    return vector * constant(1 if extreme == "max" else -1)


def _bare(vector: Term) -> Term:
    """Without the last operations that treat all assets alike, as in S / 100 - 1."""
    while vector.operation in ("add", "subtract", "multiply", "divide", "log", "exp"):
        wide = [x for x in vector.operands if x.width > 1 and not _level(x)]
        if len(wide) != 1:
            break
        (vector,) = wide
    return vector


def _level(term: Term) -> bool:
    return term.operation == "constant" and len(set(term.detail)) == 1


def _tamed(term: Term) -> Term:
    return where(Term("at_most", Term("abs", term), constant(_FAR)), term, ZERO)
