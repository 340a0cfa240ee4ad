"""From C source to a loaded library, through a cache on disk, and how to call it."""

import ctypes
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn

_FLAGS = ("-O3", "-shared", "-fPIC", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math")
_VECTORS = {
    "AVX2": ("-mavx2", "-mfma"),
    "AVX512": ("-mfma", "-mavx512f", "-mavx512dq", "-mavx512vl", "-mprefer-vector-width=512"),
}
_SECONDS = 60


def library(source: str) -> ctypes.CDLL | None:
    """None if there is no compiler, or it fails. The source may use all of functions.h."""
    if not (command := _command()):
        return None
    source = Path(__file__).with_name("functions.h").read_text() + source
    identity = "\n".join([*command, platform.system(), platform.machine(), source])
    name = hashlib.sha256(identity.encode()).hexdigest()[:32] + ".so"
    with suppress(OSError, RuntimeError, subprocess.SubprocessError):
        return _built(command, source, _cache_folder() / name)
    # The cache may be read-only, or on a disk that runs no code.
    with (
        suppress(OSError, subprocess.SubprocessError),
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
    ):
        return _built(command, source, Path(folder, name))
    return None


@cache
def has_compiler() -> bool:
    """Whether there is one that works."""
    return library("") is not None


def reachable(tensors: Sequence[Tensor], dtypes: Sequence[torch.dtype] = (torch.float32,)) -> bool:
    """Whether their numbers lie in this process's memory, and no gradient has to follow them."""
    graph = torch.is_grad_enabled()
    return all(
        type(x) in (Tensor, nn.Parameter)
        and x.is_cpu
        and x.dtype in dtypes
        and not (graph and x.requires_grad)
        for x in tensors
    )


def longs(numbers: Sequence[int]) -> ctypes.Array:
    return (ctypes.c_long * len(numbers))(*numbers)


def addresses(tensors: Sequence[Tensor]) -> ctypes.Array:
    return (ctypes.c_void_p * len(tensors))(*(each.data_ptr() for each in tensors))


@cache
def _command() -> tuple[str, ...]:
    """`CC` names the compiler. If it is empty, there is none."""
    words = os.environ.get("CC", "cc").split()
    if not (words and shutil.which(words[0])) or os.name != "posix":
        return ()
    # Not -march=native: the machines of a cluster share a cache, but may differ.
    return (*words, *_FLAGS, *_VECTORS.get(torch.backends.cpu.get_cpu_capability(), ()))


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "lightning-fbsde")


def _built(command: tuple[str, ...], source: str, path: Path) -> ctypes.CDLL:
    with suppress(OSError):
        return ctypes.CDLL(str(path))
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    # Ranks may build it at the same time, so it appears whole or not at all.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        code, built = Path(folder, "kernel.c"), Path(folder, path.name)
        code.write_text(source)
        arguments = [*command, str(code), "-o", str(built)]
        subprocess.run(arguments, check=True, capture_output=True, timeout=_SECONDS)
        built.replace(path)
    return ctypes.CDLL(str(path))
