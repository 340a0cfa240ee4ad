"""Geometric Brownian motion."""

import math
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.processes.base import Market, accumulate
from lightning_fbsde.settings import SettingError, as_list, count, number, per_asset, positive
from lightning_fbsde.tensors import Constant

_ROUNDING = 1e-8
_LOG2_E = math.log2(math.e)


class BlackScholes(Market):
    """dX = (rate - dividend) X dt + volatility X dB for each asset, simulated exactly.

    B = W R, where R is the symmetric square root of the correlation matrix. Z refers to the
    independent motions W.

    Args:
        spot: the price at time 0; a number, or one per asset.
        volatility: per square root of a year; a number, or one per asset.
        rate: the continuously compounded interest rate, which all assets share.
        dividend: the continuous yield; a number, or one per asset.
        assets: how many; by default, the length of the lists given, or 1.
        correlation: one number for every pair, or a matrix.
    """

    martingale = True

    def __init__(
        self,
        spot: float | list[float] = 100.0,
        volatility: float | list[float] = 0.2,
        rate: float | list[float] = 0.0,
        dividend: float | list[float] = 0.0,
        assets: int | None = None,
        correlation: float | list[list[float]] = 0.0,
    ) -> None:
        if assets is None:
            lists = map(as_list, (spot, volatility, rate, dividend, correlation))
            assets = next((len(items) for items in lists if items), 1)
        self.assets = self.noise_size = count("problem.process.assets", assets)
        spots = per_asset("problem.process.spot", spot, assets)
        self.spot = [positive("problem.process.spot", value) for value in spots]
        self.volatility = per_asset("problem.process.volatility", volatility, assets, low=0)
        self.dividend = per_asset("problem.process.dividend", dividend, assets)
        self.rate, *others = set(per_asset("problem.process.rate", rate, assets))
        if others:
            raise SettingError(
                "problem.process.rate also discounts, so all assets must share it: put "
                "differences in growth into problem.process.dividend"
            )
        self._spot = Constant(self.spot)
        self._volatility = Constant(self.volatility)
        self._carry = Constant([self.rate - value for value in self.dividend])
        root = _correlation_root(correlation, assets)
        self.correlation_root = None if root is None else Constant(root)
        self._inverse = None if root is None else Constant(torch.linalg.pinv(root, atol=1e-6))

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        volatility = self._volatility.like(dw)
        w = accumulate(dw if self.correlation_root is None else dw @ self.correlation_root.like(dw))
        drift = grid.fine_times(dw)[:, None] * (self.carry(dw) - volatility.square() / 2)
        # On some CPUs exp2 is three times as fast as exp.
        torch.addcmul(drift * _LOG2_E, w, volatility * _LOG2_E, out=w)
        return w.exp2_().mul_(self._spot.like(dw))

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()

    def carry(self, like: Tensor) -> Tensor:
        return self._carry.like(like)

    def exposure(self, x: Tensor, holdings: Tensor) -> Tensor:
        z = holdings * (x * self._volatility.like(x))
        return z if self.correlation_root is None else z @ self.correlation_root.like(x)

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        if min(self.volatility) == 0:
            return None
        z = z if self._inverse is None else z @ self._inverse.like(x)
        return z / (x * self._volatility.like(x))[:, None]

    def step_variance(self, grid: TimeGrid, x: Tensor) -> float:
        return self.volatility[0] ** 2 * grid.fine_dt


def _correlation_root(correlation: Any, assets: int) -> Tensor | None:
    """(assets, assets), or None for independent assets. Unlike Cholesky, it allows rank loss."""
    name = "problem.process.correlation"
    rows = as_list(correlation)
    if rows is None:
        if number(name, correlation, -1, 1) == 0 or assets == 1:
            return None
        matrix = torch.full((assets, assets), correlation, dtype=torch.float64).fill_diagonal_(1)
    else:
        if len(rows) != assets or any(len(as_list(row) or ()) != assets for row in rows):
            raise SettingError(f"{name} must be one number or a {assets} x {assets} matrix")
        entries = [
            [number(name, value, -1 - _ROUNDING, 1 + _ROUNDING) for value in r] for r in rows
        ]
        matrix = torch.tensor(entries, dtype=torch.float64)
        if max((matrix - matrix.T).abs().max(), (matrix.diagonal() - 1).abs().max()) > _ROUNDING:
            raise SettingError(f"{name} must be symmetric, with ones on the diagonal")
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        raise SettingError(
            f"{name} is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}"
        )
    return vectors * torch.where(values > _ROUNDING, values, 0.0).sqrt() @ vectors.T
