"""Signatures in plain tensor operations, for any device."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.signatures.algebra import levels, lyndon_positions, outer

NAME = "torch"


def sign(path: Tensor, depth: int) -> Tensor:
    return _by_midpoints(path.mT, depth) if depth <= 3 else _by_horner(path.diff(dim=1), depth)


def _by_midpoints(x: Tensor, depth: int) -> Tensor:
    """Levels up to 3 of x (S, channels, points), with no running sums.

    With a the midpoint of a piece, measured from the start, S^ij = sum a_i dx_j, and
    S^ijk = S^ij S^k - sum (a_i a_k + dx_i dx_k / 12) dx_j.
    """
    channels, total = x.shape[1], x[..., -1] - x[..., 0]
    if depth == 1:
        return total
    dx = x.diff(dim=2)
    middle = (x[..., :-1] - x[..., :1]).add_(dx, alpha=0.5)
    second = (middle @ dx.mT).flatten(1)
    if depth == 2:
        return torch.cat([total, second], 1)
    pairs = (middle[:, :, None] * middle[:, None]).addcmul_(
        dx[:, :, None], dx[:, None], value=1 / 12
    )
    sums = (pairs.flatten(1, 2) @ dx.mT).unflatten(1, (channels, channels))
    return torch.cat([total, second, outer(second, total) - sums.mT.flatten(1)], 1)


def _by_horner(dx: Tensor, depth: int) -> Tensor:
    """Any depth, from the increments (S, M, channels)."""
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
