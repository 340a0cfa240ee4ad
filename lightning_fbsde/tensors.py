"""Small helpers for devices and precision."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import reduce
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

# Loops along an axis up to this long are too short to vectorise.
NARROW = 24
# Sums of up to this many terms are faster one term at a time.
_SHORT = 3
# Two loops of short operations at once would spend their time handing over Python's own lock.
ONE_LOOP = threading.RLock()


Result = TypeVar("Result")


class cached(Generic[Result]):
    """`functools.cached_property` without the lock that it has before Python 3.12. All objects
    share that lock, so the pieces of a batch would take turns."""

    def __init__(self, compute: Callable[[Any], Result]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Result:
        if instance is None:
            return self  # type: ignore[return-value]
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value


class Constant:
    """Numbers that are copied to each device and dtype once, not on every step."""

    def __init__(self, values: Any) -> None:
        self.values = torch.as_tensor(values, dtype=torch.float64)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """The numbers, with the device and dtype of `other`."""
        key = (other.device, other.dtype)
        if key not in self._copies:
            # A copy first made while evaluating must still serve autograd later.
            with torch.inference_mode(False):
                self._copies[key] = self.values.to(*key)
        return self._copies[key]


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Suspend mixed precision, and TF32 or bfloat16 inside float32 products."""
    with ExitStack() as stack:
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        backends = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
        if any(backend.fp32_precision not in ("none", "ieee") for backend in backends):
            for backend in backends:
                stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
            # torch keeps two sets of switches, and refuses to read the older if they disagree.
            with suppress(RuntimeError):
                older = torch.get_float32_matmul_precision()
                stack.callback(torch.set_float32_matmul_precision, older)
            torch.set_float32_matmul_precision("highest")
        yield


def reciprocal_or_zero(x: Tensor) -> Tensor:
    """1/x where x is positive, else 0: a quantity with no spread carries no information."""
    return torch.where(x > 0, 1 / x, 0.0)


def packed(series: Tensor) -> Tensor:
    """(T, B, k) in one block of memory. If k is narrow, the paths lie next to each other."""
    return series.mT.contiguous().mT if series.shape[2] <= NARROW else series.contiguous()


def joined(parts: Sequence[Tensor], dim: int) -> Tensor:
    """`torch.cat` of series (T, B, k) on axis 1 or 2, keeping the layout that most numbers have."""
    if sum(part.numel() * (1 if part.stride(1) == 1 else -1) for part in parts) < 0:
        return torch.cat(list(parts), dim)
    return torch.cat([part.mT for part in parts], 3 - dim).mT


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The sum of a b over the last axis. It keeps the other axes' layout, which `sum` would not."""
    if a.shape[-1] <= _SHORT:
        (first, other), *rest = zip(a.unbind(-1), b.unbind(-1), strict=True)
        return reduce(lambda total, pair: total.addcmul(*pair), rest, first * other)
    x = a * b
    return x.movedim(1, -1).sum(-2).movedim(-1, 1) if x.ndim > 2 and x.stride(1) == 1 else x.sum(-1)


def slopes(total: Tensor, *of: Tensor) -> tuple[Tensor, ...]:
    """Its gradients, which are zero where it does not depend on a tensor."""
    if not total.requires_grad:
        return tuple(map(torch.zeros_like, of))
    return torch.autograd.grad(total, of, retain_graph=True, materialize_grads=True)


def alike(one: Tensor | None, other: Tensor | None) -> bool:
    """Whether they agree on the whole, as two ways of rounding one formula do."""
    if one is None or other is None:
        return one is other
    return one.shape == other.shape and bool((one - other).abs().sum() <= 1e-4 * other.abs().sum())


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether it, or its cause, says so. On a CPU, torch raises a plain `RuntimeError`."""
    if error is None:
        return False
    said = any(
        text in str(error) for text in ("can't allocate memory", "out of memory", "bad_alloc")
    )
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return said or known or is_out_of_memory(error.__cause__)
