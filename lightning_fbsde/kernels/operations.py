"""What a `Term` can do, in torch and in C."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Operation(NamedTuple):
    """Attributes:
    torch: on tensors (width, B).
    c: a float from the operands {0}, {1} and {2}, with the functions of functions.h.
    """

    torch: Callable[..., Tensor]
    c: str


TESTS = {
    "less": Operation(torch.lt, "{0} < {1}"),
    "at_most": Operation(torch.le, "{0} <= {1}"),
    "equal": Operation(torch.eq, "{0} == {1}"),
    "unequal": Operation(torch.ne, "{0} != {1}"),
    "finite": Operation(torch.isfinite, "is_finite({0})"),
}
ELEMENTWISE = {
    "add": Operation(torch.add, "{0} + {1}"),
    "subtract": Operation(torch.sub, "{0} - {1}"),
    "multiply": Operation(torch.mul, "{0} * {1}"),
    "divide": Operation(torch.div, "{0} / {1}"),
    "negative": Operation(torch.neg, "-{0}"),
    "power": Operation(torch.pow, "__builtin_powf({0}, {1})"),
    "min": Operation(torch.minimum, "at_most({0}, {1})"),
    "max": Operation(torch.maximum, "at_least({0}, {1})"),
    "abs": Operation(torch.abs, "__builtin_fabsf({0})"),
    "floor": Operation(torch.floor, "__builtin_floorf({0})"),
    "sqrt": Operation(torch.sqrt, "__builtin_sqrtf({0})"),
    **{
        name: Operation(getattr(torch, name), name + "_of({0})")
        for name in ("exp", "log", "erf", "erfc", "sin", "cos")
    },
    **TESTS,
    "where": Operation(lambda test, a, b: torch.where(test != 0, a, b), "{0} != 0 ? {1} : {2}"),
    # The first fault stays. Else it is `mark`, if x is not finite.
    "blame": Operation(
        lambda fault, x, mark: torch.where((fault != 0) | x.isfinite(), fault, mark),
        "({0} != 0) | (is_finite({1}) != 0) ? {0} : {2}",
    ),
}
# Over a vector. In C, {0} is the result so far and {1} the next component.
REDUCTIONS = {
    "sum": Operation(lambda x: x.sum(0, keepdim=True), ELEMENTWISE["add"].c),
    "lowest": Operation(lambda x: x.amin(0, keepdim=True), ELEMENTWISE["min"].c),
    "highest": Operation(lambda x: x.amax(0, keepdim=True), ELEMENTWISE["max"].c),
}
OPERATIONS = ELEMENTWISE | REDUCTIONS | {"sorted": Operation(lambda x: x.sort(0).values, "")}
