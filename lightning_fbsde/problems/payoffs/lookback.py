"""Options on a running extreme."""

import torch
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import (
    Kind,
    Monitoring,
    Option,
    Payoff,
    is_continuous,
    require_one_price,
    sign_of,
)
from lightning_fbsde.problems.processes.base import Market, Process


class FloatingLookback(Payoff):
    """X_t - min X for a call, max X - X_t for a put.

    Args:
        kind: call or put.
        monitoring: continuous, or on the fine grid only, which is a cheaper contract.
    """

    nonnegative = True

    def __init__(self, kind: Kind = "call", monitoring: Monitoring = "continuous") -> None:
        self.sign = sign_of(kind)
        self.continuous = is_continuous(monitoring)

    def check(self, process: Process) -> None:
        require_one_price(self, process)

    def extreme(self, paths: Paths) -> Tensor:
        """(B, N+1) the floating strike."""
        running = paths.running_minimum if self.sign > 0 else paths.running_maximum
        return running(self.continuous)

    def exercise(self, paths: Paths) -> Tensor:
        return self.sign * (paths.at_steps(paths.x[..., 0]) - self.extreme(paths))

    def state(self, paths: Paths) -> Tensor:
        return _extreme_state(paths, self.extreme(paths))


class FixedLookback(Option):
    """(max X - K)+ for a call, (K - min X)+ for a put.

    Args:
        kind: call or put.
        strike: a number, or a list to price in one run.
        monitoring: continuous, or on the fine grid only.
    """

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        monitoring: Monitoring = "continuous",
    ) -> None:
        super().__init__(kind, strike)
        self.continuous = is_continuous(monitoring)

    def check(self, process: Process) -> None:
        require_one_price(self, process)

    def extreme(self, paths: Paths) -> Tensor:
        """(B, N+1) the best price so far."""
        running = paths.running_maximum if self.sign > 0 else paths.running_minimum
        return running(self.continuous)

    def exercise(self, paths: Paths) -> Tensor:
        return self.intrinsic(self.extreme(paths))

    def state(self, paths: Paths) -> Tensor:
        return _extreme_state(paths, self.extreme(paths))


def _extreme_state(paths: Paths, extreme: Tensor) -> Tensor:
    """(B, N+1, 2): the extreme, and the distance from it, on which the hedge depends."""
    price = paths.at_steps(paths.x[..., 0])
    if isinstance(paths.process, Market):
        price, extreme = price.log(), extreme.log()
    return torch.stack([extreme, price - extreme], 2)
