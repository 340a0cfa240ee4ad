"""Options on a running extreme."""

import copy
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import (
    Edge,
    Kind,
    Monitoring,
    Option,
    Payoff,
    ProblemTerms,
    monitoring_of,
    require_one_price,
    sign_of,
    still_watched,
    watched_times,
)
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.markets.base import Process
from lightning_fbsde.settings import number, positive


class _Lookback(Payoff):
    """What the two share: the maximum (side +1) or minimum (-1) so far.

    A new contract's extreme starts at today's spot, whatever the monitoring.
    """

    def _watch(self, side: int, monitoring: Monitoring, past_extreme: float | None) -> None:
        self._side = side
        self.monitoring = monitoring_of(monitoring)
        self.continuous = self.monitoring == "continuous"
        self.past_extreme = past_extreme
        if past_extreme is not None:
            self.past_extreme = number("problem.payoff.past_extreme", past_extreme)

    def check(self, process: Process) -> None:
        require_one_price(self, process)
        if self.past_extreme is not None and process.bridge_scale.positive:
            positive("problem.payoff.past_extreme", self.past_extreme)

    def aged(self, past: Fixings) -> Self:
        twin, seen = copy.copy(self), past.watched(self.monitoring)[1][:, 0].tolist()
        past.require_watched(self.monitoring)
        first = self.past_extreme
        first = float(past.on(past.start, "a lookback")) if first is None else first
        twin.past_extreme = (max if self._side > 0 else min)([first, *seen])
        twin.monitoring = still_watched(self.monitoring, past)
        past.remarks.append(f"The extreme before today is {twin.past_extreme:.6g}")
        return twin

    def value_edges(self, asset: int) -> list[Edge]:
        if self.past_extreme is None:
            return super().value_edges(asset)
        return [Edge(t, self.past_extreme, -self._side) for t in watched_times(self.monitoring)]

    def remarks(self, problem: ProblemTerms) -> list[str]:
        spot, past = problem.start_prices[0], self.past_extreme
        if past is None or self._side * (past - spot) >= 0 or isinstance(self.monitoring, Schedule):
            return []
        name = "maximum" if self._side > 0 else "minimum"
        return [
            f"problem.payoff.past_extreme is a {name} here, so the spot {spot:g} replaces {past:g}"
        ]

    def extreme(self, paths: Paths) -> Tensor:
        """(B, N+1)."""
        side, past = self._side, self.past_extreme
        if isinstance(self.monitoring, Schedule):
            seen = paths.is_date(self.monitoring)
            seen = seen | paths.is_date(Schedule([0])) if past is None else seen
            series = paths.x[..., 0].where(seen, -side * torch.inf)
            extreme = paths.running(series, "max" if side > 0 else "min", name="extreme")
        else:
            extreme = (paths.running_maximum if side > 0 else paths.running_minimum)(
                self.continuous
            )
        if past is None:
            return extreme
        return extreme.clamp(min=past) if side > 0 else extreme.clamp(max=past)

    def state(self, paths: Paths) -> Tensor:
        """(B, N+1, 2): the extreme, and the distance from it, on which the hedge depends."""
        price, extreme = paths.at_steps(paths.x[..., 0]), self.extreme(paths)
        scale = paths.process.bridge_scale
        return torch.stack([scale.coordinate(extreme), scale.distance(price, extreme)], 1).mT


class FloatingLookback(_Lookback):
    """(X_t - min X)+ for a call, (max X - X_t)+ for a put.

    Args:
        kind: call or put.
        monitoring: continuous, grid (the fine dates), or a schedule.
        past_extreme: the minimum, or for a put the maximum, reached before today.
    """

    nonnegative = True
    windowed = True

    def __init__(
        self,
        kind: Kind = "call",
        monitoring: Monitoring = "continuous",
        past_extreme: float | None = None,
    ) -> None:
        self.sign = sign_of(kind)
        self.kind = kind.strip().lower()
        self._watch(-self.sign, monitoring, past_extreme)

    def exercise(self, paths: Paths) -> Tensor:
        return (self.sign * (paths.at_steps(paths.x[..., 0]) - self.extreme(paths))).relu()


class FixedLookback(_Lookback, Option):
    """(max X - K)+ for a call, (K - min X)+ for a put.

    Args:
        kind: call or put.
        strike: a number, or a list to price in one run.
        monitoring: continuous, grid (the fine dates), or a schedule.
        past_extreme: the maximum, or for a put the minimum, reached before today.
    """

    windowed = True

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        monitoring: Monitoring = "continuous",
        past_extreme: float | None = None,
    ) -> None:
        super().__init__(kind, strike)
        self._watch(self.sign, monitoring, past_extreme)

    def exercise(self, paths: Paths) -> Tensor:
        return self.intrinsic(self.extreme(paths))
