"""Formulas as graphs. A term has one number, or one vector, for each path.

Our own formulas are traced into terms, and compiled. A script's terms are interpreted, so that no
source code is ever made from a user's text.
"""

import itertools
from collections.abc import Callable, Container, Hashable, Sequence
from typing import Any

from lightning_fbsde.kernels.operations import REDUCTIONS, TESTS

_SERIALS = itertools.count()


class Term:
    """One of `OPERATIONS` on other terms, or a leaf.

    Attributes:
        detail: a leaf's numbers, or its name.
        width: 1, or the length of its vector. Terms of width 1 broadcast.
        nonnegative, boolean: whether it is known never to be negative; and to be 0 or 1.
        serial: rises from any term to those that use it.
    """

    def __init__(
        self,
        operation: str,
        *operands: "Term",
        detail: Any = None,
        width: int = 1,
        nonnegative: bool = False,
    ) -> None:
        self.operation, self.operands, self.detail = operation, operands, detail
        single = operation in (*REDUCTIONS, "component")
        self.width: int = 1 if single else max([width, *(x.width for x in operands)])
        self.boolean = _is_boolean(self)
        self.nonnegative: bool = nonnegative or self.boolean or _keeps_sign(operation, operands)
        self.serial = next(_SERIALS)

    def equals(self, value: float) -> bool:
        """Whether it is that constant."""
        return self.operation == "constant" and self.detail == (value,)

    def __add__(self, other: "Term") -> "Term":
        return self if other.equals(0) else other if self.equals(0) else Term("add", self, other)

    def __sub__(self, other: "Term") -> "Term":
        if self is other and self.width == 1:
            return constant(0)
        return self if other.equals(0) else Term("subtract", self, other)

    def __mul__(self, other: "Term") -> "Term":
        for factor, rest in ((self, other), (other, self)):
            if factor.equals(1) or (rest.equals(0) and factor.width == 1):
                return rest
        return Term("multiply", self, other)

    def __truediv__(self, other: "Term") -> "Term":
        return self if other.equals(1) else Term("divide", self, other)

    @property
    def truth(self) -> "Term":
        """1 where it is not zero."""
        return self if self.boolean else Term("unequal", self, constant(0))

    @property
    def negation(self) -> "Term":
        return Term("equal", self, constant(0))

    def reduced(self, how: str) -> "Term":
        """One of `REDUCTIONS`, over its vector."""
        return self if self.width == 1 else Term(how, self)


def constant(value: float | Sequence[float]) -> Term:
    values = tuple(map(float, value)) if isinstance(value, Sequence) else (float(value),)
    return Term("constant", detail=values, width=len(values), nonnegative=min(values) >= 0)


def where(condition: Term, then: Term, otherwise: Term) -> Term:
    """Whatever is not chosen has no effect, even if it is NaN."""
    if then.width == otherwise.width >= condition.width:
        if condition.equals(0) or condition.equals(1) or then is otherwise:
            return otherwise if condition.equals(0) else then
        if then.equals(0) and otherwise.equals(0):
            return then
    return Term("where", condition, then, otherwise)


def needed_for(results: Sequence[Term], given: Container[Term] = ()) -> list[Term]:
    """Those terms and all that they use, each after its operands. It cannot recurse so deep.

    given: terms to take as leaves.
    """
    found, pending = {}, list(results)
    while pending:
        if (term := pending.pop()).serial not in found:
            found[term.serial] = term
            pending += () if term in given else term.operands
    return [found[serial] for serial in sorted(found)]


def using(results: Sequence[Term], leaves: Callable[[Term], bool]) -> set[Term]:
    """Those of `needed_for` that depend on such a leaf."""
    found: set[Term] = set()
    for term in needed_for(results):
        if not found.isdisjoint(term.operands) or (not term.operands and leaves(term)):
            found.add(term)
    return found


def parts_outside(results: Sequence[Term], inside: Container[Term]) -> list[Term]:
    """The largest parts of the results that are not `inside`, in the order of the results."""
    found: dict[Term, None] = {}
    pending = list(results)[::-1]
    while pending:
        if (term := pending.pop()) not in found:
            found[term] = None
            pending += term.operands[::-1] if term in inside else ()
    return [term for term in found if term not in inside]


def distinct(terms: Sequence[Term]) -> list[Term]:
    """The first of each set that are one formula."""
    formulas: dict[Hashable, int] = {}
    numbers: dict[int, int] = {}
    for term in needed_for(terms):
        key = (term.operation, term.detail, *(numbers[x.serial] for x in term.operands))
        numbers[term.serial] = formulas.setdefault(key, len(formulas))
    first: dict[int, Term] = {}
    for term in terms:
        first.setdefault(numbers[term.serial], term)
    return list(first.values())


def _is_boolean(term: Term) -> bool:
    if term.operation == "constant":
        return term.equals(0) or term.equals(1)
    if term.operation in ("where", "multiply", "min", "max", "lowest", "highest"):
        return all(x.boolean for x in term.operands[term.operation == "where" :])
    return term.operation in (*TESTS, "choice")


def _keeps_sign(operation: str, operands: Sequence[Term]) -> bool:
    signs = [x.nonnegative for x in operands]
    if operation in ("abs", "exp", "sqrt") or (operation == "multiply" and len({*operands}) == 1):
        return True
    if operation in ("max", "power"):
        return any(signs) if operation == "max" else signs[0]
    keeping = ("add", "multiply", "divide", "floor", "min", "where", "component", "sorted")
    return operation in (*keeping, *REDUCTIONS) and all(signs[operation == "where" :])
