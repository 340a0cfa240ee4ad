"""Geometric Brownian motion."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.curves import (
    Curve,
    Points,
    integrated,
    typical,
    volatility_or_curve,
)
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.markets.base import Past, StepLaw, accumulate
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.equities import Equities, count_assets
from lightning_fbsde.tensors import NARROW, Constant, reciprocal_or_zero

_LOG2_E = math.log2(math.e)


class BlackScholes(Equities):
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
        dividends = (cash_dividends, proportional_dividends)
        given = (spot, volatility, rate, dividend, correlation, *dividends)
        self.assets = self.noise_size = count_assets(assets, *given)
        self.spot = self._read_terms(spot, rate, dividend, *dividends)
        self.volatility = self._each("volatility", volatility, volatility_or_curve)
        self._volatility = Constant([typical(value) for value in self.volatility])
        self._correlation = Correlation(correlation, self.assets)
        self.dividend, self.correlation_root = self._yields, self._correlation.root

    def simulate(self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None) -> Tensor:
        return self._with_drops_and_jumps(grid, self._from(self._spot.like(dw), grid, dw), jumps)

    def continued(self, past: Past, dw: Tensor, jumps: Tensor | None = None) -> Tensor:
        x = self._from(past.start(dw.shape[1])[:, None], past.window, dw.flatten(0, 1))
        return self._with_drops_and_jumps(past.window, x, jumps)

    def _from(self, start: Tensor, grid: TimeGrid, dw: Tensor) -> Tensor:
        w = self._correlation.mixed(dw)
        variance, volatility = self._total_variance(grid, dw), self._volatility.like(dw)
        if self._curved:
            w = w * (self.price_variances(grid, dw) / grid.fine_spans(dw)[:, None]).sqrt()
            volatility = torch.ones_like(volatility)
        drift = self.log_growth(grid, dw) - variance / 2
        drift = drift - drift[0]
        if w.shape[2] > NARROW and _step.compiles_for(w):
            start = start.expand(len(w), 1, -1)[:, 0]
            terms = (w.transpose(0, 1), volatility, drift[1:, None], start)
            return _step.scan([0 * start, start], *terms)[1].transpose(0, 1)
        w = accumulate(w)
        # On some CPUs exp2 is three times as fast as exp.
        torch.addcmul(drift * _LOG2_E, w, volatility * _LOG2_E, out=w)
        return w.exp2_().mul_(start)

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()

    def exposure(self, x: Tensor, holdings: Tensor) -> Tensor:
        return self._correlation.mixed(holdings * (x * self._volatility.like(x)))

    def exposure_at(self, t: Tensor, x: Tensor, holdings: Tensor) -> Tensor:
        if self._curved:
            holdings = (
                holdings * self._volatility_at(t) * reciprocal_or_zero(self._volatility.like(x))
            )
        return self.exposure(x, holdings)

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        if 0 in self.volatility:
            return None
        volatility = self._volatility_at(t[None]) if self._curved else self._volatility.like(x)
        return self._correlation.unmixed(z) * reciprocal_or_zero(x * volatility)[:, None]

    def lognormal_gains(self, grid: TimeGrid, x: Tensor, dw: Tensor) -> Tensor:
        if not self.as_shipped:  # Its exposure may be another.
            return super().lognormal_gains(grid, x, dw)
        variance = self._total_variance(grid, x)[:: grid.substeps].diff(dim=0)
        growth = self._correlation.mixed(dw) * (variance / grid.spans(x)[:, None]).sqrt()
        return x[:, :-1] * (growth - variance / 2).expm1()

    def step_law(self, grid: TimeGrid, prices: Tensor, onwards: float = 0.0) -> StepLaw:
        slope = self.price_variances(grid, prices).sqrt()[..., None]
        return StepLaw(slope, 0 * slope, 0 * slope, self._correlation)

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor | float:
        if grid.uneven is None and not self._curved:
            return self.volatility[0] ** 2 * grid.fine_dt
        return self.price_variances(grid, x)[:, 0]

    def price_variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        key = (self._spot, "variances")
        return grid.constant(key, lambda: np.diff(self._variances(grid), axis=0).clip(0), x)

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


@Fused
def _step(
    w: Tensor, price: Tensor, dw: Tensor, volatility: Tensor, drift: Tensor, start: Tensor
) -> tuple[Tensor, Tensor]:
    """Each price comes from W itself, so that errors of rounding do not compound."""
    w = w + dw
    return w, start * (drift + volatility * w).exp()
