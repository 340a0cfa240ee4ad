"""Hedge a short call on 25 dates, where trading quickly costs money.

The state is the market's price and variance, then the shares held and the cash. The control is the
rate of buying. The result is the mean of the squared hedging error, plus the costs.
"""

import torch

from lightning_fbsde import ControlledSDE, Payoff, Process


class Hedger(ControlledSDE):
    convex = True

    def __init__(self, market: Process, premium: float, shares: float = 0.5, cost: float = 0.5):
        start = [shares, premium - shares * torch.tensor(market.spot).item()]
        super().__init__(start, controls=1, minimise=True, steps=25, signal=market)
        self.cost = cost

    def f(self, t, x, a):
        return torch.cat([a, -a * x[:, :1]], 1)

    def g(self, t, x, a):
        return torch.zeros_like(x[:, -2:])

    def flow(self, t, x, a):
        return self.cost * a[:, 0] ** 2


class SquaredError(Payoff):
    def __init__(self, strike: float):
        self.strike = strike

    def state(self, paths):
        """The wealth, and what would be left of it if the call expired now."""
        x = paths.at_steps(paths.x)
        wealth = x[..., -1] + x[..., -2] * x[..., 0]
        return torch.stack([wealth, wealth - (x[..., 0] - self.strike).relu()], 2)

    def terminal(self, paths):
        return self.state(paths)[:, -1, 1].square()
