"""Merton's investor. The state is the log of wealth, and the control the share of it in stock."""

from lightning_fbsde import ControlledSDE


class LogWealth(ControlledSDE):
    def __init__(self, interest: float = 0.02, premium: float = 0.06, volatility: float = 0.25):
        super().__init__(start=0.0, controls=1)
        self.interest, self.premium, self.volatility = interest, premium, volatility

    def f(self, t, x, a):
        return self.interest + self.premium * a - (self.volatility * a) ** 2 / 2

    def g(self, t, x, a):
        return self.volatility * a
