"""A claim whose issuer defaults more as it loses value: --config examples/default_risk_d100.yaml

The problem is from Han, Jentzen and E, "Solving high-dimensional partial differential equations
using deep learning".
"""

from torch import Tensor

from lightning_fbsde import Driver, Paths, Payoff


class LowestPrice(Payoff):
    def exercise(self, paths: Paths) -> Tensor:
        return paths.at_steps(paths.prices).amin(2)  # (B, N+1)


class DefaultRisk(Driver):
    """f = -(r + (1 - recovery) Q(y)) y. The intensity Q falls from 0.2 at 50 to 0.02 at 70."""

    def __init__(self, recovery: float = 2 / 3) -> None:
        self.recovery = recovery

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        intensity = (0.2 - 0.009 * (y - 50)).clamp(0.02, 0.2)
        return -(self.process.rate + (1 - self.recovery) * intensity) * y
