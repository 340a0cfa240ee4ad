"""Running statements on terms, which stand for all paths at once.

Both sides of every `if` run. Each has a weight: 1 on the paths that take it and 0 on the others, or
the chance of a touch. What a side works out counts only where its weight is not zero.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

from lightning_fbsde.contracts.script.syntax import ELEMENTWISE, Source
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.tenors import Tenor
from lightning_fbsde.kernels.terms import Term, constant, needed_for, where

Names = dict[str, Term]
ZERO, ONE = constant(0), constant(1)

_REDUCTIONS = {"min": "lowest", "max": "highest", "sum": "sum", "mean": "sum"}
_COMPARISONS: dict[type, Callable[[Term, Term], Term]] = {
    ast.Lt: lambda a, b: Term("less", a, b),
    ast.LtE: lambda a, b: Term("at_most", a, b),
    ast.Gt: lambda a, b: Term("less", b, a),
    ast.GtE: lambda a, b: Term("at_most", b, a),
    ast.Eq: lambda a, b: Term("equal", a, b),
    ast.NotEq: lambda a, b: Term("unequal", a, b),
}
_ARITHMETIC: dict[type, Callable[[Term, Term], Term]] = {
    ast.Add: Term.__add__,
    ast.Sub: Term.__sub__,
    ast.Mult: Term.__mul__,
    ast.Div: Term.__truediv__,
    ast.FloorDiv: lambda a, b: _quotient(a, b),
    ast.Mod: lambda a, b: a - b * _quotient(a, b),
    ast.Pow: lambda a, b: a * a if b.equals(2) else Term("power", a, b),
}


class Onward(NamedTuple):
    """The names after some statements, and the weight that has not stopped."""

    names: Names
    weight: Term


class Offer(NamedTuple):
    """A choice, as one run of an event meets it.

    Attributes:
        call: where it stands in the script; None for the right of `problem.exercise_dates`.
        sign: +1 for the holder's, and -1 for the issuer's.
        taken: the leaf that is 1 if it is taken.
        weight: that on which it is reached.
    """

    call: ast.Call | None
    sign: int
    taken: Term
    weight: Term

    @classmethod
    def of(cls, call: ast.Call | None, sign: int, weight: Term) -> "Offer":
        # Each is a decision of its own, which no other may be merged with.
        return cls(call, sign, Term("choice", detail=object()), weight)


@dataclass
class Execution:
    """One run of one source.

    Attributes:
        mark: a line's number plus this names it among all the script's lines.
        fault: the mark of the first line that had no finite value, or 0.
        paid, ended: the weighted sum of what it pays, and the weight that stops. A payment that
            waits counts as what it is worth now.
        lagged: by lag, the weighted sum of those payments, as they will be made.
        offers: its choices, in order.
        checked: the values that must be finite where they are reached.
        amounts: what each `pay` was given.
        contests: the two sides of each comparison, minimum and maximum.
        reduced: each vector that was reduced, and how; `component` if it was indexed.
    """

    source: Source
    mark: int
    fault: Term
    paid: Term = ZERO
    ended: Term = ZERO
    lagged: dict[Tenor | float, Term] = field(default_factory=dict)
    offers: list[Offer] = field(default_factory=list)
    checked: list[Term] = field(default_factory=list)
    amounts: list[Term] = field(default_factory=list)
    contests: list[tuple[Term, Term]] = field(default_factory=list)
    reduced: list[tuple[str, Term]] = field(default_factory=list)

    def result(self, names: Names, weight: Term) -> Term:
        """The value of a source that is one expression."""
        (node,) = self.source.body
        assert isinstance(node, ast.Expr)
        return self._amount(node, node.value, names, weight)

    def block(self, body: list[ast.stmt], names: Names, weight: Term) -> Onward | None:
        """None if every way through the statements stops."""
        names = dict(names)
        for node in body:
            match node:
                case ast.Assign():
                    value = self._checked(node, self._value(node.value, names, weight), weight)
                    names |= {ast.unparse(target): value for target in node.targets}
                case ast.AugAssign(target=ast.Name(id=name)):
                    value = _ARITHMETIC[type(node.op)](
                        names[name], self._value(node.value, names, weight)
                    )
                    names[name] = self._checked(node, value, weight)
                case ast.If():
                    if (after := self._branches(node, names, weight)) is None:
                        return None
                    names, weight = after
                case ast.Expr(value=ast.Call(args=[given]) as call):
                    self._pay(call, self._amount(node, given, names, weight), weight)
                case ast.Expr():
                    self.ended += weight
                    return None
        return Onward(names, weight)

    def _pay(self, call: ast.Call, amount: Term, weight: Term) -> None:
        self.amounts.append(amount)
        paid = where(weight, amount if weight.boolean else weight * amount, ZERO)
        if (lag := self.source.lags.get(call)) is not None:
            self.lagged[lag] = self.lagged.get(lag, ZERO) + paid
            paid = paid * Term("input", detail=("discount", lag), nonnegative=True)
        self.paid += paid

    def _test(self, node: ast.expr, names: Names, weight: Term) -> Term:
        """The truth of an expression, as a formula in the truths of its parts."""
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return self._test(node.operand, names, weight).negation
            case ast.BoolOp(op=operator):
                test = self._test(node.values[0], names, weight)
                for part in node.values[1:]:
                    if isinstance(operator, ast.And):
                        test = test * self._test(part, names, weight * test)
                    else:
                        test = Term("max", test, self._test(part, names, weight * test.negation))
                return test
        return self._value(node, names, weight).truth

    def _branches(self, node: ast.If, names: Names, weight: Term) -> Onward | None:
        test = self._single(node, self._test(node.test, names, weight))
        taken, skipped = weight * test, weight * test.negation
        then, other = self.block(node.body, names, taken), self.block(node.orelse, names, skipped)
        if then is None or other is None:
            return then or other
        both = (name for name in then.names if name in other.names)
        merged = {name: where(test, then.names[name], other.names[name]) for name in both}
        stopped = then.weight is not taken or other.weight is not skipped
        return Onward(merged, where(test, then.weight, other.weight) if stopped else weight)

    def _amount(self, node: ast.stmt, given: ast.expr, names: Names, weight: Term) -> Term:
        return self._checked(node, self._single(node, self._value(given, names, weight)), weight)

    def _value(self, node: Any, names: Names, weight: Term) -> Term:
        def of(part: ast.expr, reached: Term = weight) -> Term:
            return self._value(part, names, reached)

        match node:
            case ast.Constant(value=float(number)):
                return constant(number)
            case ast.Name(id=name):
                return names[name]
            case ast.BinOp(op=operator):
                value = _ARITHMETIC[type(operator)](of(node.left), of(node.right))
                safe = isinstance(operator, ast.Add | ast.Sub | ast.Mult)
                return value if safe else self._checked(node, value, weight)
            case ast.UnaryOp(op=ast.Not()):
                return of(node.operand).negation
            case ast.UnaryOp(op=operator):
                return of(node.operand) * constant(-1 if isinstance(operator, ast.USub) else 1)
            case ast.BoolOp(op=operator):
                value = of(node.values[0])
                for part in node.values[1:]:
                    goes_on = value.truth if isinstance(operator, ast.And) else value.negation
                    value = where(goes_on, of(part, weight * goes_on), value)
                return value
            case ast.Compare():
                value, left = constant(1), of(node.left)
                for comparison, part in zip(node.ops, node.comparators, strict=True):
                    self.contests.append((left, right := of(part, weight * value)))
                    value, left = value * _compared(comparison, left, right, names["t"]), right
                return value
            case ast.IfExp():
                test = self._test(node.test, names, weight)
                then = of(node.body, weight * test)
                return where(test, then, of(node.orelse, weight * test.negation))
            case ast.Subscript():
                return self._component(node, of(node.value), names["S"].width)
            case ast.Call() if node in self.source.choices:
                self.offers.append(Offer.of(node, self.source.choices[node], weight))
                return self.offers[-1].taken
        value = self._function(node.func.id, [of(part) for part in node.args])
        risky = node.func.id in ("exp", "log", "sqrt")
        return self._checked(node, value, weight) if risky else value

    def _function(self, name: str, given: list[Term]) -> Term:
        if name in ELEMENTWISE:
            return Term(name, *given)
        if name == "sorted":
            self.reduced.append(("component", given[0]))
            return given[0] if given[0].width == 1 else Term("sorted", *given)
        if len(given) == 1:
            self.reduced += [(name, given[0])] * (given[0].width > 1)
            total, count = given[0].reduced(_REDUCTIONS[name]), given[0].width
        elif name in ("min", "max"):
            self.contests.append((given[0], given[1]))
            return reduce(lambda a, b: Term(name, a, b), given)
        else:
            total, count = reduce(Term.__add__, given), len(given)
        return total / constant(count) if name == "mean" else total

    def _component(self, node: Any, vector: Term, assets: int) -> Term:
        if not -assets <= (index := int(node.slice.value)) < assets:
            self.source.refuse(
                node, f"there is no [{index}]: the {assets} asset(s) are counted from 0"
            )
        self.reduced.append(("component", vector))
        return vector if vector.width == 1 else Term("component", vector, detail=index % assets)

    def _single(self, node: ast.stmt, value: Term) -> Term:
        if value.width > 1:
            self.source.refuse(
                node,
                f"this needs one number, but has one for each of {value.width} assets: use min, "
                "max, sum or mean of them, or an index such as [0]",
            )
        return value

    def _checked(self, node: ast.stmt | ast.expr, value: Term, weight: Term) -> Term:
        if not (value.boolean or value.operation in ("constant", "state")):
            self.checked.append(value)
            reached = where(weight, value, ZERO).reduced("sum")
            self.fault = Term("blame", self.fault, reached, constant(self.mark + node.lineno))
        return value


def _compared(comparison: ast.cmpop, left: Term, right: Term, t: Term) -> Term:
    """Times that only rounding keeps apart are equal, as they are on the calendar."""
    if _timed(left, right):
        size = Term("max", Term("max", Term("abs", left), Term("abs", right)), t)
        close = Term("at_most", Term("abs", left - right), size * constant(SAME_TIME))
        left = where(close, right, left)
    return _COMPARISONS[type(comparison)](left, right)


def _quotient(a: Term, b: Term) -> Term:
    """Rounded down. A time that is a whole number of periods, but for rounding, counts as such."""
    ratio = a / b
    return Term(
        "floor", ratio + Term("abs", ratio) * constant(SAME_TIME) if _timed(a, b) else ratio
    )


def _timed(*terms: Term) -> bool:
    """Whether they depend on t, and not on the day's prices."""
    leaves = {(x.operation, x.detail) for x in needed_for(terms) if not x.operands}
    return ("time", None) in leaves and ("input", "prices") not in leaves
