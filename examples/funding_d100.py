"""Calls on the best of many assets, with two interest rates: --config examples/funding_d100.yaml

The problem is from E, Han and Jentzen, "Deep learning-based numerical methods for high-dimensional
parabolic partial differential equations and backward stochastic differential equations".
"""

from torch import Tensor

from lightning_fbsde import Paths, Payoff


class BestOfSpread(Payoff):
    """(M - low)+ - 2 (M - high)+, where M is the highest price."""

    def __init__(self, low: float = 120.0, high: float = 150.0) -> None:
        self.low, self.high = low, high

    def exercise(self, paths: Paths) -> Tensor:
        best = paths.at_steps(paths.prices).amax(2)  # (B, N+1)
        return (best - self.low).relu() - 2 * (best - self.high).relu()
