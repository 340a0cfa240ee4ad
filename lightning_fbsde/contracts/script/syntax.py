"""Reading a script's text. Python's parser makes the tree, and nothing ever runs it as Python."""

import ast
import difflib
import math
import operator
import re
import textwrap
import warnings
from collections.abc import Callable, Collection, Iterable
from typing import Any, NoReturn

from lightning_fbsde.contracts.script.numbers import percentages, split_numbers
from lightning_fbsde.dates.tenors import Tenor
from lightning_fbsde.settings import SettingError, notice

MOST_CHARACTERS, MOST_DEPTH = 10_000, 120
# Paths are in float32 by default, which ends a little above this.
LARGEST = 1e38
ELEMENTWISE, REDUCING = ("abs", "exp", "log", "sqrt"), ("min", "max", "sum", "mean")
# Each with the sign of the side that decides: +1 if it maximises the value.
CHOICES = {"holder_chooses": 1, "issuer_chooses": -1}
_ACTIONS, _MARKET = ("pay", "stop"), ("S", "t")
_FUNCTIONS = (*ELEMENTWISE, *REDUCING, "sorted", *CHOICES)
# Not all of the functions, since stored scripts may have a variable called sorted.
RESERVED = (*_MARKET, *ELEMENTWISE, *REDUCING, *_ACTIONS)
_LONGEST_LAG = 100
_LAGS = 'after takes a tenor in quotes, such as "2B" or "1M", or a number of years'

_ARITHMETIC: dict[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: math.pow,
}
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)
# What is refused, in users' words. Anything else goes by Python's name for it.
_REFUSED: dict[tuple[type, ...], str] = {
    (ast.Import, ast.ImportFrom): "imports",
    (ast.Attribute,): "attributes; write exp(x), not math.exp(x)",
    (ast.For, ast.While, ast.AsyncFor): "loops; an event repeats on its dates",
    (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp): "loops or comprehensions",
    (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda, ast.ClassDef): "definitions or lambdas",
    (ast.List, ast.Tuple, ast.Set, ast.Dict): "lists or tuples; a vector comes from S or the state",
    (ast.Return,): "return; use pay(amount) and stop()",
    (ast.BitXor,): "^; write ** for a power",
    (ast.BitAnd, ast.BitOr, ast.Invert): "&, | or ~; write and, or, not",
    (ast.JoinedStr,): "text",
}
_KEEP = ". To keep a value from one event or date to the next, list it in problem.payoff.state"


class Source:
    """The text of one setting, and its checked tree. Arithmetic on numbers alone is worked out.

    Args:
        name: the setting, for errors.
        variables: the names of the state.
        expression: whether it is one expression, and not statements.

    Attributes:
        body: the statements; or the expression, as the only one.
        read: the names that it reads.
        assigned: for each name that it assigns to, the first such statement.
        stops: whether it ends the contract on every way through it.
        choices: its calls of holder_chooses and issuer_chooses, with the sign of each.
        lags: for each call of pay that has one, its `after`.
    """

    def __init__(
        self, name: str, text: Any, variables: Collection[str], expression: bool = False
    ) -> None:
        if not (isinstance(text, str) and text.strip()):
            raise SettingError(f"{name} must be the text of a script, got {text!r:.60}")
        if len(text) > MOST_CHARACTERS:
            raise SettingError(
                f"{name} has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}"
            )
        self.name, self._variables = name, variables
        self.text = textwrap.dedent(re.sub(r"\r\n?", "\n", text)).rstrip()
        self.read: set[str] = set()
        self.assigned: dict[str, ast.stmt] = {}
        self.choices: dict[ast.Call, int] = {}
        self.lags: dict[ast.Call, Tenor | float] = {}
        self.body, self.stops = self._parsed(), False
        if not expression:
            self.stops = self._block(self.body, {*variables, *_MARKET}) is None
        elif len(self.body) == 1 and isinstance(only := self.body[0], ast.Expr):
            only.value = self._expression(only.value, {*variables, *_MARKET})
        else:
            self.refuse(self.body[0], "this must be one expression, such as max(S - 100, 0)")

    def refuse(self, node: Any, message: str) -> NoReturn:
        raise SettingError(self.explained(node.lineno, message))

    def explained(self, line: int, message: str) -> str:
        """One line that names the setting, and shows the line of its text."""
        shown = "".join(self.text.split("\n")[line - 1 : line]).strip()
        shown = shown if len(shown) <= 100 else f"{shown[:100]}..."
        return f"{self.name}, line {line}, `{shown}`: {message}"

    def require_use(self) -> None:
        """A name that is set, never read, and not in the state is most likely misspelt."""
        for name, node in self.assigned.items():
            if name not in self.read and name not in self._variables:
                hint = suggestion(name, self._variables) or _KEEP
                self.refuse(node, f"{name} is set, but this event never reads it{hint}")

    def _parsed(self) -> list[ast.stmt]:
        too_deep = SettingError(f"{self.name} is nested deeper than the limit of {MOST_DEPTH}")
        for line, why in percentages(self.text):
            raise SettingError(self.explained(line, why))
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self.text)
        except (RecursionError, MemoryError):
            raise too_deep from None
        except (SyntaxError, ValueError) as error:
            reason = getattr(error, "msg", str(error))
            if "too many" in reason:
                raise too_deep from None
            if "literal" in reason and re.search(r"after *= *\d+[a-zA-Z]", self.text):
                reason = _LAGS
            raise SettingError(self.explained(getattr(error, "lineno", 1) or 1, reason)) from None
        level: list[ast.AST] = [tree]
        for _ in range(MOST_DEPTH + 2):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            raise too_deep
        for line, why in split_numbers(self.text, tree):
            raise SettingError(self.explained(line, why))
        if not tree.body:
            raise SettingError(f"{self.name} holds nothing but comments")
        return tree.body

    def _block(self, body: list[ast.stmt], known: set[str]) -> set[str] | None:
        """The names that have a value after it, whichever way it goes; None if it always stops."""
        known, stopped = set(known), False
        for node in body:
            if stopped:
                notice(self.explained(node.lineno, "this comes after stop(), so it never runs"))
            after = self._statement(node, known)
            known, stopped = after or known, stopped or after is None
        return None if stopped else known

    def _statement(self, node: ast.stmt, known: set[str]) -> set[str] | None:
        match node:
            case ast.Assign(targets=targets):
                node.value = self._expression(node.value, known)
                return known | {self._target(node, target) for target in targets}
            case ast.AugAssign(target=target):
                self._target(node, target)
                self._operator(node, node.op, tuple(_ARITHMETIC))
                read = set(self.read)
                self._expression(target, known)
                self.read = read
                node.value = self._expression(node.value, known)
            case ast.If():
                node.test = self._expression(node.test, known)
                ways = [self._block(body, known) for body in (node.body, node.orelse)]
                going = [names for names in ways if names is not None]
                return set.intersection(*going) if going else None
            case ast.Expr(value=ast.Call(func=ast.Name(id="pay" | "stop" as name)) as call):
                wanted = "one amount" if name == "pay" else "nothing; write pay(amount) before it"
                if name == "pay" and call.keywords:
                    self._lag(call)
                self._arguments(call, known, len(call.args) == (name == "pay"), wanted)
                return known if name == "pay" else None
            case ast.Expr(value=value):
                self._expression(value, {*known, *_ACTIONS})
                self.refuse(node, "this does nothing: assign it, or write pay(amount) or stop()")
            case ast.Pass():
                pass
            case _:
                self._refuse_form(node, node)
        return known

    def _lag(self, call: ast.Call) -> None:
        if [keyword.arg for keyword in call.keywords] != ["after"]:
            self.refuse(call, 'pay takes one amount, and may take a lag, as in after="2B"')
        given = call.keywords.pop().value
        value: Any = given.value if isinstance(given, ast.Constant) else None
        lag = float(min(value, LARGEST)) if type(value) in (int, float) else Tenor.read(value)
        if lag is None:
            self.refuse(call, _LAGS)
        years = lag if isinstance(lag, float) else lag.years(365) + lag.business_days / 260
        if years > _LONGEST_LAG:
            self.refuse(call, f"a payment cannot wait for over {_LONGEST_LAG} years")
        if years:
            self.lags[call] = lag

    def _target(self, node: ast.stmt, target: ast.expr) -> str:
        if isinstance(target, ast.Subscript):
            self.refuse(node, "a vector can only be assigned whole")
        if not isinstance(target, ast.Name):
            self._refuse_form(node, target)
        if target.id in RESERVED:
            self.refuse(node, f"{target.id} cannot be assigned to: take another name")
        self.assigned.setdefault(target.id, node)
        return target.id

    def _expression(self, node: ast.expr, known: set[str]) -> ast.expr:
        match node:
            case ast.Constant(value=int() | float() as value):
                return self._number(node, value)
            case ast.Constant(value=value):
                self.refuse(node, f"a script has numbers, but not {value!r:.30}")
            case ast.Name(id=name):
                self._name(node, name, known)
            case ast.BinOp():
                self._operator(node, node.op, tuple(_ARITHMETIC))
                node.left, node.right = (
                    self._expression(x, known) for x in (node.left, node.right)
                )
                return self._folded(node, _ARITHMETIC[type(node.op)], node.left, node.right)
            case ast.UnaryOp():
                self._operator(node, node.op, (ast.USub, ast.UAdd, ast.Not))
                node.operand = self._expression(node.operand, known)
                if isinstance(node.op, ast.USub):
                    return self._folded(node, operator.neg, node.operand)
            case ast.BoolOp():
                node.values = [self._expression(x, known) for x in node.values]
            case ast.Compare():
                for each in node.ops:
                    self._operator(node, each, _COMPARISONS)
                parts = (node.left, *node.comparators)
                node.left, *node.comparators = (self._expression(x, known) for x in parts)
            case ast.IfExp():
                parts = (node.body, node.test, node.orelse)
                node.body, node.test, node.orelse = (self._expression(x, known) for x in parts)
            case ast.Subscript():
                node.value = self._expression(node.value, known)
                node.slice = index = self._expression(node.slice, known)
                if not isinstance(index, ast.Constant) or index.value % 1:  # type: ignore[operator]
                    self.refuse(node, "an index must be a whole number, as in S[0]")
            case ast.Call():
                self._call(node, known)
            case _:
                self._refuse_form(node, node)
        return node

    def _name(self, node: ast.expr, name: str, known: set[str]) -> None:
        self.read.add(name)
        if name in known:
            return
        if name in (*RESERVED, *CHOICES):
            self.refuse(node, f"{name} is a function, so write {name}(...)")
        if name in self.assigned:
            self.refuse(node, f"{name} may have no value here{_KEEP}")
        self.refuse(node, f"there is no variable {name}{suggestion(name, known) or _KEEP}")

    def _call(self, node: ast.Call, known: set[str]) -> None:
        if not isinstance(node.func, ast.Name):
            self._expression(node.func, known)
            self.refuse(node, f"the only functions are {', '.join(_FUNCTIONS)}")
        if (name := node.func.id) in _ACTIONS:
            self.refuse(node, f"{name}() has no value: it stands on its own line of an event")
        if name not in _FUNCTIONS:
            hint = suggestion(name, (*_FUNCTIONS, *_ACTIONS))
            hint = hint or f". The functions are {', '.join(_FUNCTIONS)}"
            self.refuse(node, f"a script cannot call {name}{hint}")
        if name in CHOICES:
            self._arguments(node, known, not node.args, "nothing")
            self.choices[node] = CHOICES[name]
        elif name in (*ELEMENTWISE, "sorted"):
            self._arguments(node, known, len(node.args) == 1, "one argument")
        else:
            self._arguments(node, known, bool(node.args), "one vector, or several numbers")

    def _arguments(self, call: ast.Call, known: set[str], fit: bool, wanted: str) -> None:
        if call.keywords or not fit:
            self.refuse(call, f"{ast.unparse(call.func)} takes {wanted}")
        call.args = [self._expression(x, known) for x in call.args]

    def _operator(self, node: ast.AST, given: ast.AST, allowed: tuple[type, ...]) -> None:
        if not isinstance(given, allowed):
            self._refuse_form(node, given)

    def _refuse_form(self, node: ast.AST, form: ast.AST) -> NoReturn:
        named = (text for kinds, text in _REFUSED.items() if isinstance(form, kinds))
        self.refuse(node, f"a script cannot use {next(named, type(form).__name__.lower())}")

    def _folded(self, node: ast.expr, function: Callable[..., float], *given: ast.expr) -> ast.expr:
        numbers = [each.value for each in given if isinstance(each, ast.Constant)]
        if len(numbers) < len(given):
            return node
        try:
            value = function(*numbers)
        except OverflowError:
            value = math.inf
        except (ValueError, ZeroDivisionError):  # 1 / 0 is a fault only on a path that reaches it.
            return node
        return self._number(node, value)

    def _number(self, node: ast.expr, value: float) -> ast.expr:
        if abs(value) > LARGEST:
            self.refuse(node, f"a number here is beyond the limit of {LARGEST:g}")
        return ast.copy_location(ast.Constant(float(value)), node)


def suggestion(name: str, known: Iterable[str]) -> str:
    by_case = {other.lower(): other for other in known}
    close = difflib.get_close_matches({"spot": "s"}.get(name, name.lower()), sorted(by_case), 1)
    return f". Did you mean {by_case[close[0]]}?" if close else ""
