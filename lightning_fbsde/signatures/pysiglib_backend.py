"""Signatures from pysiglib."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from pysiglib import torch_api
from torch import Tensor

from lightning_fbsde.signatures.algebra import with_time

NAME = "pysiglib"
_LYNDON_WORDS = 1


def sign(path: Tensor, duration: float | Tensor, depth: int) -> Tensor:
    signed = _apply(torch_api.sig, with_time(path, duration).flatten(0, 1), depth)
    return signed.unflatten(0, path.shape[:2])


def logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    _prepare(channels, depth)
    return _apply(torch_api.sig_to_log_sig, signature, channels, depth, method=_LYNDON_WORDS)


def _apply(function: Callable[..., Any], x: Tensor, *args: int, **options: int) -> Tensor:
    options["n_jobs"] = torch.get_num_threads()
    if x.is_cpu and not x.requires_grad:  # Its checks cost less on arrays.
        array = np.empty(x.shape, x.numpy().dtype)
        torch.from_numpy(array).copy_(x)
        return torch.from_numpy(function(array, *args, **options))
    result = function(_own(x), *args, **options)
    if result.requires_grad:
        result.register_hook(lambda gradient: None if gradient is None else _own(gradient))
    return result


@cache
def _prepare(channels: int, depth: int) -> None:
    torch_api.prepare_log_sig(channels, depth, method=_LYNDON_WORDS)


def _own(x: Tensor) -> Tensor:
    """pysiglib would copy a view itself, but with a warning."""
    if x._base is None and x.is_contiguous():
        return x
    return x.clone(memory_format=torch.contiguous_format)
