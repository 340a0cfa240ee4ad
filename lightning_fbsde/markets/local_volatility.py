"""Dupire's local volatility, fitted to quoted implied volatilities."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.curves import LastingDividends, Points, typical
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import dated_in
from lightning_fbsde.kernels.table import Table
from lightning_fbsde.markets.base import Past, StepLaw
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.equities import Equities, count_assets
from lightning_fbsde.markets.risk_factors import RiskFactor, rebuilt
from lightning_fbsde.markets.smile import steps
from lightning_fbsde.markets.smile.calibration import Calibration
from lightning_fbsde.markets.smile.forward import Forward
from lightning_fbsde.markets.smile.quotes import Quotes
from lightning_fbsde.settings import SettingError, each_asset
from lightning_fbsde.tensors import Constant, reciprocal_or_zero

if TYPE_CHECKING:
    from lightning_fbsde.markets.smile.asset import FittedAsset
    from lightning_fbsde.markets.smile.replication import Replication

# A file, or {expiry: {strike: quote}}.
Quoted = str | dict[Any, Any]
Yield = float | Points | Literal["implied"]
IMPLIED = "implied"
# {role: column}
Columns = dict[str, str | int | None]


class LocalVolatility(Equities):
    """dX = (rate - dividend) X dt + volatility(t, X) X dB for each asset, where the volatility is
    the one under which European options cost what they are quoted at.

    A quote is Black's volatility on the forward to its expiry, with all dividends taken off that
    forward. A run measures the bias that the fine step leaves. A list gives one entry per asset.

    Args:
        spot: the price at time 0.
        quotes: a CSV or .xlsx file of volatilities or an option chain, or {expiry: {strike:
            implied volatility}}.
        rate: continuously compounded, and shared by all assets; a number, or {time: zero rate}.
        dividend: the continuous yield; a number, a curve, or implied, for the one that gives the
            quotes' own forwards.
        correlation: of the Brownian motions: one number for every pair, or a matrix.
        cash_dividends: {time: amount}, up to the last expiry. The price stays above their worth.
        proportional_dividends: {time: fraction}, taken before any cash dividend of the same time.
        symbol: which underlying to read, from a file that has several.
        quote_columns: {role: column}, where a file's header leaves doubt.

    Examples:
        >>> market = LocalVolatility(100, {"1Y": {80: 0.25, 100: 0.2, 120: 0.18}})
        >>> market.calibrations()[0].fitted.round(3).tolist()
        [0.25, 0.2, 0.18]
    """

    martingale = True
    first_order = True
    steps_in_python = True
    markovian = True
    _dividend_kind = LastingDividends

    def __init__(
        self,
        spot: float | list[float],
        quotes: Quoted | list[Quoted],
        rate: float | Points | list[float | Points] = 0.0,
        dividend: Yield | list[Yield] = 0.0,
        correlation: float | list[list[float]] = 0.0,
        cash_dividends: Points | list[Points | None] | None = None,
        proportional_dividends: Points | list[Points | None] | None = None,
        symbol: str | int | list[str | int | None] | None = None,
        quote_columns: Columns | list[Columns | None] | None = None,
    ) -> None:
        dividends, name = (cash_dividends, proportional_dividends), "problem.process.quotes"
        given = (spot, quotes, rate, dividend, correlation, *dividends, symbol, quote_columns)
        self.assets = self.noise_size = assets = count_assets(None, *given)
        self._asked = each_asset("problem.process.dividend", dividend, assets)
        stated = [0.0 if each == IMPLIED else each for each in self._asked]
        self.spot = self._read_terms(spot, rate, stated, *dividends)
        pairs = zip(self._asked, self._yields, strict=True)
        self.dividend = [IMPLIED if asked == IMPLIED else read for asked, read in pairs]
        self._correlation = Correlation(correlation, assets)
        symbols = self._each("symbol", symbol, lambda _, v: None if v is None else str(v))
        columns = self._each("quote_columns", quote_columns, lambda _, value: value)
        self.quotes = [
            Quotes(
                each, f"{name}[{i}]" if assets > 1 else name, self.spot[i], symbols[i], columns[i]
            )
            for i, each in enumerate(each_asset(name, quotes, assets))
        ]

    def file_contents(self) -> dict[str, Any]:
        each = [quotes.plain() for quotes in self.quotes]
        return {"quotes": each if self.assets > 1 else each[0]}

    def held_fixed(self, changed: Collection[str] = ()) -> dict[str, Any]:
        if "quotes" in changed:
            return {}
        if reading := {"symbol", "quote_columns"} & {*changed}:
            raise SettingError(
                f"evaluation.scenarios: with {min(reading)}, name the file in quotes"
            )
        held: dict[str, Any] = {"quotes": [fit.quotes.plain() for fit in self._fits]}
        if IMPLIED in self._asked:
            pairs = zip(self._asked, self._fits, strict=True)
            held["dividend"] = [f.forward.dividend if a == IMPLIED else a for a, f in pairs]
        return held

    def calibrations(self) -> list[Calibration]:
        return [fit.calibration for fit in self._fits]

    def replications(self, grid: TimeGrid) -> "list[Replication]":
        from lightning_fbsde.markets.smile.replication import replication  # SciPy is slow.

        return [replication(fit, grid.dates) for fit in self._fits]

    def carry(self, like: Tensor) -> Tensor:
        return like.new_tensor(
            [typical(self.rate) - typical(f.forward.dividend) for f in self._fits]
        )

    def _carried(self, t: np.ndarray) -> np.ndarray:
        return np.stack([fit.forward.carried(t) for fit in self._fits], 1)

    def _pure(self, t: np.ndarray, paid_by: np.ndarray | None = None) -> list[np.ndarray]:
        """(n,) -> the floor of each price, and the log of its forward over that: (n, assets)."""
        forward, floor = np.stack([fit.forward.at(t, paid_by) for fit in self._fits], 2)
        return [floor, np.log(forward - floor)]

    def risk_factor_of(self, name: str, asset: int) -> RiskFactor:
        if name == "dividend" and IMPLIED in self._asked:
            return rebuilt(self, {}, "evaluation.greeks").risk_factor_of(name, asset)
        return _Level(self, asset) if name == "volatility" else super().risk_factor_of(name, asset)

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        return self._from(self._spot.like(dw).expand(len(dw), -1), grid, dw).contiguous()

    def with_shocks(
        self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if "simulate" in self.overridden:
            return super().with_shocks(grid, dw, jumps)
        return self._from(self._spot.like(dw).expand(len(dw), -1), grid, dw), None

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        return self._from(past.start(dw.shape[1]), past.window, dw.flatten(0, 1)).contiguous()

    def _from(self, start: Tensor, grid: TimeGrid, dw: Tensor) -> Tensor:
        """(B, assets) -> (B, F+1, assets), with any strides."""
        by_time, root = dw.permute(1, 2, 0), self._correlation.root
        by_time = by_time.contiguous() if root is None else root.like(dw) @ by_time
        *where, a, b = self._tables(grid, dw)
        unit, carry = grid.fine_spans(dw).rsqrt()[:, None], self.log_growth(grid, dw).diff(dim=0)
        next_floor = where[0] * carry.exp() - self.cash_paid(grid, dw)[1:]
        terms = (unit, carry, next_floor, self._nothing(dw), *where)
        x = steps.step.scan([start.T], by_time, *(t[..., None] for t in terms), Table(a), Table(b))
        return x[0].permute(2, 0, 1)

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()

    def exposure(self, x: Tensor, holdings: Tensor) -> Tensor:
        return self.exposure_at(x.new_zeros(1), x, holdings)

    def exposure_at(self, t: Tensor, x: Tensor, holdings: Tensor) -> Tensor:
        return self._correlation.mixed(holdings * (x * self.volatility_at(t, x)))

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        risk = x * self.volatility_at(t[None], x)
        return self._correlation.unmixed(z) * reciprocal_or_zero(risk)[:, None]

    def volatility_at(self, t: Tensor, x: Tensor) -> Tensor:
        """Times (..., 1) and prices (..., assets) -> (..., assets), just after those times."""
        starts, growth, *where, table = (c.like(x) for c in self._pieces)
        piece = torch.searchsorted(starts, t[..., 0] * (1 + SAME_TIME / 2), right=True) - 1
        piece = piece[..., None] * self.assets + torch.arange(self.assets, device=x.device)
        onwards = growth[piece] * (starts[piece // self.assets] - t)
        return steps.looked_up(x, onwards, *(each[piece] for each in where), Table(table))

    def step_law(self, grid: TimeGrid, prices: Tensor, onwards: float = 0.0) -> StepLaw:
        *rest, a, b = self._tables(grid, prices)
        where = [each[..., None] for each in rest]
        slope, bend = steps.coefficients(prices, onwards, *where, Table(a), Table(b))
        return StepLaw(slope, bend, where[0], self._correlation)

    def moneyness(self, grid: TimeGrid, prices: Tensor) -> Tensor:
        """(F, assets, B) the log of each pure price over its forward, as the surfaces take it."""
        floor, log_forward = (each[..., None] for each in self._tables(grid, prices)[:2])
        return (prices - floor).clamp(min=1e-30).log() - log_forward

    @property
    def fits(self) -> "list[FittedAsset]":
        """Each asset's forward, quotes and surface."""
        return self._fits

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor:
        return self._spreads(grid, x[:, :-1, :1], 0.0)[..., 0].square()

    def price_variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        return self._spreads(grid, x[:, :-1], 0.0) * self._spreads(grid, x[:, 1:], 0.0)

    def crossing_variance(self, grid: TimeGrid, x: Tensor, distance: Tensor) -> Tensor:
        # Each end of the bridge takes the volatility half way to the barrier.
        left, right = (
            self._spreads(grid, x[:, ends, :1], distance[:, ends, None] / 2)
            for ends in (slice(-1), slice(1, None))
        )
        return (left * right)[..., 0]

    def _spreads(self, grid: TimeGrid, prices: Tensor, onwards: Tensor | float) -> Tensor:
        """(B, F, leading assets) -> the same: each fine step's standard deviation from there."""
        *where, a, _ = self._tables(grid, prices)
        where = [each[:, : prices.shape[2]] for each in where]
        return steps.looked_up(prices, onwards, *where, Table(a))

    def _tables(self, grid: TimeGrid, like: Tensor) -> list[Tensor]:
        """Each step's floor, log forward, spread and row, (F, assets); then a and b's tables."""
        if grid not in self._by_grid:
            middles = (grid.dates[1:] + grid.dates[:-1]) / 2
            pure = self._pure(grid.dates[:-1], paid_by=middles)
            tables = steps.step_tables([fit.surface for fit in self._fits], grid.dates)
            self._by_grid[grid] = [Constant(each.copy()) for each in (*pure, *tables)]
        return [each.like(like) for each in self._by_grid[grid]]

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be put on another calendar, so it fits again."""
        return {k: v for k, v in vars(self).items() if k not in ("_by_grid", "_pieces", "_fits")}

    @cached_property
    def _by_grid(self) -> WeakKeyDictionary[TimeGrid, list[Constant]]:
        """They are large, so they go when either the grid or this market does."""
        return WeakKeyDictionary()

    @cached_property
    def _pieces(self) -> list[Constant]:
        """The times (P,) from which nothing is dated until the next. Then for each of them and each
        asset, (P * assets,): the rate of growth, the floor, the log forward, and the spread and
        row of the volatility in the table that comes last."""
        surfaces = [fit.surface for fit in self._fits]
        dated = [*(each.times for each in dated_in(self)), *(s.expiries for s in surfaces)]
        starts = np.unique(np.concatenate([[0], *dated]))
        spans = np.diff(starts, append=starts[-1] + 1)
        growth = (self._carried(starts + spans) - self._carried(starts)) / spans[:, None]
        firsts = np.cumsum([0, *(len(each.expiries) for each in surfaces)])
        rows = np.stack([each.period(starts) for each in surfaces], 1) + firsts[:-1]
        spreads = np.concatenate([each.spreads for each in surfaces])
        table = [
            each.volatility(j, spread * steps.COLUMNS)
            for each in surfaces
            for j, spread in enumerate(each.spreads)
        ]
        flat = (growth, *self._pure(starts), spreads[rows], rows)
        return [Constant(each) for each in (starts, *map(np.ravel, flat), np.stack(table))]

    @cached_property
    def _fits(self) -> "list[FittedAsset]":
        from lightning_fbsde.markets.smile.asset import fitted_asset  # SciPy is slow to import.

        fits = []
        for i, quotes in enumerate(self.quotes):
            paid = (self.cash_dividends[i], self.proportional_dividends[i])
            cash, share = (dict(each.points) if each else {} for each in paid)
            horizon = quotes.horizon * (1 + SAME_TIME)  # Later ones would only raise the floor.
            times = sorted(t for t in {*cash, *share} if t <= horizon)
            drops = tuple((t, cash.get(t, 0), share.get(t, 0)) for t in times)
            forward = Forward(self.spot[i], self.rate, self._yields[i], drops)
            fits.append(fitted_asset(quotes, forward, self._asked[i] == IMPLIED))
        return fits


@dataclass(frozen=True)
class _Level(RiskFactor):
    """All of one asset's quotes, which move in parallel."""

    market: LocalVolatility
    asset: int

    @property
    def level(self) -> float:
        return float(self.market.calibrations()[self.asset].quoted.min())

    def shifted(self, size: float) -> LocalVolatility:
        return self.all_shifted([size * (i == self.asset) for i in range(self.market.assets)])

    def all_shifted(self, sizes: Sequence[float]) -> LocalVolatility:
        held, pairs = self.market.held_fixed(), zip(self.market.fits, sizes, strict=True)
        held["quotes"] = [fit.quotes.plain(size) for fit, size in pairs]
        return rebuilt(self.market, held, "evaluation.greeks")
