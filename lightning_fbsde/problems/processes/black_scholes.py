"""Geometric Brownian motion."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.problems.processes.base import Market, Past, accumulate
from lightning_fbsde.problems.time.calendar import dated_in
from lightning_fbsde.problems.time.curves import (
    Curve,
    Dividends,
    Points,
    integrated,
    rate_or_curve,
    typical,
    volatility_or_curve,
)
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.settings import (
    SettingError,
    as_list,
    count,
    each_asset,
    number,
    positive,
)
from lightning_fbsde.tensors import NARROW, Constant, reciprocal_or_zero

_ROUNDING = 1e-8
# What stands for a price of zero, as a fraction of the spot, so that its log is finite.
_NOTHING = 1e-9
_LOG2_E = math.log2(math.e)


class BlackScholes(Market):
    """dX = (rate - dividend) X dt + volatility X dB for each asset, simulated exactly.

    B = W R, where R is the symmetric square root of the correlation matrix. Z refers to the
    independent motions W. A list gives one entry per asset.

    Args:
        spot: the price at time 0.
        volatility: per square root of a year; a number, or a curve {time: implied volatility}.
        rate: continuously compounded, and shared by all assets; a number, or {time: zero rate}.
        dividend: the continuous yield; a number or a curve.
        assets: how many; by default, the length of the lists given, or 1.
        correlation: one number for every pair, or a matrix.
        cash_dividends: {time: amount}. The price drops at that time, never below zero.
        proportional_dividends: {time: fraction}, taken before any cash dividend of the same time.
    """

    martingale = True
    exact_steps = True
    markovian = True

    def __init__(
        self,
        spot: float | list[float] = 100.0,
        volatility: float | Points | list[float | Points] = 0.2,
        rate: float | Points | list[float | Points] = 0.0,
        dividend: float | Points | list[float | Points] = 0.0,
        assets: int | None = None,
        correlation: float | list[list[float]] = 0.0,
        cash_dividends: Points | list[Points | None] | None = None,
        proportional_dividends: Points | list[Points | None] | None = None,
    ) -> None:
        if assets is None:
            given = (spot, volatility, rate, dividend, correlation)
            lists = map(as_list, (*given, cash_dividends, proportional_dividends))
            assets = next((len(items) for items in lists if items), 1)
        self.assets = self.noise_size = count("problem.process.assets", assets)

        def each(key: str, value: Any, read: Callable[[str, Any], Any]) -> list[Any]:
            name = f"problem.process.{key}"
            return [read(name, item) for item in each_asset(name, value, self.assets)]

        self.spot = each("spot", spot, positive)
        self.volatility = each("volatility", volatility, volatility_or_curve)
        advice = "; for an amount of money, use problem.process.cash_dividends"
        self.dividend = each("dividend", dividend, partial(rate_or_curve, advice=advice))
        self.rate, *others = each("rate", rate, rate_or_curve)
        if any(other != self.rate for other in others):
            raise SettingError(
                "problem.process.rate also discounts, so all assets must share it: put "
                "differences in growth into problem.process.dividend"
            )
        self.cash_dividends = each("cash_dividends", cash_dividends, _dividends)
        self.proportional_dividends = each(
            "proportional_dividends", proportional_dividends, _dividends
        )
        if any(v >= 1 for each in self.proportional_dividends if each for v in each.values):
            raise SettingError(
                "problem.process.proportional_dividends must be below 1: write 0.05 for 5%"
            )
        if any(self.cash_dividends):
            self.martingale = False  # A price that a dividend would make negative gains from that.
        self._spot = Constant(self.spot)
        self._volatility = Constant([typical(value) for value in self.volatility])
        self._carry = Constant([typical(self.rate) - typical(value) for value in self.dividend])
        root = _correlation_root(correlation, assets)
        self.correlation_root = None if root is None else Constant(root)
        self._inverse = None if root is None else Constant(torch.linalg.pinv(root, atol=1e-6))

    @property
    def jump_times(self) -> tuple[float, ...]:
        paid = (*self.cash_dividends, *self.proportional_dividends)
        return tuple(sorted({time for each in paid if each for time in each.times}))

    def before_jump(self, grid: TimeGrid, x: Tensor, date: int) -> Tensor:
        cash, share = (
            grid.constant((self._spot, name), partial(_by_date, getattr(self, name), grid), x)[date]
            for name in ("cash_dividends", "proportional_dividends")
        )
        wiped_out = x[:, date] < 2 * _NOTHING * self._spot.like(x)
        return torch.where(wiped_out, x[:, date - 1], (x[:, date] + cash) / (1 - share))

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        return self._from(self._spot.like(dw), grid, dw)

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        return self._from(past.start(dw.shape[1])[:, None], past.window, dw.flatten(0, 1))

    def _from(self, start: Tensor, grid: TimeGrid, dw: Tensor) -> Tensor:
        w = dw if self.correlation_root is None else dw @ self.correlation_root.like(dw)
        variance, volatility = self._total_variance(grid, dw), self._volatility.like(dw)
        if self._curved:
            w = w * (self.price_variances(grid, dw) / grid.fine_spans(dw)[:, None]).sqrt()
            volatility = torch.ones_like(volatility)
        drift = self.log_growth(grid, dw) - variance / 2
        drift = drift - drift[0]
        if w.shape[2] > NARROW and _step.compiles_for(w):
            start = start.expand(len(w), 1, -1)[:, 0]
            terms = (w.transpose(0, 1), volatility, drift[1:, None], start)
            return self._pay_cash(grid, _step.scan([0 * start, start], *terms)[1].transpose(0, 1))
        w = accumulate(w)
        # On some CPUs exp2 is three times as fast as exp.
        torch.addcmul(drift * _LOG2_E, w, volatility * _LOG2_E, out=w)
        return self._pay_cash(grid, w.exp2_().mul_(start))

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()

    def carry(self, like: Tensor) -> Tensor:
        return self._carry.like(like)

    def log_growth(self, grid: TimeGrid, like: Tensor) -> Tensor:
        if not self._dated:
            return super().log_growth(grid, like)

        def compute() -> np.ndarray:
            yields = np.stack([integrated(value, grid.dates) for value in self.dividend], 1)
            kept = np.log1p(-_by_date(self.proportional_dividends, grid)).cumsum(0)
            return integrated(self.rate, grid.dates)[:, None] - yields + kept

        return grid.constant((self._spot, "growth"), compute, like)

    def exposure(self, x: Tensor, holdings: Tensor) -> Tensor:
        z = holdings * (x * self._volatility.like(x))
        return z if self.correlation_root is None else z @ self.correlation_root.like(x)

    def exposure_at(self, t: Tensor, x: Tensor, holdings: Tensor) -> Tensor:
        if self._curved:
            holdings = (
                holdings * self._volatility_at(t) * reciprocal_or_zero(self._volatility.like(x))
            )
        return self.exposure(x, holdings)

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        if 0 in self.volatility:
            return None
        z = z if self._inverse is None else z @ self._inverse.like(x)
        volatility = self._volatility_at(t[None]) if self._curved else self._volatility.like(x)
        return z * reciprocal_or_zero(x * volatility)[:, None]

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor | float:
        if grid.uneven is None and not self._curved:
            return self.volatility[0] ** 2 * grid.fine_dt
        return self.price_variances(grid, x)[:, 0]

    def price_variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        key = (self._spot, "variances")
        return grid.constant(key, lambda: np.diff(self._variances(grid), axis=0).clip(0), x)

    @cached_property
    def _dated(self) -> bool:
        return next(dated_in(self), None) is not None

    @cached_property
    def _curved(self) -> bool:
        return any(isinstance(value, Curve) for value in self.volatility)

    def _volatility_at(self, t: Tensor) -> Tensor:
        """(..., 1) -> (..., assets): the instantaneous volatilities."""
        each = (v.forward(t).sqrt() if isinstance(v, Curve) else v + 0 * t for v in self.volatility)
        return torch.cat(list(each), -1)

    def _variances(self, grid: TimeGrid) -> np.ndarray:
        """(F+1, assets) the total variance of each log price."""
        squared = (v if isinstance(v, Curve) else v**2 for v in self.volatility)
        return np.stack([integrated(value, grid.dates) for value in squared], 1)

    def _total_variance(self, grid: TimeGrid, like: Tensor) -> Tensor:
        return grid.constant((self._spot, "total"), lambda: self._variances(grid), like)

    def cash_paid(self, grid: TimeGrid, like: Tensor) -> Tensor:
        return like.new_tensor(_by_date(self.cash_dividends, grid))

    def _pay_cash(self, grid: TimeGrid, x: Tensor) -> Tensor:
        if not any(self.cash_dividends):
            return x
        cash = _by_date(self.cash_dividends, grid)
        for date in np.flatnonzero(cash.any(1)):
            left = 1 - x.new_tensor(cash[date]) / x[:, date]
            x[:, date:] *= left.relu()[:, None]
        return x.clamp_(min=_NOTHING * self._spot.like(x))


@Fused
def _step(
    w: Tensor, price: Tensor, dw: Tensor, volatility: Tensor, drift: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Each price comes from W itself, so that errors of rounding do not compound."""
    w = w + dw
    return w, start * (drift + volatility * w).exp()


def _dividends(name: str, value: Any) -> Dividends | None:
    if value is not None and not isinstance(value, dict):
        raise SettingError(f"{name} must be {{time: amount}}, got {value!r}")
    return Dividends(value, name, low=0) if value else None


def _by_date(dividends: list[Dividends | None], grid: TimeGrid) -> np.ndarray:
    """(F+1, assets) what is paid on each fine date but the first."""
    paid = np.zeros((grid.fine_steps + 1, len(dividends)))
    for asset, each in enumerate(dividends):
        if each is not None:
            values = [value for _, value in each.points]
            np.add.at(paid[:, asset], grid.positions(each.times).clip(0), values)
    paid[0] = 0
    return paid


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
