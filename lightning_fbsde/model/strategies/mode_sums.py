"""Y back through the modes, once each date's option is known for every mode on every path."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


class _SummedThrough(torch.autograd.Function):
    """The gradient flows forward through the same modes, in one more loop."""

    @staticmethod
    def forward(ctx: Any, added: Tensor, ratio: Tensor, paid: Tensor, targets: Tensor) -> Tensor:
        ctx.save_for_backward(ratio, targets)
        y, held = paid.clone(), paid.new_zeros(paid.shape[1] + 1, paid.shape[2])
        rows, going = y.unbind(), held[:-1]
        steps = zip(added, ratio, targets, rows, rows[1:], strict=False)
        for own, share, modes, now, later in reversed(list(steps)):
            torch.addcmul(own, share, later, out=going)
            now += held.gather(0, modes)
        return y

    @staticmethod
    def backward(ctx: Any, wanted: Tensor) -> tuple[Tensor, None, None, None]:
        ratio, targets = ctx.saved_tensors
        held, now = wanted.new_zeros(len(ratio), wanted.shape[1] + 1, wanted.shape[2]), wanted[0]
        steps = zip(held, held[:, :-1], ratio, targets, wanted[1:], strict=False)
        for row, going, share, modes, later in steps:
            row.scatter_add_(0, modes, now)
            now = torch.addcmul(later, share, going)
        return held[:, :-1], None, None, None


def summed_through(added: Tensor, ratio: Tensor, paid: Tensor, targets: Tensor) -> Tensor:
    """(N+1, M, B) y_N = paid_N, and y_n = paid_n + (added_n + ratio_n y_{n+1})[targets_n].

    added: (N, M, B), which alone takes a gradient. ratio: broadcasts to that.
    paid, targets: (N+1, M, B). The target M is the end, which is worth nothing.
    """
    return _SummedThrough.apply(added, ratio, paid, targets)


def with_ends(held: Tensor) -> Tensor:
    """(N, B, M) -> (N+1, M+1, B): nothing is left after the maturity, or after the end."""
    return F.pad(held.mT, (0, 0, 0, 1, 0, 1))


def walked(targets: Tensor) -> Tensor:
    """(N+1, M, B) -> (N+2, B) each path's mode before each date, and after the last. It starts in
    the first mode, and M is its end."""
    end = targets.shape[1]
    modes = [targets.new_zeros(1, targets.shape[2])]
    for row in F.pad(targets, (0, 0, 0, 1), value=end):
        modes.append(row.gather(0, modes[-1]))
    return torch.cat(modes)
