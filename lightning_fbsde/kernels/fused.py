"""A formula on tensors that runs as one loop."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import update_wrapper
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.kernels.compiler import addresses, has_compiler, kernel, longs, reachable
from lightning_fbsde.kernels.table import Table
from lightning_fbsde.kernels.tracing import Traced
from lightning_fbsde.kernels.translation import AXES, Access, loop_source
from lightning_fbsde.tensors import ONE_LOOP

Argument = Tensor | float | Table
_KINDS: dict[torch.dtype, Any] = {torch.float32: "float", torch.int32: "int"}
_BUILDING = threading.Lock()


class Fused:
    """Decorates an elementwise formula on tensors that broadcast. It gives one tensor, or a tuple.

    For float32 on a CPU, with no gradient, it is compiled. It then passes over memory once, and
    other threads run meanwhile. Otherwise, or with no C compiler, torch runs it as it is written.

    >>> @Fused
    ... def grown(x, growth):
    ...     return x * growth.exp()
    >>> grown(torch.tensor([1.0, 2.0]), torch.zeros(1))
    tensor([1., 2.])
    >>> grown.scan([torch.tensor([1.0, 2.0])], torch.zeros(3, 2)).shape
    torch.Size([1, 4, 2])
    """

    def __init__(self, formula: Callable[..., Any]) -> None:
        self.formula = formula
        self._traced = Traced(formula, formula.__code__.co_argcount)
        self._loops: dict[tuple[Access, ...], Any] = {}
        update_wrapper(self, formula)

    def __call__(self, first: Tensor, *others: Argument) -> Any:
        """The results have the memory layout of `first`, as far as it has their axes."""
        given = [first, *(_tensor(each, first) for each in others)]
        if (results := self._compiled(given)) is None:
            return self.formula(first, *_with_tables(given[1:], others))
        return results[0] if self._traced.single else results.unbind()

    def stacked(self, first: Tensor, *others: Tensor | float) -> Tensor:
        """(k, ...) its k results as one tensor."""
        given = [first, *(_tensor(each, first) for each in others)]
        results = self._compiled(given)
        return torch.stack(self.formula(*given)) if results is None else results

    def scan(self, start: Sequence[Tensor], *series: Argument) -> Tensor:
        """Take it as one step in time: from k states and that step's terms, to the next k states.

        start: k states of one shape (...). series: each broadcasts to (F, ...).
        Returns (k, F+1, ...). Once compiled, it has the memory layout of the first series.
        """
        *terms, _ = torch.broadcast_tensors(*(_tensor(each, start[0]) for each in series), start[0])
        if _plain([*start, *terms]):
            # Time is never the last axis, so each row finds the one before it already written.
            *outer, last = _axes(terms[0])
            axes = [*outer, last] if last else [last, *outer]
            path = _empty(len(start), (len(terms[0]) + 1, *terms[0].shape[1:]), axes)
            path[:, 0] = torch.stack(list(start))
            if self._run([*path[:, :-1], *terms, *path[:, 1:]], axes):
                return path
        states = [tuple(start)]
        with ONE_LOOP:
            for row in zip(*terms, strict=True):
                later = self.formula(*states[-1], *_with_tables(row, series))
                states.append((later,) if self._traced.single else later)
        return torch.stack([torch.stack(each) for each in zip(*states, strict=True)])

    def compiles_for(self, like: Tensor) -> bool:
        """Whether such tensors get the compiled loop, for a caller that has another way."""
        return _plain([like]) and has_compiler()

    def _compiled(self, given: list[Tensor]) -> Tensor | None:
        """(k, ...) the results, if the loop can run."""
        if not _plain(given):
            return None
        given = list(torch.broadcast_tensors(*given))
        shape, axes = given[0].shape, _axes(given[0])
        results = _empty(len(self._traced.results), shape, axes)
        return results if self._run([*given, *results], [a for a in axes if shape[a] > 1]) else None

    def _run(self, tensors: list[Tensor], axes: list[int]) -> bool:
        """Whether it ran. tensors: arguments, then results, all of one shape. axes: outer first."""
        if not 0 < len(axes) <= AXES:
            return False
        spare, shape, strides, accesses = AXES - len(axes), tensors[0].shape, [], []
        for each in tensors:
            own = each.stride()
            strides += [0] * spare + [own[axis] for axis in axes]
            last: Any = strides[-1] if strides[-1] < 2 else "any"
            accesses.append(Access(_KINDS[each.dtype], last))
        if (loop := self._loop(tuple(accesses))) is None:
            return False
        sizes = [1] * spare + [shape[axis] for axis in axes]
        loop(longs(sizes), longs(strides), addresses(tensors))
        return True

    def _loop(self, accesses: tuple[Access, ...]) -> Any:
        if accesses not in self._loops:
            with _BUILDING:
                self._loops[accesses] = kernel(loop_source(self._traced.results, accesses), "loop")
        return self._loops[accesses]


def _axes(like: Tensor) -> list[int]:
    """From the outermost in memory to the innermost."""
    shape, strides = like.shape, like.stride()
    return sorted(range(like.ndim), key=lambda a: (shape[a] > 1, -(strides[a] or math.inf)))


def _empty(count: int, shape: Sequence[int], axes: list[int]) -> Tensor:
    layout = [0, *(axis + 1 for axis in axes)]
    return torch.empty_permuted((count, *shape), layout, dtype=torch.float32, device="cpu")


def _with_tables(tensors: Sequence[Tensor], terms: Sequence[Argument]) -> list[Tensor]:
    pairs = zip(tensors, terms, strict=True)
    return [term.values if isinstance(term, Table) else tensor for tensor, term in pairs]


def _tensor(value: Argument, like: Tensor) -> Tensor:
    if isinstance(value, Table):  # The loop needs only the address of its first entry.
        return value.values.view(-1)[0]
    if isinstance(value, Tensor):
        return value
    dtype = like.dtype if like.is_floating_point() else torch.float32
    return torch.full((), value, dtype=dtype, device=like.device)


def _plain(tensors: list[Tensor]) -> bool:
    return reachable(tensors, list(_KINDS)) and all(each.numel() for each in tensors)
