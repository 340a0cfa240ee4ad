"""Simulating the pieces of a batch side by side."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import torch

Result = TypeVar("Result")
_local = threading.local()


def in_parallel(task: Callable[[int], Result], pieces: int) -> list[Result]:
    """task(0), ..., task(pieces - 1), each on one core.

    torch draws random numbers on a single core, and splits short operations badly, so one piece
    to a core is faster than every core on each piece.
    """
    threads = getattr(_local, "cores", None) or torch.get_num_threads()
    if pieces == 1 or threads == 1:
        return [task(piece) for piece in range(pieces)]
    return list(_pool(threads, os.getpid()).map(task, range(pieces)))


@contextmanager
def by_pieces_only() -> Iterator[None]:
    """Keep every operation on one core, while `in_parallel` still uses them all.

    Sharing out a short operation gains nothing, and stalls badly on a busy machine.
    """
    outer, threads = getattr(_local, "cores", None), torch.get_num_threads()
    _local.cores = outer or threads
    torch.set_num_threads(1)
    try:
        yield
    finally:
        _local.cores = outer
        torch.set_num_threads(threads)


@cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process: threads do not survive a fork."""
    return ThreadPoolExecutor(threads, initializer=_use_one_core)


def _use_one_core() -> None:
    torch.get_num_threads()  # Runs torch's lazy set-up, which would otherwise undo the next line.
    torch.set_num_threads(1)
