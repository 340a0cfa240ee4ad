"""A linear-quadratic regulator: states on a ring, each pulled towards its neighbour."""

import math

import torch

from lightning_fbsde import ControlledSDE, Payoff


class Ring(ControlledSDE):
    def __init__(self, size: int = 25, cost: float = 0.5):
        start = [math.cos(2 * math.pi * i / size) for i in range(size)]
        super().__init__(start, controls=size, minimise=True)
        self.cost = cost

    def f(self, t, x, a):
        return x.roll(-1, 1) - x + a

    def g(self, t, x, a):
        return torch.full_like(x, 0.5)

    def flow(self, t, x, a):
        return x.square().sum(1) + self.cost * a.square().sum(1)


class SquaredNorm(Payoff):
    def terminal(self, paths):
        return paths.x[:, -1].square().sum(1)
