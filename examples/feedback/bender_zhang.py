"""A diffusion that reads Y: Bender and Zhang, "Time discretization and Markovian iteration for
coupled FBSDEs"."""

import math

import torch

from lightning_fbsde import CoupledSDE, Driver, Payoff

T, RATE = 1.0, 0.1


def solution(t, x):
    return torch.exp(-RATE * (T - t)) * x.sin().sum(1)


class Spreading(CoupledSDE):
    def __init__(self, dimension: int = 4, strength: float = 0.4):
        super().__init__(start=[math.pi / 2] * dimension)
        self.strength = strength

    def f(self, t, x, y, z):
        return torch.zeros_like(x)

    def g(self, t, x, y):
        return self.strength * y.expand_as(x)


class Sines(Payoff):
    def terminal(self, paths):
        return paths.x[:, -1].sin().sum(1)


class Cubic(Driver):
    def f(self, t, x, y, z):
        source = torch.exp(-3 * RATE * (T - t)) * x.sin().sum(1, keepdim=True) ** 3
        return -RATE * y + self.process.strength**2 * source / 2
