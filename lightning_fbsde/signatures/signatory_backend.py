"""Signatures from signatory, the paper's library."""

from functools import cache

import signatory
import torch
from torch import Tensor

NAME = "signatory"


def sign(path: Tensor, depth: int) -> Tensor:
    return signatory.signature(path, depth)


def logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    return _converter(channels, depth)(signature.contiguous())


@cache
def _converter(channels: int, depth: int) -> torch.nn.Module:
    return signatory.SignatureToLogSignature(channels, depth, mode="words")
