"""Options struck at a moving average."""

import copy
from typing import Self

import numpy as np
from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import (
    Kind,
    Payoff,
    past_values,
    require_one_price,
    sign_of,
)
from lightning_fbsde.dates.calendar import MOST_DATES
from lightning_fbsde.dates.schedule import Schedule, Times
from lightning_fbsde.markets.base import Process
from lightning_fbsde.settings import SettingError, count
from lightning_fbsde.tensors import Constant

# The networks see a longer window through this many of its partial sums.
_MOST_SUMS = 16


class MovingAverage(Payoff):
    """(X - A)+ for a call, (A - X)+ for a put, where A is the mean of the last `window` fixings.

    A fixing on the date counts. It pays nothing until `window` fixings are made.

    Args:
        kind: call or put.
        window: how many fixings the mean takes.
        fixings: their schedule.
        past_fixings: prices fixed before today, oldest first.
    """

    nonnegative = True
    windowed = True

    def __init__(
        self,
        kind: Kind = "call",
        window: int = 10,
        fixings: Times = 50,
        past_fixings: list[float] | None = None,
    ) -> None:
        self.sign = sign_of(kind)
        self.kind = kind.strip().lower()
        self.window = count("problem.payoff.window", window, 1, MOST_DATES)
        self.past_fixings = past_values(past_fixings)
        self.fixings = Schedule(
            fixings, "problem.payoff.fixings", "; put its value in problem.payoff.past_fixings"
        )
        if self.fixings.counted:
            self._require_full_window()
        # How many of the window's fixings are still in it, now and on some later dates.
        kept = np.linspace(window, 1, min(window, _MOST_SUMS)).round()
        self._kept, self._shares = kept.astype(int).tolist(), Constant(kept / window)

    def check(self, process: Process) -> None:
        require_one_price(self, process)
        self._require_full_window()

    def aged(self, past: Fixings) -> Self:
        twin = copy.copy(self)
        twin.past_fixings = self.past_fixings + past.fixed(self.fixings)[:, 0].tolist()
        twin.fixings = past.remaining(self.fixings)
        return twin

    def _require_full_window(self) -> None:
        if self.window > len(self.fixings) + len(self.past_fixings):
            raise SettingError(
                f"problem.payoff.window is {self.window}, but there are {len(self.fixings)} "
                f"fixings and {len(self.past_fixings)} past_fixings, so it could never pay"
            )

    def exercise(self, paths: Paths) -> Tensor:
        full = paths.count(self.fixings) + len(self.past_fixings) >= self.window
        return (self.sign * self.state(paths)[..., 0]).relu() * full

    def state(self, paths: Paths) -> Tensor:
        """X - A now, and after some more fixings if the price stays where it is."""

        def compute() -> Tensor:
            price = paths.x[..., 0]
            means = paths.moving_averages(self.fixings, price, self._kept, self.past_fixings)
            return (paths.at_steps(price)[..., None] - means) * self._shares.like(price)

        return paths.once((self, "state"), compute)
