"""Drivers: the f in dY = -f dt + Z dW."""

from abc import abstractmethod

import torch
from torch import Tensor

from lightning_fbsde.problems.component import Component
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.processes.base import Process
from lightning_fbsde.problems.time.curves import Curve, Points, forward, rate_or_curve
from lightning_fbsde.settings import SettingError, number


class Driver(Component):
    """f(t, path so far, y, z). Define `f`, and `state` if it depends on more than today's X.

    Attributes:
        process: the problem's process, set by `Problem` on its own copy of the driver.
        affine_in_y: whether f = a(t) y + b(t, path, z). Only then is the backward solver's
            estimate free of the bias that comes from its Y seeing the future.
        convexity: +1 if f is convex in (y, z), or -1 if concave. A run then gives a bound.
    """

    process: Process
    affine_in_y: bool = False
    convexity: int = 0

    def state(self, paths: Paths) -> Tensor:
        """(B, N+1, k): what `f` needs of the path so far, at each step date. By default, X."""
        return paths.at_steps(paths.x)

    @abstractmethod
    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """Scalar t, state (B, k), y (B, V) and z (B, V, noise) -> (B, V)."""

    def check(self, process: Process) -> None:
        """Raise `SettingError` if this driver has no meaning under `process`."""


class Discounting(Driver):
    """f = -rate * y, which the solvers integrate exactly.

    Args:
        rate: a number or a curve; by default, the process's.
    """

    affine_in_y = True

    def __init__(self, rate: float | Points | None = None) -> None:
        self._rate = None if rate is None else rate_or_curve("problem.driver.rate", rate)

    @property
    def rate(self) -> float | Curve:
        return self.process.rate if self._rate is None else self._rate

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -forward(self.rate, t) * y


class ZeroDriver(Discounting):
    """f = 0: Y is the conditional mean of the payoff."""

    def __init__(self) -> None:
        super().__init__(0.0)


class FundingRates(Driver):
    """f = -r y + (R - r) (stock held - y)+: cash earns the process's rate r, and debt costs R.

    Args:
        borrowing_rate: R.
    """

    def __init__(self, borrowing_rate: float) -> None:
        self.borrowing_rate = number("problem.driver.borrowing_rate", borrowing_rate)
        self.convexity = int(type(self).f is FundingRates.f)

    def check(self, process: Process) -> None:
        knots = process.rate.times if isinstance(process.rate, Curve) else ()
        lending = forward(process.rate, torch.tensor([0, *knots], dtype=torch.float64))
        highest = float(torch.as_tensor(lending, dtype=torch.float64).max())
        number("problem.driver.borrowing_rate", self.borrowing_rate, low=highest - 1e-12)

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        holdings = self.process.holdings(t, state, z)
        if holdings is None:
            raise SettingError(
                "problem.driver: FundingRates needs traded assets with positive volatility"
            )
        debt = (holdings * state[:, None, : self.process.assets]).sum(2) - y
        rate = forward(self.process.rate, t)
        return -rate * y + (self.borrowing_rate - rate) * debt.relu()


class QuadraticDriver(Driver):
    """f = -strength * |z|^2 / 2, from a Hamilton-Jacobi-Bellman equation.

    Y_0 = -log E[exp(-strength * payoff)] / strength.

    Args:
        strength: the weight of the quadratic term.
    """

    affine_in_y = True

    def __init__(self, strength: float = 1.0) -> None:
        self.strength = number("problem.driver.strength", strength)
        self.convexity = (type(self).f is QuadraticDriver.f) * (-1 if strength > 0 else 1)

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -self.strength / 2 * z.square().sum(2)


class AllenCahn(Driver):
    """f = y - y^3."""

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return y - torch.pow(y, 3)
