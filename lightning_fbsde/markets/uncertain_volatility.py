"""The uncertain volatility model of Avellaneda, Levy and Paras, and of Lyons."""

import torch
from torch import Tensor

from lightning_fbsde.dates.curves import Points, forward, rate_or_curve
from lightning_fbsde.markets.base import Market
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.equities import count_assets
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.markets.scales import LogScale
from lightning_fbsde.settings import each_asset, per_asset, positive, word


class UncertainVolatility(ControlledProcess):
    """dX = (rate - dividend) X dt + a X dB for each asset, where the volatility a is anything
    between its bounds, and may change at any time. A list gives one entry per asset.

    Args:
        spot: the price at time 0.
        low: the lowest volatility.
        high: the highest.
        rate: continuously compounded; a number, or a curve {time: zero rate}.
        dividend: the continuous yield; a number or a curve.
        correlation: that of the motions B: one number for every pair, or a matrix.
        worst_for: seller for the highest price, or buyer for the lowest.
        assets: how many; by default, the length of the lists given, or 1.
    """

    exact_steps = True
    markovian = True
    control_name = "volatility"
    bridge_scale = LogScale()
    bridge_extreme = Market.bridge_extreme

    def __init__(
        self,
        spot: float | list[float] = 100.0,
        low: float | list[float] = 0.1,
        high: float | list[float] = 0.2,
        rate: float | Points = 0.0,
        dividend: float | Points | list[float | Points] = 0.0,
        correlation: float | list[list[float]] = 0.0,
        worst_for: str = "seller",
        assets: int | None = None,
    ) -> None:
        def each(key: str, value: object) -> list:
            return each_asset(f"problem.process.{key}", value, size)

        size = self.controls = count_assets(assets, spot, low, high, dividend, correlation)
        self.spot = [positive("problem.process.spot", value) for value in each("spot", spot)]
        super().__init__(self.spot, size, rate, size)
        bounds = {"low": low, "high": high}
        self._bound(*(per_asset(f"problem.process.{k}", v, size, 0) for k, v in bounds.items()))  # type: ignore[arg-type]
        name = "problem.process.dividend"
        self.dividend = [rate_or_curve(name, value) for value in each("dividend", dividend)]
        self._correlation = Correlation(correlation, size)
        self.worst_for = word("problem.process.worst_for", worst_for, ("seller", "buyer"))
        self.sign = 1 if self.worst_for == "seller" else -1

    def motion(self, t: Tensor, x: Tensor, u: Tensor) -> Motion:
        first, *others = self.dividend
        if all(other == first for other in others):
            paid = forward(first, t)
        else:
            paid = torch.stack([forward(value, t) + 0 * t for value in self.dividend])
        return Motion(forward(self.rate, t) - paid - u.square() / 2, u, self._correlation)

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()
