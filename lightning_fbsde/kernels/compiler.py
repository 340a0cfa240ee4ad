"""A C compiler, once it has shown that its code computes what torch does; and how to call that."""

import ctypes
import os
import shutil
import subprocess
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn

from lightning_fbsde.kernels.building import Builder
from lightning_fbsde.settings import notice

# functions.h rounds by adding a large number, and passes NaN on. Fast arithmetic undoes both, and
# some compilers have it by default. The last two flags change no result.
_FLAGS = (
    *("-O3", "-shared", "-fPIC", "-fopenmp-simd"),
    *("-fno-fast-math", "-fno-unsafe-math-optimizations", "-fno-finite-math-only"),
    *("-fno-math-errno", "-fno-trapping-math"),
)
_VECTORS = {
    "AVX2": ("-mavx2", "-mfma"),
    "AVX512": ("-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"),
}
# What a compiler is tried on, and torch's answer.
_TRIED: dict[str, Callable[[Tensor], Tensor]] = {
    **{
        f"{name}_of(x)": getattr(torch, name)
        for name in ("exp", "log", "erf", "erfc", "sin", "cos")
    },
    "1 / __builtin_sqrtf(x)": torch.rsqrt,
    "at_most(at_least(x, -1), 2)": lambda x: x.clamp(-1, 2),
    "(x + ROUNDER) - ROUNDER": torch.round,
    "is_finite(x)": lambda x: x.isfinite().to(x),
}
_TRIAL = """
void tried(const long *size, float **data) {{
    const long count = size[0];
    #pragma omp simd
    for (long n = 0; n < count; n++) {{
        const float x = data[0][n];
        {}
    }}
}}
"""
_TOLERANCE = 1e-5


class Compiler:
    """After its first failure it builds nothing more, in this run or in the next day's runs.

    Attributes:
        calls: how often its kernels have run.
    """

    def __init__(self, words: Sequence[str]) -> None:
        # Not -march=native: the machines of a cluster share a cache, but may differ.
        vectors = _VECTORS.get(torch.backends.cpu.get_cpu_capability(), ())
        self._builder, self._name = Builder((*words, *_FLAGS, *vectors)), " ".join(words)
        self.works, self.calls = True, 0
        if known := self._builder.remembered_failure():
            self._give_up(known, remember=False)
        elif (built := self.library(_trial_source())) and not _agrees_with_torch(built):
            self._give_up("computes other numbers than torch does")

    def library(self, source: str) -> ctypes.CDLL | None:
        """None if it cannot be built. The source may use all of functions.h."""
        if not self.works:
            return None
        try:
            return self._builder.library(source)
        except subprocess.TimeoutExpired as error:
            self._give_up(f"did not finish in {error.timeout:g} seconds")
        except subprocess.CalledProcessError as error:
            self._give_up(f"failed with exit code {error.returncode}")
        except OSError as error:
            self._give_up(f"cannot be used here ({error})", remember=False)
        return None

    def _give_up(self, reason: str, remember: bool = True) -> None:
        self.works = False
        if remember:
            self._builder.remember_failure(reason)
        notice(
            f"the C compiler `{self._name}` {reason}, so torch runs the same formulas, more "
            'slowly. Set CC to another, or to "" for none'
        )


@cache
def compiler() -> Compiler | None:
    """`CC` names it. If that is empty, there is none."""
    words = os.environ.get("CC", "cc").split()
    return Compiler(words) if words and shutil.which(words[0]) and os.name == "posix" else None


def has_compiler() -> bool:
    """Whether there is one that works."""
    found = compiler()
    return found is not None and found.works


def kernel(source: str, name: str) -> Callable[..., None] | None:
    """The function of that name; None if there is no compiler, or it fails."""
    if (found := compiler()) is None or (built := found.library(source)) is None:
        return None
    function = getattr(built, name)

    def counted(*arguments: Any) -> None:
        found.calls += 1
        function(*arguments)

    return counted


def kernel_calls() -> int:
    """How often compiled code has run in this process. It starts no compiler."""
    found = compiler() if compiler.cache_info().currsize else None
    return found.calls if found else 0


def reachable(tensors: Sequence[Tensor], dtypes: Sequence[torch.dtype] = (torch.float32,)) -> bool:
    """Whether their numbers lie in this process's memory, and no gradient has to follow them."""
    graph = torch.is_grad_enabled()
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.is_cpu
        and x.dtype in dtypes
        and not (graph and x.requires_grad)
        and _has_address(x)
        for x in tensors
    )


def _has_address(x: Tensor) -> bool:
    """It has none under `torch.vmap`."""
    try:
        x.data_ptr()
    except RuntimeError:
        return False
    return True


def longs(numbers: Sequence[int]) -> ctypes.Array:
    return (ctypes.c_long * len(numbers))(*numbers)


def addresses(tensors: Sequence[Tensor]) -> ctypes.Array:
    return (ctypes.c_void_p * len(tensors))(*(each.data_ptr() for each in tensors))


def _trial_source() -> str:
    lines = (f"data[{row}][n] = {formula};" for row, formula in enumerate(_TRIED, 1))
    return _TRIAL.format("\n".join(lines))


def _agrees_with_torch(built: ctypes.CDLL) -> bool:
    x = torch.linspace(-20, 20, 1003, dtype=torch.float32, device="cpu")
    x[::100] = torch.nan
    results = x.new_zeros(len(_TRIED), len(x))
    built.tried(longs([len(x)]), addresses([x, *results]))
    exact = torch.stack([formula(x.double()) for formula in _TRIED.values()])
    return torch.allclose(results.double(), exact, _TOLERANCE, _TOLERANCE, equal_nan=True)
