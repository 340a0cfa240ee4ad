"""A new path-dependent contract: lightning-fbsde --config examples/drawdown.yaml"""

import torch
from torch import Tensor

from lightning_fbsde import Paths, Payoff


class DrawdownCall(Payoff):
    """Pays the largest fall from a peak so far, less the strike."""

    nonnegative = True

    def __init__(self, strike: float = 15.0) -> None:
        self.strike = strike

    def state(self, paths: Paths) -> Tensor:
        price = paths.x[..., 0]  # (B, F+1)
        fall = price.cummax(1).values - price
        return paths.at_steps(torch.stack([fall, fall.cummax(1).values], 2))  # (B, N+1, 2)

    def exercise(self, paths: Paths) -> Tensor:
        return (self.state(paths)[..., 1] - self.strike).relu()  # (B, N+1)
