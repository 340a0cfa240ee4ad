"""Signatures from signatory, the paper's library."""

from functools import cache

import signatory
import torch
from torch import Tensor

from lightning_fbsde.signatures.algebra import with_time

NAME = "signatory"


def sign(path: Tensor, duration: float | Tensor, depth: int) -> Tensor:
    signed = signatory.signature(with_time(path, duration).flatten(0, 1), depth)
    return signed.unflatten(0, path.shape[:2])


def logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    return _converter(channels, depth)(signature.contiguous())


@cache
def _converter(channels: int, depth: int) -> torch.nn.Module:
    return signatory.SignatureToLogSignature(channels, depth, mode="words")
