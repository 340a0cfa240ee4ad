"""The state as its own payoff."""

from typing import Self

from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import Payoff, require_one_price
from lightning_fbsde.markets.base import Process


class StateValue(Payoff):
    """X itself. With exercise dates, Y_0 is the best expected value at which X can be stopped."""

    windowed = True

    def check(self, process: Process) -> None:
        require_one_price(self, process)

    def aged(self, past: Fixings) -> Self:
        return self

    def exercise(self, paths: Paths) -> Tensor:
        return paths.at_steps(paths.x[..., 0])
