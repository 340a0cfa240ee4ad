"""Knock-out and knock-in options."""

import copy
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.problems.component import declares
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import (
    Kind,
    Monitoring,
    ProblemTerms,
    monitoring_of,
    watched,
    watches_today,
)
from lightning_fbsde.problems.payoffs.vanilla import Vanilla
from lightning_fbsde.problems.processes.base import Market, Process
from lightning_fbsde.problems.time.calendar import Schedule
from lightning_fbsde.problems.time.curves import forward
from lightning_fbsde.settings import SettingError, as_list, number, word


class _Barrier(Vanilla):
    """A call or put that depends on whether the price has touched a barrier.

    Args:
        kind: call or put.
        strike: a number, or a list to price in one run.
        barrier: a level, or [low, high].
        direction: for one level, down if it is a floor and up if it is a ceiling.
        monitoring: continuous, grid (the fine dates), or a schedule.
        rebate: paid in place of the option.
    """

    # Whether the holder can exercise in the instant before a touch.
    _escapes = False

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        barrier: float | list[float] = 90.0,
        direction: str = "down",
        monitoring: Monitoring = "continuous",
        rebate: float = 0.0,
    ) -> None:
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
        if not self.continuous:
            return self
        twin, bridge = copy.copy(self), type(problem.process).bridge_extreme
        twin._escapes = problem.exercise.any_time and problem.exercised_by == "holder"
        # Values must be linear in the chance of survival, and a decision must not need the truth.
        linear = problem.discount_rate is not None and declares(self, "windowed")
        linear &= isinstance(self, KnockOut) or not problem.exercise.early
        twin.smoothed = linear and bridge in (Process.bridge_extreme, Market.bridge_extreme)
        return twin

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
        first, *second = (self._touches(paths, *level) for level in self._levels)
        return (first + second[0]).clamp(max=1) if second else first

    def survival(self, paths: Paths) -> Tensor:
        """(B, N+1) the chance that the barrier is still untouched."""
        return paths.once(
            (self, "survival"),
            lambda: paths.running(1 - self.touches(paths), "prod", name="survival"),
        )

    def alive(self, paths: Paths) -> Tensor:
        """(B, N+1) whether it may be."""
        return self.survival(paths) > 0

    def _state(self, paths: Paths, alive: Tensor) -> Tensor:
        alive, price = alive.to(paths.x.dtype), paths.at_steps(paths.x[..., 0])
        return torch.stack([alive, *(alive * (price - level) for _, level in self._levels)], 2)

    def remarks(self, problem: ProblemTerms) -> list[str]:
        spot = problem.start_prices[0]
        if not any(sign * (spot - level) >= 0 for sign, level in self._levels):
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
        # A subclass may well pay something after the touch.
        return self.touches(paths) if self.rebate or declares(self, "windowed") else None

    def cash_flows(self, paths: Paths) -> Tensor | None:
        if not (self.rebate or self._escapes):
            return None
        payments = [self._paid_at(paths, *level) for level in self._levels]
        if len(payments) == 1:
            return payments[0]
        # On a coarse grid both levels can be touched in one step, but only one pays.
        both = sum(self._touches(paths, *level) for level in self._levels)
        return (payments[0] + payments[1]) / _per_strike(
            torch.as_tensor(both).clamp(min=1), payments[0]
        )

    def _paid_at(self, paths: Paths, sign: int, level: float) -> Tensor:
        """(B, F+1) or (B, F+1, V): what touching one level pays, with interest to the next date."""
        touches = self._touches(paths, sign, level)
        if self.continuous:
            lead = paths.touch_lead(sign, level)
            rate = forward(paths.process.rate, (paths.grid.fine_times(lead) - lead).relu())
            touches = touches * (rate * lead).exp()
        if not self._escapes:
            return self.rebate * touches
        # Not today, when it is too late, nor in a jump, which passes the level by.
        smooth = ~paths.is_date(Schedule([0, *paths.process.jump_times]))
        value = self.intrinsic(paths.x.new_full((1, paths.x.shape[1]), level))
        return _per_strike(touches, value) * (value * _per_strike(smooth[None], value)).clamp(
            min=self.rebate
        )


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
