"""Knock-out options."""

from typing import Literal

import torch
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import Kind, Monitoring, is_continuous
from lightning_fbsde.problems.payoffs.vanilla import Vanilla
from lightning_fbsde.settings import choice, number


class KnockOut(Vanilla):
    """A call or put that dies, with no rebate, once the price touches the barrier.

    Args:
        kind: call or put.
        strike: a number, or a list to price in one run.
        barrier: the level that ends the option.
        direction: down if the barrier is a floor, up if it is a ceiling.
        monitoring: continuous, or on the fine grid only.
    """

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        barrier: float = 90.0,
        direction: Literal["down", "up"] = "down",
        monitoring: Monitoring = "continuous",
    ) -> None:
        super().__init__(kind, strike)
        choice("problem.payoff.direction", direction, ("down", "up"))
        self.barrier = number("problem.payoff.barrier", barrier)
        self.direction = direction
        self.continuous = is_continuous(monitoring)

    def alive(self, paths: Paths) -> Tensor:
        """(B, N+1) whether the barrier is still untouched."""
        if self.direction == "down":
            return paths.running_minimum(self.continuous) > self.barrier
        return paths.running_maximum(self.continuous) < self.barrier

    def exercise(self, paths: Paths) -> Tensor:
        value, alive = super().exercise(paths), self.alive(paths)
        return value * (alive if value.ndim == 2 else alive[..., None])

    def state(self, paths: Paths) -> Tensor:
        alive = self.alive(paths).to(paths.x.dtype)
        return torch.stack([alive, alive * (paths.at_steps(paths.x[..., 0]) - self.barrier)], 2)
