"""Jumps of your own: lightning-fbsde --config examples/kou.yaml"""

import torch
from torch import Tensor

from lightning_fbsde import SDE, Jumps


class DoubleExponential(Jumps):
    """Upwards with a given chance, and then of mean size `up`; else downwards, by `down`."""

    def __init__(self, intensity: float, chance: float, up: float, down: float) -> None:
        super().__init__(intensity)
        self.chance, self.up, self.down = chance, up, down

    def size(self, mark: Tensor, source: Tensor) -> Tensor:
        rise = self.up * (self.chance / torch.special.ndtr(-mark)).log()
        fall = self.down * ((1 - self.chance) / torch.special.ndtr(mark)).log()
        return rise.relu() - fall.relu()


class Kou(SDE):
    """Kou's model: a lognormal price, whose log has double exponential jumps."""

    noise_type = "diagonal"

    def __init__(
        self, spot: float, rate: float, volatility: float, jumps: DoubleExponential
    ) -> None:
        super().__init__(start=[spot], rate=rate, assets=1)
        self.volatility, self.jump_noise = volatility, jumps

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return (self.rate - self.jump_noise.growth.like(x)) * x

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.volatility * x

    def after_jump(self, x: Tensor, size: Tensor) -> Tensor:
        return x * size.exp()
