"""Keep a fractional Brownian motion near zero, at a cost for the effort."""

import torch

from lightning_fbsde import ControlledSDE, FractionalBrownianMotion


class Tracker(ControlledSDE):
    convex = True

    def __init__(self, hurst: float = 0.25, cost: float = 0.1):
        signal = FractionalBrownianMotion(hurst)
        super().__init__(start=0.0, controls=1, minimise=True, steps=100, signal=signal)
        self.cost = cost

    def f(self, t, x, a):
        return a

    def g(self, t, x, a):
        return torch.zeros_like(a)

    def flow(self, t, x, a):
        signal, position = x.unbind(1)
        return ((signal + position) ** 2 + self.cost * a[:, 0] ** 2) / 2
