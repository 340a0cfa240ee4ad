"""Where a policy starts, and in what unit it moves. Users state neither."""

from collections.abc import Callable
from operator import itemgetter

import torch
from torch import Tensor

from lightning_fbsde.feedback.rollout import Draws
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.model.scaling import spread

# The sizes of the constant controls that are tried, and the antithetic pairs of paths for each.
_SIZES, _PAIRS = [2.0**power for power in range(-12, 25)], 12
# More controls than this are tried together, and share a unit.
_APART = 6


def first_control(
    process: ControlledProcess, draws: Draws, value: Callable[[Draws, Tensor], Tensor], piece: int
) -> tuple[Tensor, Tensor]:
    """A control (controls,) half way to the best constant one, and its unit: the distance to that,
    or the change that moves a path's result by as much as the noise does, if that is more.

    value: gives what paths pay (B,) under constant controls (B, controls), `piece` at a time.
    """
    like, draws = draws.dw, draws.mapped(lambda each: torch.cat([each[:_PAIRS]] * 2))
    draws.dw[_PAIRS:] *= -1

    def values(controls: Tensor) -> Tensor:
        """(n, controls) -> (n, B), signed so that more is better."""
        distinct, place = controls.unique(dim=0, return_inverse=True)
        found = []
        for some in distinct.split(max(piece // len(draws.dw), 1)):
            rows = torch.arange(len(draws.dw), device=like.device).repeat(len(some))
            found.append(
                value(draws.mapped(itemgetter(rows)), some.repeat_interleave(2 * _PAIRS, 0))
            )
        return process.sign * torch.cat(found).view(len(distinct), -1)[place]

    origin, sizes = process.admissible(like.new_zeros(process.controls)), like.new_tensor(_SIZES)
    axes = torch.eye(len(origin)) if len(origin) <= _APART else torch.ones(1, len(origin))
    base, rest, units = values(origin[None])[0], origin.clone(), torch.ones_like(origin)
    noise = spread(base, 0)
    for axis in axes.to(like):
        tried = process.admissible(origin + torch.cat([sizes, -sizes])[:, None] * axis)
        change, distance = values(tried) - base, (tried - origin).abs().amax(1)
        pairs = change.unflatten(1, (2, -1)).mean(1)
        gain = (pairs.mean(1) - 2 * pairs.std(1) / _PAIRS**0.5).nan_to_num(-1, -1, -1)
        felt, best = ~(change.square().mean(1).sqrt() <= noise), gain.argmax()
        unit = distance[felt].min() if noise and felt.any() else like.new_ones(())
        # A gain that only an unbounded control would reach is no guide.
        if gain[best] > 0 and distance[best] < sizes[-1]:
            unit = distance[best].maximum(unit * bool(noise))
            rest += (tried[best] - origin) / 2
        units.lerp_(unit, axis)
    return rest, torch.minimum(units, (process.high.like(like) - process.low.like(like)) / 2)
