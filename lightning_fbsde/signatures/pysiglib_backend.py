"""Signatures from pysiglib."""

from functools import cache

import torch
from pysiglib import torch_api
from torch import Tensor

NAME = "pysiglib"
_LYNDON_WORDS = 1


def sign(path: Tensor, depth: int) -> Tensor:
    return _own_gradient(torch_api.sig(_own(path), depth, n_jobs=torch.get_num_threads()))


def logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    _prepare(channels, depth)
    return _own_gradient(
        torch_api.sig_to_log_sig(
            _own(signature), channels, depth, method=_LYNDON_WORDS, n_jobs=torch.get_num_threads()
        )
    )


@cache
def _prepare(channels: int, depth: int) -> None:
    torch_api.prepare_log_sig(channels, depth, method=_LYNDON_WORDS)


def _own(x: Tensor) -> Tensor:
    """pysiglib would copy a view itself, but with a warning."""
    if x._base is None and x.is_contiguous():
        return x
    return x.clone(memory_format=torch.contiguous_format)


def _own_gradient(x: Tensor) -> Tensor:
    if x.requires_grad:
        x.register_hook(lambda gradient: None if gradient is None else _own(gradient))
    return x
