"""Knock-out and knock-in options."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import (
    Edge,
    Kind,
    Monitoring,
    ProblemTerms,
    monitoring_of,
    still_watched,
    watched,
    watched_times,
    watches_today,
)
from lightning_fbsde.contracts.payoffs.vanilla import Vanilla
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.settings import SettingError, as_list, number, word


class _Barrier(Vanilla):
    """A call or put that depends on whether the price has touched a barrier."""

    # The right that can be used in the instant before a touch, if there is one.
    _escape: Exercise | None = None
    # Whether it was touched before today.
    _touched = False

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        barrier: float | list[float] = 90.0,
        direction: str = "down",
        monitoring: Monitoring = "continuous",
        rebate: float = 0.0,
    ) -> None:
        """
        Args:
            kind: call or put.
            strike: a number, or a list to price in one run.
            barrier: a level, or [low, high].
            direction: for one level, down if it is a floor and up if it is a ceiling.
            monitoring: continuous, grid (the fine dates), or a schedule.
            rebate: paid in place of the option.
        """
        super().__init__(kind, strike)
        name, pair = "problem.payoff.barrier", as_list(barrier)
        self.direction = word("problem.payoff.direction", direction, ("down", "up"))
        self.barrier = number(name, barrier) if pair is None else [number(name, v) for v in pair]
        if pair is not None and (len(pair) != 2 or pair[0] >= pair[1]):
            raise SettingError(
                f"{name} must be one level, or [low, high] in that order, got {pair}"
            )
        self.monitoring = monitoring_of(monitoring)
        self.continuous = self.monitoring == "continuous"
        self.rebate = number("problem.payoff.rebate", rebate, low=0)

    @property
    def _levels(self) -> list[tuple[int, float]]:
        """Each level, with -1 for a floor and +1 for a ceiling."""
        if isinstance(self.barrier, list):
            return list(zip((-1, 1), self.barrier, strict=True))
        return [(-1 if self.direction == "down" else 1, self.barrier)]

    def fixed_for(self, problem: ProblemTerms) -> Self:
        twin = copy.copy(self)
        twin._escape = problem.exercise if problem.exercise.any_time else None
        if not self.continuous:
            return twin
        # Values must be linear in the chance of survival, and a decision must not need the truth.
        plain = problem.discount_rate is not None and not problem.exercise.early
        linear = self.as_shipped and (isinstance(self, KnockOut) or plain)
        twin.smoothed = linear and problem.process.bridges_as_brownian()
        if twin.smoothed:
            there = self.intrinsic(torch.tensor([[level for _, level in self._levels]]))
            twin.jumps_at_barrier = bool((there != self.rebate).any())
        return twin

    def aged(self, past: Fixings) -> Self | None:
        twin, (days, prices) = copy.copy(self), past.watched(self.monitoring)
        rows = zip(days, prices[:, 0].tolist(), strict=True)
        touches = [d for d, x in rows if any(s * (x - level) >= 0 for s, level in self._levels)]
        if touches:
            past.remarks.append(f"The barrier was touched on {touches[0]}")
        else:
            past.require_watched(self.monitoring)
        twin.monitoring, twin._touched = still_watched(self.monitoring, past), bool(touches)
        return None if touches and isinstance(self, KnockOut) else twin

    def _touches(self, paths: Paths, sign: int, level: float) -> Tensor:
        """(B, F+1) the chance that one level is touched in the fine step up to each date."""

        def compute() -> Tensor:
            if self.smoothed:
                return paths.touch_chance(sign, level)
            beyond = sign * (paths.extremes(sign, self.continuous) - level) >= 0
            return watched(paths, self.monitoring, beyond).to(paths.x.dtype)

        return paths.once((self, sign), compute)

    def touches(self, paths: Paths) -> Tensor:
        """(B, F+1) the same for either level."""
        if self.smoothed and isinstance(self.barrier, list):
            return paths.once((self, "exit"), partial(paths.bridge.exit_chance, *self.barrier))
        first, *second = (self._touches(paths, *level) for level in self._levels)
        return (first + second[0]).clamp(max=1) if second else first

    def survival(self, paths: Paths) -> Tensor:
        """(B, N+1) the chance that the barrier is still untouched."""
        survival = paths.once(
            (self, "survival"),
            lambda: paths.running(1 - self.touches(paths), "prod", name="survival"),
        )
        return 0 * survival if self._touched else survival

    def alive(self, paths: Paths) -> Tensor:
        """(B, N+1) whether it may be."""
        return self.survival(paths) > 0

    def _state(self, paths: Paths, alive: Tensor) -> Tensor:
        alive, price = alive.to(paths.x.dtype), paths.at_steps(paths.x[..., 0])
        return torch.stack([alive, *(alive * (price - level) for _, level in self._levels)], 2)

    def value_edges(self, asset: int) -> list[Edge]:
        times = () if self._touched else watched_times(self.monitoring)
        return [Edge(time, level, sign) for sign, level in self._levels for time in times]

    def remarks(self, problem: ProblemTerms) -> list[str]:
        spot = problem.start_prices[0]
        if self._touched or not any(sign * (spot - level) >= 0 for sign, level in self._levels):
            return []
        if not watches_today(self.monitoring):
            return [f"The spot {spot:g} is beyond the barrier, but today is no monitoring date"]
        hint = "" if len(self._levels) > 1 else f"; problem.payoff.direction is {self.direction}"
        return [
            f"The barrier is already breached today, at a spot of {spot:g}, and is priced as "
            f"such{hint}"
        ]


def _per_strike(value: Tensor, like: Tensor) -> Tensor:
    return value if like.ndim == value.ndim else value[..., None]


class KnockOut(_Barrier):
    """A call or put that dies once the price touches the barrier, and pays its rebate then."""

    windowed = True

    def state(self, paths: Paths) -> Tensor:
        return self._state(paths, self.alive(paths))

    def exercise(self, paths: Paths) -> Tensor:
        value = super().exercise(paths)
        return value * _per_strike(self.alive(paths), value)

    def terminates(self, paths: Paths) -> Tensor | None:
        return self.touches(paths) if self._ends else None

    def value_jump_times(self) -> list[float]:
        # `cash_flows` already allows for exercise just before a monitoring date.
        return [] if self.as_shipped else super().value_jump_times()

    def cash_flows(self, paths: Paths) -> Tensor | None:
        if not (self.rebate or self._escapes):
            return None
        paid = self._shared(paths, partial(self._paid_at, paths))
        if not self._ends:
            untouched = paths.running(1 - self.touches(paths), "prod", True, "untouched")
            paid = paid * F.pad(untouched[:, :-1], (1, 0), value=1)[..., None]
        return (paid * self.touches(paths)[..., None]).squeeze(2)

    def flow_lead(self, paths: Paths) -> Tensor | None:
        if not self.continuous:
            return None
        lead = self._shared(paths, lambda *level: paths.touch_lead(*level)[..., None])[..., 0]
        return lead * (self.touches(paths) > 0)

    @property
    def _ends(self) -> bool:
        """A subclass may well pay something after the touch."""
        return bool(self.rebate) or self.as_shipped

    @property
    def _escapes(self) -> bool:
        """For a subclass, `value_jump_times` covers the dates of a schedule."""
        return self._escape is not None and (self.continuous or self.as_shipped)

    def _shared(self, paths: Paths, each: Callable[[int, float], Tensor]) -> Tensor:
        """The mean of a quantity (B, F+1, k) over the levels, by their chances of a touch.

        On a coarse grid both levels can be touched in one step, but only one pays.
        """
        first, *second = (each(*level) for level in self._levels)
        if not second:
            return first
        low, high = (self._touches(paths, *level)[..., None] for level in self._levels)
        return first + (second[0] - first) * (high / (low + high + 1e-30))

    def _paid_at(self, paths: Paths, sign: int, level: float) -> Tensor:
        """(B or 1, F+1, V or 1): what touching one level pays."""
        price = paths.x[..., 0]
        rebate = price.new_full((1, price.shape[1], 1), self.rebate)
        if self._escape is None or not self._escapes:
            return rebate
        value = self.intrinsic(torch.full_like(price[:1], level) if self.continuous else price)
        # Not today, when it is too late, nor in a jump, after which it is.
        late = paths.is_date(Schedule([0, *paths.process.jump_times]))[:, None]
        paid = rebate.where(late, self._escape.better(value.reshape(*value.shape[:2], -1), rebate))
        over = paths.bridge.jumped_over(sign, level)
        return paid.lerp(rebate, over[..., None]) if isinstance(over, Tensor) else paid


class KnockIn(_Barrier):
    """A call or put that lives once the price touches the barrier. If it never does, the rebate is
    paid at maturity."""

    windowed = True

    def state(self, paths: Paths) -> Tensor:
        return self._state(paths, self.survival(paths))

    def exercise(self, paths: Paths) -> Tensor:
        value = super().exercise(paths)
        return value * _per_strike(1 - self.survival(paths), value)

    def terminal(self, paths: Paths) -> Tensor:
        value = self.exercise(paths)[:, -1]
        return value + self.rebate * _per_strike(self.survival(paths)[:, -1], value)
