"""Which parts of a script's formulas depend on decisions, and which on the path."""

import operator
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cached_property

from lightning_fbsde.kernels.operations import REDUCTIONS, TESTS
from lightning_fbsde.kernels.terms import Term, needed_for, parts_outside, using


class Dependence:
    """Of some results, and of all the terms that they use.

    Args:
        modes: the first register of each variable that decisions change.

    Attributes:
        decided: the terms that depend on a choice or a mode.
        priced: those that depend on the market, or on any other variable.
    """

    def __init__(self, results: Sequence[Term], modes: Container[int]) -> None:
        def is_mode(leaf: Term) -> bool:
            return leaf.operation == "state" and leaf.detail in modes

        self._results = results
        self.decided = using(results, lambda leaf: leaf.operation == "choice" or is_mode(leaf))
        self.priced = using(results, lambda x: x.operation in ("input", "state") and not is_mode(x))

    def parts(self) -> list[Term]:
        """The largest that lack one of the two. They need not be worked out for each mode on each
        path."""
        return parts_outside(self._results, self.decided & self.priced)

    def undecided(self, term: Term) -> list[Term]:
        """Its largest parts that are the same whatever is decided."""
        return parts_outside([term], self.decided)

    def amounts_in(self, term: Term) -> list[Term]:
        """The priced leaves that reach its value other than through `conditions`."""
        return [
            leaf for leaf in parts_outside([term], self._amounts.inner) if leaf in self._amounts.all
        ]

    @cached_property
    def conditions(self) -> list[Term]:
        """The comparisons through which the results read the path."""
        tests = self._amounts.tests
        return [term for term in needed_for(self._results, tests) if term in tests]

    @cached_property
    def _amounts(self) -> "_Amounts":
        return _Amounts(needed_for(self._results), self.priced)


class _Amounts:
    """Attributes:
    all: the terms that can take any value, as a price can.
    inner: those of them that are no leaves.
    tests: the comparisons of such terms.
    """

    def __init__(self, terms: list[Term], priced: set[Term]) -> None:
        self.all: set[Term] = set()
        self.tests: set[Term] = set()
        for term in filter(priced.__contains__, terms):
            reads = not self.all.isdisjoint(term.operands)
            if (term.operation in TESTS and reads) or (
                term.operation in REDUCTIONS and term.boolean
            ):
                self.tests.add(term)
            elif reads or not term.operands:
                self.all.add(term)
        self.inner = {term for term in self.all if term.operands}


def never(weight: Term, choices: Mapping[Term, int]) -> bool:
    """Whether a weight is zero on every path and in every mode, given some of the choices."""
    known: dict[Term, float] = dict(choices)
    for term in needed_for([weight]):
        given = [known.get(each) for each in term.operands]
        match term.operation, given:
            case "constant", _ if term.width == 1:
                known[term] = term.detail[0]
            case ("multiply", [0, _] | [_, 0]) | ("where", [_, 0, 0]):
                known[term] = 0
            case "max", [1, _] | [_, 1] if term.boolean:
                known[term] = 1
            case "where", [float() | int() as test, then, other]:
                if (value := then if test else other) is not None:
                    known[term] = value
            case name, [float() | int() as a, float() | int() as b] if name in _ON_NUMBERS:
                known[term] = float(_ON_NUMBERS[name](a, b))
    return known.get(weight) == 0


_ON_NUMBERS: dict[str, Callable[[float, float], float]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "max": max,
    "equal": operator.eq,
    "unequal": operator.ne,
}
