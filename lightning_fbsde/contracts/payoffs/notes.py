"""Notes on the worst of several assets."""

import copy
from abc import abstractmethod
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import (
    Edge,
    Monitoring,
    Payoff,
    ProblemTerms,
    monitoring_of,
    some_dates,
    still_watched,
    watched,
    watched_times,
    watches_today,
)
from lightning_fbsde.contracts.payoffs.vanilla import ranked_state
from lightning_fbsde.dates.schedule import Schedule, Times
from lightning_fbsde.settings import (
    SettingError,
    as_list,
    each_asset,
    flag,
    notice,
    number,
    positive,
)
from lightning_fbsde.tensors import Constant


class _Note(Payoff):
    """Levels are fractions, compared with w: the worst of price / initial."""

    nonnegative = True
    _initial: Constant

    def __init__(
        self, coupon: float, barrier: float, nominal: float, initial: float | list[float] | None
    ) -> None:
        self.coupon = number("problem.payoff.coupon", coupon, low=0)
        self.barrier = _fraction("barrier", barrier)
        self.nominal = positive("problem.payoff.nominal", nominal)
        self.initial = initial
        if 0 < self.coupon < 1.5e-3 * self.nominal:
            notice(
                f"problem.payoff.coupon {coupon:g} is an amount, on a nominal of {nominal:g}. For "
                f"{coupon:.2%} of it, write {coupon * nominal:g}"
            )

    def fixed_for(self, problem: ProblemTerms) -> Self:
        return self._struck_at(problem.start_prices)

    def _as_traded(self, past: Fixings) -> Self:
        at_start = past.on(past.start, "problem.payoff.initial") if self.initial is None else None
        return self._struck_at(past.spot if at_start is None else at_start.tolist())

    def _struck_at(self, spots: list[float]) -> Self:
        """A copy whose initial levels are those, unless it has its own."""
        name, twin = "problem.payoff.initial", copy.copy(self)
        given = spots if self.initial is None else self.initial
        twin.initial = [positive(name, value) for value in each_asset(name, given, len(spots))]
        twin._initial = Constant(twin.initial)
        return twin

    def performance(self, prices: Tensor) -> Tensor:
        """(..., assets) -> the same: price / initial."""
        return prices / self._initial.like(prices)

    def worst(self, paths: Paths) -> Tensor:
        """(B, F+1) w."""
        return paths.once((self, "worst"), lambda: self.performance(paths.prices).amin(2))

    def exercise(self, paths: Paths) -> Tensor:
        return torch.full_like(paths.at_steps(paths.x[..., 0]), self.nominal)

    @abstractmethod
    def memory_of(self, paths: Paths) -> Tensor:
        """(B, N+1, k): what the note remembers of the past."""

    def ranking(self, paths: Paths) -> tuple[Tensor, Tensor]:
        return -self.performance(paths.at_steps(paths.prices)), self.memory_of(paths)

    def state(self, paths: Paths) -> Tensor:
        return ranked_state(*self.ranking(paths))


class Autocallable(_Note):
    """On each observation it pays the coupon if w >= coupon_barrier, and ends if w >= trigger.

    It then repays the nominal. On the last observation it repays nominal * min(w, 1) if
    w < barrier, and else the nominal. Here w is the least of price / initial over the assets.

    Args:
        observations: a schedule.
        trigger: the level that ends the note; or one for each observation, as they are listed.
        coupon: the amount paid on one date.
        coupon_barrier: the level at or above which it is paid.
        barrier: the level below which the last repayment is cut.
        memory: whether a coupon brings with it those missed before.
        nominal: the amount repaid.
        initial: the level of each asset at issue; by default, today's spots.
    """

    windowed = True
    # The coupons from before today that its memory holds.
    _missed = 0

    def __init__(
        self,
        observations: Times = 4,
        trigger: float | list[float] = 1.0,
        coupon: float = 0.0,
        coupon_barrier: float = 0.0,
        barrier: float = 0.6,
        memory: bool = False,
        nominal: float = 100.0,
        initial: float | list[float] | None = None,
    ) -> None:
        super().__init__(coupon, barrier, nominal, initial)
        self.observations = some_dates(observations, "problem.payoff.observations")
        listed = as_list(trigger)
        self._triggers = (
            _fraction("trigger", trigger)
            if listed is None
            else [_fraction("trigger", level) for level in listed]
        )
        if self.observations.counted:
            self.trigger = Constant(self._each_trigger())
        self.coupon_barrier = _fraction("coupon_barrier", coupon_barrier)
        self.memory = flag("problem.payoff.memory", memory)

    def fixed_for(self, problem: ProblemTerms) -> Self:
        if len(set(self.observations.times)) < len(self.observations):
            raise SettingError("problem.payoff.observations holds a date twice")
        twin = super().fixed_for(problem)
        twin.trigger = Constant(self.observations.in_date_order(self._each_trigger()))
        return twin

    def aged(self, past: Fixings) -> Self | None:
        twin, dates = self._as_traded(past), past.past(self.observations)
        triggers = self.observations.in_date_order(self._each_trigger())
        for (_, day), trigger in zip(dates, triggers, strict=False):
            w = twin.performance(past.on(day, self.observations.name)).min()
            if w >= trigger:
                past.remarks.append(f"The note was called on {day}")
                return None
            twin._missed = (twin._missed + 1) * bool(self.memory and w < self.coupon_barrier)
        twin.observations, twin._triggers = (
            past.remaining(self.observations),
            triggers[len(dates) :],
        )
        past.remarks.append(
            f"{len(dates)} observation(s) are past"
            + f", and {twin._missed} coupon(s) are in its memory" * self.memory
        )
        return twin if twin.observations else None

    def _each_trigger(self) -> list[float]:
        given, dates = self._triggers, len(self.observations)
        if isinstance(given, list) and len(given) != dates:
            raise SettingError(
                "problem.payoff.trigger must be one level, or one per observation: it has "
                f"{len(given)}, for {dates} dates"
            )
        return given if isinstance(given, list) else [given] * dates

    def value_edges(self, asset: int) -> list[Edge]:
        initial, times = float(self._initial.values[asset]), self.observations.times
        levels = [*zip(times, self.trigger.values.tolist(), strict=True), (times[-1], self.barrier)]
        levels += [(time, self.coupon_barrier) for time in times]
        return [Edge(time, level * initial) for time, level in levels]

    def _called(self, paths: Paths) -> Tensor:
        """(B, F+1) whether w is at its trigger on an observation."""
        trigger = paths.spread(self.observations, self.trigger.like(paths.x))
        return (self.worst(paths) >= trigger) & paths.is_date(self.observations)

    def _repayment(self, paths: Paths) -> Tensor:
        """(B, F+1) what ending on each date would repay."""
        w = self.worst(paths)
        return self.nominal * w.clamp(max=1).where((w < self.barrier) & ~self._called(paths), 1)

    def _coupons_paid(self, paths: Paths) -> Tensor:
        """(B, F+1) how many coupons have been paid so far, those made up for included."""
        due = (self.worst(paths) >= self.coupon_barrier) & paths.is_date(self.observations)
        if not self.memory:
            return paths.running(due.to(paths.x.dtype), "sum", fine=True, name="coupons")
        numbers = paths.x.new_ones(len(self.observations)).cumsum(0) + self._missed
        return paths.running(
            due * paths.spread(self.observations, numbers), "max", fine=True, name="coupons"
        )

    def terminates(self, paths: Paths) -> Tensor:
        last = paths.is_date(Schedule([self.observations.times[-1]]))
        return (self._called(paths) | last) & ~paths.is_date(Schedule([paths.grid.maturity]))

    def cash_flows(self, paths: Paths) -> Tensor:
        paid = self._coupons_paid(paths)
        coupons = self.coupon * (paid - F.pad(paid[:, :-1], (1, 0)))
        return coupons + self._repayment(paths) * self.terminates(paths)

    def terminal(self, paths: Paths) -> Tensor:
        return self._repayment(paths)[:, -1]

    def memory_of(self, paths: Paths) -> Tensor:
        due = paths.count(self.observations) + self._missed
        missed = due - paths.at_steps(self._coupons_paid(paths))
        return self.memory * missed[..., None]


class ReverseConvertible(_Note):
    """It pays every coupon, and at maturity nominal * min(w, 1) if w was ever at or below the
    barrier on a monitoring date; else the nominal. Exercise pays the nominal.

    Here w is the least of price / initial over the assets.

    Args:
        coupon_dates: a schedule.
        coupon: the amount paid on one date.
        barrier: the level at or below which the protection is lost.
        monitoring: continuous, grid (the fine dates), or a schedule.
        nominal: the amount repaid.
        initial: the level of each asset at issue; by default, today's spots.
    """

    windowed = True
    # Whether the barrier was touched before today.
    _touched = False

    def __init__(
        self,
        coupon_dates: Times = 12,
        coupon: float = 0.0,
        barrier: float = 0.7,
        monitoring: Monitoring = "continuous",
        nominal: float = 100.0,
        initial: float | list[float] | None = None,
    ) -> None:
        super().__init__(coupon, barrier, nominal, initial)
        self.coupon_dates = Schedule(coupon_dates, "problem.payoff.coupon_dates")
        self.monitoring = monitoring_of(monitoring)
        self.continuous = self.monitoring == "continuous"

    def aged(self, past: Fixings) -> Self:
        twin, (days, prices) = self._as_traded(past), past.watched(self.monitoring)
        touches = (twin.performance(prices) <= self.barrier).any(1).nonzero()
        if len(touches):
            past.remarks.append(f"The barrier was touched on {days[touches[0]]}")
        else:
            past.require_watched(self.monitoring)
        twin.monitoring, twin._touched = still_watched(self.monitoring, past), bool(len(touches))
        twin.coupon_dates = past.remaining(self.coupon_dates)
        return twin

    def breached(self, paths: Paths) -> Tensor:
        """(B, N+1) whether the barrier has been touched."""

        def compute() -> Tensor:
            if self.continuous:
                below = paths.any_below(self.barrier * self._initial.like(paths.x), True)
            else:
                below = watched(paths, self.monitoring, self.worst(paths) <= self.barrier)
            return paths.running(below | self._touched, "max", name="breached")

        return paths.once((self, "breached"), compute)

    def cash_flows(self, paths: Paths) -> Tensor:
        return (self.coupon * paths.is_date(self.coupon_dates).to(paths.x)).expand(len(paths.x), -1)

    def terminal(self, paths: Paths) -> Tensor:
        w = self.performance(paths.prices[:, -1]).amin(1)
        return self.nominal * w.clamp(max=1).where(self.breached(paths)[:, -1], 1)

    def memory_of(self, paths: Paths) -> Tensor:
        breached = self.breached(paths).to(paths.x.dtype)
        w = self.performance(paths.at_steps(paths.prices)).amin(2)
        near = (1 - breached) * torch.exp(-20 * (w - self.barrier).relu())
        return torch.stack([breached, breached * (1 - w), near], 2)

    def value_edges(self, asset: int) -> list[Edge]:
        level = self.barrier * float(self._initial.values[asset])
        times = () if self._touched else watched_times(self.monitoring)
        return [Edge(time, level, -1) for time in times]

    def remarks(self, problem: ProblemTerms) -> list[str]:
        w = self.performance(torch.tensor(problem.start_prices)).min()
        if self._touched or w > self.barrier or not watches_today(self.monitoring):
            return []
        return [f"The barrier is already breached today, with w at {w:.4g}, and is priced as such"]


def _fraction(key: str, value: object) -> float:
    level = number(f"problem.payoff.{key}", value, low=0)
    if level > 5:
        notice(
            f"problem.payoff.{key} {level:g} is a fraction of the initial level. "
            f"For {level:g}%, write {level / 100:g}"
        )
    return level
