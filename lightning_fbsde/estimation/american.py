"""The distance from exercise on the step dates to exercise at any time."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.recursion import Recursion

# What each halving of the dates' spacing leaves of the distance: a half at first order, and 0.71
# at order one half, as for a payoff that jumps.
_FASTEST, _SLOWEST = 0.5, 0.8


def thinning_losses(recursion: Recursion, stop: Tensor, value: Tensor) -> dict[str, Tensor]:
    """Each (B, V): what the rule loses with every second date alone, and then with every fourth.

    stop: (N+1, B, V) the rule; value: (B, V) its Y_0.
    """
    problem, grid = recursion.problem, recursion.grid
    jumps = (grid.positions(problem.process.jump_times) // grid.substeps).tolist()
    values = [value]
    for stride in (2, 4):
        kept = torch.zeros(grid.steps + 1, 1, 1, dtype=torch.bool, device=stop.device)
        kept[::stride] = kept[[-1, *jumps, *(step - 1 for step in jumps)]] = True
        values.append(recursion.stopped_value(stop & kept))
    sign = problem.exercise_sign
    return {"halved": sign * (values[0] - values[1]), "quartered": sign * (values[1] - values[2])}


def distance(halved: Moments, quartered: Moments) -> Tensor:
    """(V,) what all further halvings would gain, as a geometric series."""
    ratio = (halved.mean - halved.stderr) / (quartered.mean + quartered.stderr).clamp(min=1e-300)
    ratio = ratio.clamp(_FASTEST, _SLOWEST)
    return (halved.mean.abs() + halved.stderr) * ratio / (1 - ratio)
