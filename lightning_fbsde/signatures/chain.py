"""Chen's identity, which joins the signatures of consecutive segments.

Signatures come as lists of levels. If the past fades, level k of the earlier segment is first
multiplied by exp(-k age), where the age is the later segment's length in units of the time scale.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.signatures.algebra import outer

# Up to this many steps, a triangular matrix product is faster than a running sum.
_LONGEST_PRODUCT = 64
_BLOCK = 32


def followed(left: list[Tensor], right: list[Tensor], age: Tensor | None = None) -> Tensor:
    """Levels (..., channels^k) of two segments -> (..., size). age: broadcasts with them."""
    if age is not None:
        left = [level * faded(k * age) for k, level in enumerate(left, 1)]
    joined = [
        sum((outer(left[j], right[k - 1 - j]) for j in range(k)), left[k] + right[k])
        for k in range(len(left))
    ]
    return joined[0] if len(joined) == 1 else torch.cat(joined, -1)


def chained(segments: list[Tensor], ages: Tensor | None = None) -> Tensor:
    """Segments' levels (..., N-1, B, channels^k) -> signatures from time 0, (..., N, B, size).

    A level's growth over a segment involves only lower levels of the path before it, so each level
    is one running sum. ages: (..., N-1) of the segments.
    """
    windows: list[Tensor] = []
    for k, growth in enumerate(segments):
        for j, level in enumerate(windows):
            left, right = level[..., :-1, :, :, None], segments[k - 1 - j][..., None, :]
            if ages is not None:
                left = left * faded((j + 1) * ages)[..., None, None, None]
            blocks = growth.unflatten(-1, (level.shape[-1], -1))
            growth = torch.addcmul(blocks, left, right).flatten(-2)
        if ages is None:
            windows.append(_sums_before(growth))
        else:
            sums = faded_sums(growth.flatten(-2), (k + 1) * ages)
            windows.append(sums.unflatten(-1, growth.shape[-2:]))
    return windows[0] if len(windows) == 1 else torch.cat(windows, -1)


def faded(age: Tensor) -> Tensor:
    """exp(-age); zero below the rounding error, since subnormal numbers are slow."""
    weight = torch.exp(-age)
    return weight * (weight > torch.finfo(age.dtype).eps)


def _sums_before(growth: Tensor) -> Tensor:
    """(N-1, B, k) -> (N, B, k): entry n sums the entries before n."""
    length = len(growth)
    if length > _LONGEST_PRODUCT:
        return F.pad(growth.cumsum(0), (0, 0, 0, 0, 1, 0))
    earlier = growth.new_ones(length + 1, length).tril(-1)
    return (earlier @ growth.flatten(1)).unflatten(1, growth.shape[1:])


def faded_sums(growth: Tensor, ages: Tensor) -> Tensor:
    """(..., N-1, k) -> (..., N, k): entry n sums those before n, faded by the `ages` since.

    Blocks of steps hand their last sum on, so the cost is linear in N.
    """
    sums = [growth.new_zeros(*growth.shape[:-2], 1, growth.shape[-1])]
    blocks = zip(growth.split(_BLOCK, -2), ages.split(_BLOCK, -1), strict=True)
    for block, own in blocks:
        # Summed pair by pair: differences of one running sum would lose a short segment's age.
        between = own[..., None].expand(*own.shape, own.shape[-1]).tril(-1).cumsum(-2)
        carried = faded(own.cumsum(-1))[..., None]
        sums.append(torch.addcmul(faded(between).tril() @ block, carried, sums[-1][..., -1:, :]))
    return torch.cat(sums, -2)
