"""Signatures in plain tensor operations, for any device."""

from functools import cache

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.signatures.algebra import levels, lyndon_positions, outer, with_time

NAME = "torch"
# The most numbers in one intermediate product on a CPU, so that it stays in cache.
_CHUNK = 2**20


def sign(path: Tensor, duration: float | Tensor, depth: int) -> Tensor:
    if depth <= 3 and path.shape[3] == 1 and not isinstance(duration, Tensor):
        return _by_moments(path[..., 0], duration, depth)
    segments, size, points, dimension = path.shape
    each = segments * points * (dimension + 1) ** (depth - 1)
    parts = path.split(max(_CHUNK // each, 1) if path.is_cpu else size, 1)
    return torch.cat([_sign_part(part, duration, depth) for part in parts], 1)


def _sign_part(path: Tensor, duration: float | Tensor, depth: int) -> Tensor:
    # Stored with the points last: they are the long axis, which loops should run along.
    x = with_time(path.mT, duration, -2).flatten(0, 1)
    signed = _by_midpoints(x, depth) if depth <= 3 else _by_horner(x.diff(dim=2).mT, depth)
    return signed.unflatten(0, path.shape[:2])


def _by_moments(path: Tensor, t: float, depth: int) -> Tensor:
    """Levels up to 3 of time and one scalar path (K, B, points) that lasts for t.

    With x measured from the start, integration by parts leaves only its end value and the time
    integrals of x, s x and x^2. These are exact sums over the points.
    """
    x = path - path[..., :1]
    pieces = x.shape[-1] - 1
    h, end = t / pieces, x[..., -1]
    time = torch.full_like(end, t)
    words = [time, end]
    if depth >= 2:
        area = h * (x.sum(-1) - end / 2)
        words += [time * (t / 2), t * end - area, area, end.square() / 2]
    if depth >= 3:
        index = torch.arange(pieces + 1, device=x.device, dtype=x.dtype)
        moment = h**2 * ((x.transpose(0, 1) @ index).T - (pieces / 2 + 1 / 6) * end)
        # Simpson's rule is exact for x^2 on each straight piece.
        middles = _sum_of_squares(x[..., :-1] + x[..., 1:])
        square = h / 6 * (2 * _sum_of_squares(x) - end.square() + middles)
        words += [
            time * (t**2 / 6),
            t**2 / 2 * end - moment,
            2 * moment - t * area,
            (t * end.square() + square) / 2 - end * area,
            t * area - moment,
            end * area - square,
            square / 2,
            end**3 / 6,
        ]
    return torch.stack(words, -1)


def _sum_of_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1).square()  # One pass, with no temporary.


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
