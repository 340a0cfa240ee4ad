"""Signatures in plain tensor operations, for any device."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.signatures.algebra import levels, lyndon_positions, outer

NAME = "torch"


def sign(path: Tensor, depth: int) -> Tensor:
    dx = path.diff(dim=1)
    before: list[Tensor] = []  # level k of the path before each increment: (S, M, channels^k)
    totals = []
    for k in range(1, depth + 1):
        # Horner's rule: level k grows by factor (x) dx over one straight piece.
        factor = torch.ones_like(dx[..., :1])
        for j, level in enumerate(before):
            factor = level + outer(factor, dx) / (k - j)
        if k == depth:
            totals.append((factor.mT @ dx).flatten(1))
        else:
            running = outer(factor, dx).cumsum(1)
            totals.append(running[:, -1])
            before.append(F.pad(running[:, :-1], (0, 0, 1, 0)))
    return torch.cat(totals, 1)


def logarithm(signature: Tensor, channels: int, depth: int) -> Tensor:
    x = dict(enumerate(levels(signature, channels, depth), start=1))
    total, power = dict(x), x
    for n in range(2, depth + 1):
        power = {
            k: torch.stack([outer(power[j], x[k - j]) for j in range(n - 1, k)]).sum(0)
            for k in range(n, depth + 1)
        }
        for k, term in power.items():
            total[k] = total[k] - (-1) ** n / n * term
    return torch.cat(list(total.values()), 1)[:, _positions(channels, depth, signature.device)]


@cache
def _positions(channels: int, depth: int, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(lyndon_positions(channels, depth), device=device)
