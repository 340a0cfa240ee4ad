"""The Heston model, by the quadratic-exponential scheme."""

import math

import torch
from torch import Tensor

from lightning_fbsde.problems.processes.base import Past
from lightning_fbsde.problems.processes.stochastic_volatility import StochasticVolatility
from lightning_fbsde.problems.time.curves import Points
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.settings import notice, number

# Above this ratio of variance to squared mean, the next variance has an atom at zero.
_SWITCH = 1.5
# The scheme divides by xi; below this the variance is taken to follow its mean.
_SMALLEST_XI = 1e-4


class Heston(StochasticVolatility):
    """dv = kappa (theta - v) dt + xi sqrt(v) dW, by Andersen's quadratic-exponential scheme.

    The variance stays non-negative when the Feller condition fails, and the discounted price is
    an exact martingale. A run measures the bias that the fine step leaves.

    Args:
        spot: the price at time 0.
        rate: the interest rate; a number, or a curve {time: zero rate}.
        dividend: the continuous yield; a number or a curve.
        v0: the variance at time 0.
        kappa: the speed of mean reversion.
        theta: the long-run variance.
        xi: the volatility of variance.
        rho: the correlation of price and variance.
    """

    noise_size = 2
    martingale = True
    steps_in_python = True
    markovian = True

    def __init__(
        self,
        spot: float = 100.0,
        rate: float | Points = 0.0,
        dividend: float | Points = 0.0,
        v0: float = 0.04,
        kappa: float = 1.5,
        theta: float = 0.04,
        xi: float = 0.5,
        rho: float = -0.7,
    ) -> None:
        super().__init__(spot, rate, dividend, rho)
        self.v0 = number("problem.process.v0", v0, low=0)
        self.kappa = number("problem.process.kappa", kappa, low=0)
        self.theta = number("problem.process.theta", theta, low=0)
        self.xi = number("problem.process.xi", xi, low=0)
        for key, value in (("v0", self.v0), ("theta", self.theta)):
            if value > 3:
                notice(
                    f"problem.process.{key} {value:g} is a variance, of volatility "
                    f"{value**0.5:.0%}. For a volatility of {value:g}%, write {value**2 / 1e4:g}"
                )

    def coordinates(self, x: Tensor) -> Tensor:
        return torch.stack([x[..., 0].log(), x[..., 1].sqrt()], -1)

    def crossing_variance(self, grid: TimeGrid, x: Tensor, distance: Tensor) -> Tensor:
        # The variance moves with the price, so it differs at the barrier. Each end of the bridge
        # takes the mean volatility on its way there, which removes most of the first-order bias.
        there = (x[..., 1] + self.rho * self.xi * distance).relu()
        volatility = (x[..., 1].sqrt() + there.sqrt()) / 2
        return volatility[:, :-1] * volatility[:, 1:] * grid.fine_spans(x)

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        return self._from(self.spot, dw.new_full((len(dw), 1), self.v0), grid, dw)

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        spot, v0 = past.start(dw.shape[1]).split(1, 1)
        return self._from(spot, v0, past.window, dw.flatten(0, 1))

    def _from(self, spot: Tensor | float, v0: Tensor, grid: TimeGrid, dw: Tensor) -> Tensor:
        h, t = grid.fine_spans(dw), grid.fine_times(dw)
        if self.xi < _SMALLEST_XI:
            v = self.theta + (v0 - self.theta) * torch.exp(-self.kappa * (t - t[0]))
            return self._state(
                grid, spot, self._euler_returns(grid, (v[:, 1:] + v[:, :-1]) / 2, dw), v
            )

        normal = (dw[..., 0] / h.sqrt()).T.contiguous()
        pulled = -torch.expm1(-self.kappa * h)
        span = pulled / self.kappa if self.kappa else h
        log_tail = (torch.erfc(normal / math.sqrt(2)) / 2).clamp(min=1e-37).log()
        path = [v0[:, 0]]
        terms = (1 - pulled, self.theta * pulled, self.xi**2 * span)
        for n, tail, *step in zip(normal, log_tail, *terms, strict=True):
            quadratic, a, b2, alive, beta = self._transition(path[-1], *step)
            exponential = (alive.log() - tail).clamp(min=0) / beta
            path.append(torch.where(quadratic, a * (b2.sqrt() + n).square(), exponential))
        v = torch.stack(path).T.contiguous()  # Twice as fast as stacking along time.

        # The return's part along W[0] is slope * v', less the log of its exponential moment.
        slope = self.rho / self.xi * (1 + self.kappa * h / 2) - self.rho**2 * h / 4
        quadratic, a, b2, alive, beta = self._transition(v[:, :-1], *terms)
        log_moment = torch.where(
            quadratic,
            slope * a * b2 / (1 - 2 * slope * a) - torch.log1p(-2 * slope * a) / 2,
            torch.log1p(alive * slope / (beta - slope)),
        )
        rest = (1 - self.rho**2) * (v[:, 1:] + v[:, :-1]) / 2
        returns = slope * v[:, 1:] - log_moment + rest.sqrt() * dw[..., 1] - rest * (h / 2)
        return self._state(grid, spot, returns, v)

    def _transition(
        self, v: Tensor, decay: Tensor, pull: Tensor, spread: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """The law of the next variance, with its first two moments exact.

        It is a (b + normal)^2 where `quadratic`; elsewhere exponential with rate `beta`, with
        probability `alive`, or else zero.
        """
        mean = (v * decay + pull).clamp(min=1e-15)
        ratio = (mean - pull / 2) * spread / mean.square()
        inverse = 2 / ratio.clamp(max=_SWITCH)
        b2 = inverse - 1 + (inverse * (inverse - 1)).sqrt()
        alive = 2 / (ratio + 1)
        return ratio <= _SWITCH, mean / (1 + b2), b2, alive, alive / mean
