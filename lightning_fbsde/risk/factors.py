"""What a Greek is the derivative in, and how large a move of it is."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.risk_factors import PairCorrelation, RiskFactor
from lightning_fbsde.problems.shifts import in_market
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError

# By order: the error that is enough, over the scale, in units of the tolerance of the price.
_LOOSER = {1: 2.4, 2: 16}
# The scale of a correlation, if the matrix has room for it.
_CORRELATION = 0.5


class Greek(NamedTuple):
    """The derivative of that order in `what`. It has so many axes, each over the assets."""

    what: str
    order: int
    axes: int


GREEK_OF = {
    "delta": Greek("spot", 1, 1),
    "gamma": Greek("spot", 2, 1),
    "cross_gamma": Greek("spot", 2, 2),
    "vega": Greek("volatility", 1, 1),
    "quote_vega": Greek("volatility", 1, 1),
    "dividend": Greek("dividend", 1, 1),
    "correlation": Greek("correlation", 1, 2),
    "rho": Greek("rate", 1, 0),
    "theta": Greek("time", 1, 0),
}


class Sensitivity(NamedTuple):
    """Each is (V, ...).

    Attributes:
        noise: its standard error.
        bias: the size of any other error that its method knows of.
    """

    value: Tensor
    noise: Tensor
    bias: Tensor


@dataclass(frozen=True)
class Factor:
    """An asset's spot, volatility or dividend; a pair's correlation; the rate; or time.

    Attributes:
        assets: the one, or the two, that it belongs to.
    """

    context: EvaluationContext
    what: str
    assets: tuple[int, ...] = ()

    @cached_property
    def scale(self) -> float:
        """About how far it must move to change the value by its own size."""
        problem = self.context.problem
        if self.what == "time":
            return problem.maturity
        level = self.of(problem.process).level
        if self.what == "volatility":
            if not level:
                raise SettingError("the volatility is zero")
            return level / 2
        if self.what == "correlation":
            if level < 1e-6:
                raise SettingError("the matrix is singular, so no entry can move both ways")
            return min(2 * level, _CORRELATION)
        spread = self.context.final_spreads[self.asset]
        spread = min(max(spread / (abs(problem.start_prices[self.asset]) or 1), 0.01), 0.5)
        return spread * (abs(level) or 1) if self.what == "spot" else spread / problem.maturity

    @property
    def asset(self) -> int:
        return self.assets[0] if self.assets else 0

    def of(self, process: Process) -> RiskFactor:
        if self.what == "correlation":
            return PairCorrelation(process, process.assets, (self.assets[0], self.assets[1]))
        return process.risk_factor_of(self.what, self.asset)

    def sampler(self, size: float) -> Sampler:
        """That of the market moved by `size`."""
        return sampler_in(self.context, self.of(self.context.problem.process).shifted(size))


def sampler_in(context: EvaluationContext, process: Process) -> Sampler:
    """The context's own, in another market."""
    moved = replace(context.sampler, problem=in_market(context.problem, process))
    return context.model.adapt(moved).on(context.source.like)


def aged(context: EvaluationContext, time: float) -> Sampler:
    """The context's sampler, once so much of its first fine step has passed."""
    base = context.sampler
    return replace(base, grid=base.simulated.later(time), refinement=1).on(context.source.like)


def enough(allowed: Tensor, order: int, scale: Tensor | float) -> Tensor:
    """The noise that a derivative may keep, given the price's, and the product of its scales."""
    return _LOOSER[order] * allowed / scale


def from_the_gap(mean: Tensor, stderr: Tensor) -> Tensor:
    """Of the derivative of the gap between the bounds, the part that is not noise."""
    return (mean.abs() - stderr).relu()
