"""What our markets share: a rate, dividends of every kind, and jumps."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.curves import (
    Dividends,
    integrated,
    rate_or_curve,
    typical,
)
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import dated_in
from lightning_fbsde.markets.base import Market, Process, accumulate
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.parts.component import changed
from lightning_fbsde.parts.overrides import is_ours
from lightning_fbsde.settings import (
    SettingError,
    as_list,
    count,
    each_asset,
    first_length,
    positive,
)
from lightning_fbsde.tensors import Constant

# What stands for a price of zero, as a fraction of the spot, so that its log is finite.
_NOTHING = 1e-9


class Equities(Market):
    """Prices that grow at the rate less their yields, and drop by dividends on known dates.

    On such a date a price loses the proportional dividend first, and then the cash one. It never
    falls below zero. A subclass sets `assets`, and calls `_read_terms`.
    """

    _dividend_kind: type[Dividends] = Dividends

    def _read_terms(
        self, spot: Any, rate: Any, dividend: Any, cash: Any, proportional: Any
    ) -> list[float]:
        """Each is one value, or one for each asset. Returns the spots."""
        spots = self._each("spot", spot, positive)
        advice = "; for an amount of money, use problem.process.cash_dividends"
        self._yields = self._each("dividend", dividend, partial(rate_or_curve, advice=advice))
        self.rate, *others = self._each("rate", rate, rate_or_curve)
        if any(other != self.rate for other in others):
            raise SettingError(
                "problem.process.rate also discounts, so all assets must share it: put "
                "differences in growth into problem.process.dividend"
            )
        self.cash_dividends = self._each("cash_dividends", cash, self._dividends)
        self.proportional_dividends = self._each(
            "proportional_dividends", proportional, self._dividends
        )
        if any(v >= 1 for each in self.proportional_dividends if each for v in each.values):
            raise SettingError(
                "problem.process.proportional_dividends must be below 1: write 0.05 for 5%"
            )
        self._spot = Constant(spots)
        self._carry = Constant([typical(self.rate) - typical(value) for value in self._yields])
        return spots

    def _each(self, key: str, value: Any, read: Callable[[str, Any], Any]) -> list[Any]:
        name = f"problem.process.{key}"
        return [read(name, item) for item in each_asset(name, value, self.assets)]

    def _dividends(self, name: str, value: Any) -> Dividends | None:
        if value is not None and not isinstance(value, dict):
            raise SettingError(f"{name} must be {{time: amount}}, got {value!r}")
        return self._dividend_kind(value, name, low=0) if value else None

    def marginal(self, assets: Sequence[int]) -> Process:
        if self.is_whole(assets) or not (is_ours(type(self)) and self.as_shipped):
            return super().marginal(assets)

        def picked(value: Any) -> Any:
            """Each list of ours has an entry for each asset, as each row of a matrix does."""
            items = as_list(value)
            return value if items is None else [picked(items[i]) for i in assets]

        terms = {name: picked(value) for name, value in self._rebuild.arguments.items()}
        terms["spot"] = [each_asset("", self._init_args["spot"], self.assets)[i] for i in assets]
        return changed(
            self, "problem.assets", terms | {"assets": None} if "assets" in terms else terms
        )

    def marginal_noise(self, assets: Sequence[int]) -> Tensor:
        if self.is_whole(assets):
            return super().marginal_noise(assets)
        root = Correlation(self._init_args["correlation"], self.assets).root
        mixing = root.values if root else torch.eye(self.assets, dtype=torch.float64)
        left, _, right = torch.linalg.svd(mixing[:, list(assets)], full_matrices=False)
        return left @ right

    @property
    def jump_times(self) -> tuple[float, ...]:
        paid = (*self.cash_dividends, *self.proportional_dividends)
        return tuple(sorted({time for each in paid if each for time in each.times}))

    def before_jump(self, grid: TimeGrid, x: Tensor, date: int) -> Tensor:
        prices, rest = x[:, date].tensor_split([self.assets], 1)
        cash, share = (
            self._paid(name, grid, x)[date] for name in ("cash_dividends", "proportional_dividends")
        )
        earlier, wiped_out = x[:, date - 1, : self.assets], prices < 2 * self._nothing(x)
        return torch.cat([earlier.where(wiped_out, (prices + cash) / (1 - share)), rest], 1)

    @property
    def pays_cash(self) -> bool:
        return any(self.cash_dividends)

    def cash_paid(self, grid: TimeGrid, like: Tensor) -> Tensor:
        return self._paid("cash_dividends", grid, like)

    def carry(self, like: Tensor) -> Tensor:
        return self._carry.like(like)

    def log_growth(self, grid: TimeGrid, like: Tensor) -> Tensor:
        if not self._dated:
            return super().log_growth(grid, like)

        def compute() -> np.ndarray:
            kept = np.log1p(-_by_date(self.proportional_dividends, grid)).cumsum(0)
            return self._carried(grid.dates) + kept

        return grid.constant((self._spot, "growth"), compute, like)

    def _carried(self, t: np.ndarray) -> np.ndarray:
        """(n,) -> (n, assets): the integral of the rate less each yield."""
        yields = np.stack([integrated(value, t) for value in self._yields], 1)
        return integrated(self.rate, t)[:, None] - yields

    def _with_drops_and_jumps(self, grid: TimeGrid, x: Tensor, jumps: Tensor | None) -> Tensor:
        """Put jumps (B, F, assets) and cash dividends into x (B, F+1, state), in place.

        It is for prices whose later moves are in proportion to their level.
        """
        prices = x[..., : self.assets]
        if self.jump_noise is not None and jumps is not None:
            drift = grid.fine_spans(x)[:, None] * self.jump_noise.growth.like(x)
            prices.mul_(accumulate(jumps - drift).exp_()).clamp_(min=self._nothing(x))
        if any(self.cash_dividends):
            cash = self.cash_paid(grid, x)
            for date in np.flatnonzero(_by_date(self.cash_dividends, grid).any(1)):
                prices[:, date:] *= (1 - cash[date] / prices[:, date]).relu()[:, None]
            prices.clamp_(min=self._nothing(x))
        return x

    def _nothing(self, like: Tensor) -> Tensor:
        return _NOTHING * self._spot.like(like)

    def _paid(self, name: str, grid: TimeGrid, like: Tensor) -> Tensor:
        return grid.constant((self._spot, name), partial(_by_date, getattr(self, name), grid), like)

    @cached_property
    def _dated(self) -> bool:
        return next(dated_in(self), None) is not None


def count_assets(assets: int | None, *terms: Any) -> int:
    """`assets` if it is given, and else the length of the first list among the terms, or 1."""
    return count("problem.process.assets", first_length(*terms) if assets is None else assets)


def _by_date(dividends: list[Dividends | None], grid: TimeGrid) -> np.ndarray:
    """(F+1, assets) what is paid on each fine date but the first."""
    paid = np.zeros((grid.fine_steps + 1, len(dividends)))
    for asset, each in enumerate(dividends):
        if each is not None:
            values = [value for _, value in each.points]
            np.add.at(paid[:, asset], grid.positions(each.times).clip(0), values)
    paid[0] = 0
    return paid
