"""From a formula on tensors to the C source of one loop over their elements."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from torch import fx
from torch.fx.proxy import GraphAppendingTracer

# The loop has this many axes, and vectorises the last.
AXES = 4

# All that a formula may use, as operators, methods or functions of torch; and `interpolated`.
_OPERATIONS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "truediv": "{} / {}",
    "neg": "-{}",
    "lt": "{} < {}",
    "le": "{} <= {}",
    "gt": "{} > {}",
    "ge": "{} >= {}",
    "where": "{} ? {} : {}",
    "clamp_min": "at_least({}, {})",
    "clamp_max": "at_most({}, {})",
    "relu": "at_least({}, 0)",
    "abs": "__builtin_fabsf({})",
    "square": "{0} * {0}",
    "sqrt": "__builtin_sqrtf({})",
    "rsqrt": "1 / __builtin_sqrtf({})",
    **{name: name + "_of({})" for name in ("exp", "log", "erf", "erfc", "sin", "cos")},
}
_COMPARISONS = ("lt", "le", "gt", "ge")

_LOOP = """
void loop(const long *size, const long *stride, char **data) {{
    for (long i = 0; i < size[0]; i++)
    for (long j = 0; j < size[1]; j++)
    for (long k = 0; k < size[2]; k++) {{
        const long length = size[3];
        {rows}
        #pragma omp simd
        for (long n = 0; n < length; n++) {{
            {body}
        }}
    }}
}}
"""


class Access(NamedTuple):
    """How the loop reads or writes a tensor: its C type, and its stride along the last axis."""

    kind: Literal["float", "int"]
    stride: Literal[0, 1, "any"]


class Traced:
    """The operations of a formula with that many arguments, and its results."""

    def __init__(self, formula: Callable[..., Any], arguments: int) -> None:
        self._graph = graph = fx.Graph()
        tracer = GraphAppendingTracer(graph)
        given = formula(*(fx.Proxy(graph.placeholder(f"a{i}"), tracer) for i in range(arguments)))
        self.single = not isinstance(given, tuple)
        self.results = [each.node for each in ([given] if self.single else given)]

    def source(self, accesses: Sequence[Access]) -> str:
        """accesses: for the arguments, and then for the results."""
        rows, places = [], []
        for p, (kind, stride) in enumerate(accesses):
            i, j, k, n = (f"stride[{AXES * p + axis}]" for axis in range(AXES))
            rows.append(f"{kind} *p{p} = ({kind} *)data[{p}] + i * {i} + j * {j} + k * {k};")
            if stride != 1:
                rows.append(f"const long s{p} = {n};" if stride else f"const float s{p} = *p{p};")
            places.append({0: f"s{p}", 1: f"p{p}[n]", "any": f"p{p}[n * s{p}]"}[stride])
        unused = iter(places)
        body = [
            f"const float v_{node} = {next(unused)};" if node.op == "placeholder" else _line(node)
            for node in self._graph.nodes
        ]
        body += [f"{place} = v_{node};" for place, node in zip(unused, self.results, strict=True)]
        return _LOOP.format(rows="\n".join(rows), body="\n".join(body))


def _line(node: fx.Node) -> str:
    name = getattr(node.target, "__name__", str(node.target))
    if name == "interpolated":  # The table is an argument, and goes by its pointer.
        table, *rest = map(_term, node.args)
        return f"const float v_{node} = interpolated_of(p{table[3:]}, {', '.join(rest)});"
    # The method `where` takes its arguments in another order than the function.
    if name not in _OPERATIONS or node.kwargs or (name, node.op) == ("where", "call_method"):
        raise NotImplementedError(f"a fused formula cannot use {node.format_node()}")
    kind = "int" if name in _COMPARISONS else "float"
    return f"const {kind} v_{node} = {_OPERATIONS[name].format(*map(_term, node.args))};"


def _term(argument: Any) -> str:
    if isinstance(argument, fx.Node):
        return f"v_{argument}"
    if not math.isfinite(argument):
        raise NotImplementedError(f"a fused formula cannot hold the constant {argument}")
    return f"({float(argument)!r}f)"
