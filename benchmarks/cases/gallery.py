"""The values of the contracts in examples/contracts/, by methods that share no code with ours."""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import QuantLib as ql
from scipy import integrate, stats

from benchmarks import oracles
from benchmarks.cases import Case, Known, Result

FOLDER = Path(__file__).parents[2] / "examples" / "contracts"


def _call(forward: float, strike: float, spread: float) -> float:
    return ql.blackFormula(ql.Option.Call, strike, forward, spread)


def forward_start() -> Known:
    return math.exp(-0.04 + 0.015) * _call(100 * math.exp(0.015), 100, 0.25 * 0.5**0.5), 0


def spread() -> Known:
    """Given the second asset's noise, it is a call on the first."""

    def given(z: float) -> float:
        second = 95 * math.exp(0.03 - 0.02 + 0.2 * z)
        first = 100 * math.exp(0.03 + 0.15 * z - 0.15**2 / 2)
        return stats.norm.pdf(z) * _call(first, second + 5, 0.3 * 0.75**0.5)

    return math.exp(-0.03) * integrate.quad(given, -9, 9)[0], 0


def range_accrual() -> Known:
    today, exchange = ql.Date(4, 1, 2027), ql.UnitedStates(ql.UnitedStates.NYSE)
    quarters = [exchange.advance(today, 3 * k, ql.Months, ql.ModifiedFollowing) for k in range(5)]
    value = 100 * math.exp(-0.04 * (quarters[-1] - today) / 365)
    for start, end in pairwise(quarters):
        t = np.array([day - today for day in exchange.businessDayList(start + 1, end)]) / 365
        low, high = (stats.norm.cdf(math.log(k), 0.02 * t, 0.2 * t**0.5) for k in (0.9, 1.1))
        value += 2 * math.exp(-0.04 * t[-1]) * (high - low).mean()
    return value, 0


def quanto() -> Known:
    exchange_rate = oracles.market(1, 0.1).blackVolatility()
    correlation = ql.QuoteHandle(ql.SimpleQuote(-0.3))
    market = oracles.market(100, 0.25, 0.04)
    engine = ql.QuantoEuropeanEngine(market, oracles.curve(0.01), exchange_rate, correlation)
    option = ql.QuantoVanillaOption(oracles.payoff("call", 100), oracles.european())
    return 1.2 * oracles.priced(option, engine).NPV(), 0


def step_down_autocallable(paths: int = 2_000_000) -> Known:
    """Plain Monte Carlo on 96 steps, with each asset's chance of a touch within a step."""
    draw, volatility, h = np.random.default_rng(0), np.array([0.25, 0.3, 0.2]), 1 / 48
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(3)).T * volatility * h**0.5
    x, safe, alive, value = np.zeros((paths, 3)), np.ones(paths), np.ones(paths), np.zeros(paths)
    for step in range(1, 97):
        before = np.maximum(x - math.log(0.6), 0)
        x += (0.03 - volatility**2 / 2) * h + draw.standard_normal(x.shape) @ root
        after = np.maximum(x - math.log(0.6), 0)
        safe *= (1 - np.exp(-2 * before * after / (volatility**2 * h))).prod(1)
        if step % 12 == 0:
            quarter, worst = step // 12, np.exp(x.min(1))
            called = alive * (worst >= 1.025 - 0.025 * quarter)
            value += called * (100 + 2 * quarter) * math.exp(-0.03 * step * h)
            alive -= called
    value += alive * 100 * (safe + (1 - safe) * worst.clip(max=1)) * math.exp(-0.06)
    return value.mean(), value.std() / paths**0.5


def phoenix(paths: int = 20_000_000) -> Known:
    """Plain Monte Carlo on its eight dates."""
    today, exchange = ql.Date(4, 1, 2027), ql.UnitedStates(ql.UnitedStates.NYSE)
    days = [exchange.advance(today, 3 * k, ql.Months, ql.ModifiedFollowing) for k in range(9)]
    draw, volatility = np.random.default_rng(0), np.array([0.25, 0.3, 0.2], np.float32)
    root = np.linalg.cholesky(0.5 + 0.5 * np.eye(3, dtype=np.float32)).T * volatility
    x, alive = np.zeros((paths, 3), np.float32), np.ones(paths, bool)
    coupons, value = np.zeros(paths), np.zeros(paths)
    for start, end in pairwise(days):
        h, due = (end - start) / 365, (exchange.advance(end, 5, ql.Days) - today) / 365
        x += (0.04 - volatility**2 / 2) * h + draw.standard_normal(x.shape, x.dtype) @ root * h**0.5
        worst, coupons = np.exp(x.min(1)), coupons + 2.5
        repaid = np.where(worst >= 0.6, 1, worst) if end == days[-1] else worst >= 1
        value += alive * (coupons * (worst >= 0.7) + 100 * repaid) * math.exp(-0.04 * due)
        coupons, alive = coupons * (worst < 0.7), alive & (worst < 1)
    return value.mean(), value.std() / paths**0.5


def _known(value: float, error: float = 0.0) -> Callable[[], Known]:
    """From a closed form, finite differences, quadrature or Sobol points."""
    return partial(tuple, (value, error))


VALUES: dict[str, Callable[..., Known]] = {
    "digital": _known(4.01614),
    "cliquet": _known(0.5843, 1e-4),
    "window_barrier": _known(10.2470),
    "parisian": _known(3.9826, 6e-4),
    "target_forward": _known(16.217, 3e-3),
    "convertible": _known(109.746),
    "swing": _known(220.464),
    "callable_convertible": _known(106.5975),
    "chooser": _known(11.3080),
    "forward_start": forward_start,
    "spread": spread,
    "range_accrual": range_accrual,
    "quanto": quanto,
    "step_down_autocallable": step_down_autocallable,
    "phoenix": phoenix,
}


def _target(result: Result, known: Known, stderr: float) -> bool:
    (low, high), (value, error) = result["ci95"], known
    precise = result["stderr"] <= stderr * result["y0"]
    return result["trusted"] and precise and low - 2 * error <= value <= high + 2 * error


def cases() -> list[Case]:
    return [
        Case(
            FOLDER / f"{name}.yaml",
            partial(_target, stderr=3e-3 if name == "cliquet" else 1e-3),
            f"`{name}`",
            known=known,
        )
        for name, known in VALUES.items()
    ]
