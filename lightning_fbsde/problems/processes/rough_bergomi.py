"""The rough Bergomi model, by the hybrid scheme."""

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.curves import Points
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.processes.base import Past
from lightning_fbsde.problems.processes.stochastic_volatility import StochasticVolatility
from lightning_fbsde.settings import number, positive


class RoughBergomi(StochasticVolatility):
    """v = forward_variance * exp(eta U - eta^2 t^2H / 2), U = sqrt(2H) int (t-s)^(H-1/2) dW.

    The hybrid scheme of Bennedsen, Lunde and Pakkanen: the kernel is exact over the latest fine
    step, which takes a third noise, and averaged over each earlier one. The state (price,
    variance) is not Markovian. Prices converge slowly in the fine step, at a cost of F^2 a path.

    Args:
        spot: the price at time 0.
        rate: the interest rate; a number, or a curve {time: zero rate}.
        dividend: the continuous yield; a number or a curve.
        forward_variance: the flat forward variance curve.
        hurst: H, in (0, 1/2].
        eta: the volatility of variance.
        rho: the correlation of price and variance.
    """

    noise_size = 3
    martingale = True

    def __init__(
        self,
        spot: float = 1.0,
        rate: float | Points = 0.0,
        dividend: float | Points = 0.0,
        forward_variance: float = 0.09,
        hurst: float = 0.1,
        eta: float = 1.9,
        rho: float = -0.9,
    ) -> None:
        super().__init__(spot, rate, dividend, rho)
        self.forward_variance = number("problem.process.forward_variance", forward_variance, low=0)
        self.hurst = number(
            "problem.process.hurst", positive("problem.process.hurst", hurst), 0, 0.5
        )
        self.eta = number("problem.process.eta", eta, low=0)

    def coordinates(self, x: Tensor) -> Tensor:
        return x.clamp(min=1e-30).log()

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        v = self._variance(grid, dw[..., 0] @ self._kernel(grid, dw), dw, grid.dates[0])
        v = F.pad(v, (1, 0), value=self.forward_variance)
        return self._state(grid, self.spot, self._euler_returns(grid, v[:, :-1], dw), v)

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        first, (_, branches, length, _) = past.first, dw.shape
        kernel = self._kernel(past.grid, dw)[: first + length, first : first + length]
        memory = (
            past.dw[:, None, :first, 0] @ kernel[:first] + dw[..., 0] @ kernel[first:]
        ).flatten(0, 1)
        (spot, v0), dw = past.start(branches).split(1, 1), dw.flatten(0, 1)
        v = torch.cat([v0, self._variance(past.window, memory, dw)], 1)
        return self._state(past.window, spot, self._euler_returns(past.window, v[:, :-1], dw), v)

    def _kernel(self, grid: TimeGrid, like: Tensor) -> Tensor:
        """(F, F): the kernel's mean over each step, seen from the end of each step."""

        def means() -> np.ndarray:
            power = self.hurst + 0.5
            lags = (grid.dates[1:] - grid.dates[:, None]).clip(0) ** power
            return -np.diff(lags, axis=0) / (power * np.diff(grid.dates)[:, None])

        return grid.constant((RoughBergomi, self.hurst), means, like)

    def _variance(self, grid: TimeGrid, memory: Tensor, dw: Tensor, birth: float = 0) -> Tensor:
        """(B, F) at the end of each step, given the kernel's sums over W[0], (B, F)."""
        remainder = math.sqrt(max(1 / (2 * self.hurst) - 1 / (self.hurst + 0.5) ** 2, 0))
        latest = remainder * grid.fine_spans(dw) ** (self.hurst - 0.5) * dw[..., 2]
        u = math.sqrt(2 * self.hurst) * (memory + latest)
        compensator = self.eta**2 / 2 * (grid.fine_times(dw)[1:] - birth).pow(2 * self.hurst)
        return self.forward_variance * torch.exp(self.eta * u - compensator)
