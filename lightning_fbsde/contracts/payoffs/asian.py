"""Options on a time average."""

import copy
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import Edge, Kind, past_values
from lightning_fbsde.contracts.payoffs.vanilla import Basket
from lightning_fbsde.dates.schedule import Schedule, Times
from lightning_fbsde.settings import SettingError


class BasketAsian(Basket):
    """(A - K)+ for a call, where A is the average of sum_i w_i X_i so far.

    With `exercise_dates` this is the Amerasian option. Exercise before any fixing pays nothing.

    Args:
        kind: call or put.
        strike: a number, or a list to price in one run.
        weights: one per asset; by default equal, summing to one.
        fixings: the schedule of the average; null for a continuous average from today.
        past_fixings: values of the basket already fixed, which count equally.
    """

    windowed = True
    fixings: Schedule | None = None
    # For a continuous average that began before today: the years since, and its value over those.
    _elapsed, _so_far = 0.0, 0.0

    def __init__(
        self,
        kind: Kind = "call",
        strike: float | list[float] = 100.0,
        weights: list[float] | None = None,
        fixings: Times | None = None,
        past_fixings: list[float] | None = None,
    ) -> None:
        super().__init__(kind, strike, weights)
        name = "problem.payoff.past_fixings"
        self.past_fixings = past = past_values(past_fixings)
        if fixings is not None:
            self.fixings = Schedule(fixings, "problem.payoff.fixings", f"; put its value in {name}")
            if not (self.fixings or past):
                raise SettingError("problem.payoff.fixings is an empty list")
        elif past:
            raise SettingError(f"{name} needs problem.payoff.fixings, the dates still to come")

    def aged(self, past: Fixings) -> Self:
        twin = copy.copy(self)
        if self.fixings is not None:
            fixed = self.level(past.fixed(self.fixings)).tolist()
            twin.fixings, twin.past_fixings = (
                past.remaining(self.fixings),
                self.past_fixings + fixed,
            )
            past.remarks.append(f"{len(fixed)} of the average's fixings are past")
        elif past.elapsed:
            first = past.on(past.start, "a continuous average")
            past.require_watched("continuous")
            prices = torch.cat([past.watched("continuous")[1], first.new_tensor([past.spot])])
            times = first.new_tensor([*(row.time for row in past.rows()), past.elapsed])
            twin._elapsed = past.elapsed
            twin._so_far = float(torch.trapezoid(self.level(prices), times)) / past.elapsed
            past.remarks.append(f"The average so far is {twin._so_far:.6g}")
        return twin

    def average(self, paths: Paths) -> Tensor:
        """(B, N+1) A at the step dates; the basket itself until the first fixing."""

        def compute() -> Tensor:
            level = self.level(paths.prices)
            if self.fixings is None:
                new = paths.average(level, "basket")
                if not self._elapsed:
                    return new
                return new + (self._so_far - new) * (self._elapsed / (self._elapsed + paths.t))
            total = paths.running(level * paths.spread(self.fixings), "sum", name="fixings") + sum(
                self.past_fixings
            )
            fixed = self._fixed(paths, self.fixings)
            return torch.where(fixed > 0, total / fixed.clamp(min=1), paths.at_steps(level))

        return paths.once((self, "average"), compute)

    def exercise(self, paths: Paths) -> Tensor:
        value = self.intrinsic(self.average(paths))
        if self.fixings is None:
            return value
        begun = self._fixed(paths, self.fixings) > 0
        return value * (begun if value.ndim == 2 else begun[..., None])

    def state(self, paths: Paths) -> Tensor:
        now, average = self.level(paths.at_steps(paths.prices)), self.average(paths)
        if self.fixings is None:
            done = (self._elapsed + paths.t) / (self._elapsed + paths.grid.maturity)
        else:
            done = self._fixed(paths, self.fixings) / (len(self.fixings) + len(self.past_fixings))
        # The final average if prices stay where they are.
        projected = torch.lerp(now, average, done)
        return torch.stack([now, average, now - average, projected], 1).mT

    def value_edges(self, asset: int) -> list[Edge]:
        return super().value_edges(asset)[-1:]  # Later fixings smooth the corner at the strike.

    def _fixed(self, paths: Paths, fixings: Schedule) -> Tensor:
        """(N+1,) how many values are fixed by each step date."""
        return paths.count(fixings) + len(self.past_fixings)
