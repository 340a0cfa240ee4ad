"""Options on a time average."""

import torch
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.vanilla import Basket


class BasketAsian(Basket):
    """(A_t - K)+ for a call, where A_t = (1/t) int_0^t sum_i w_i X_i ds is the running average.

    With `exercise_dates` this is the Amerasian option. The average is continuous.
    """

    def average(self, paths: Paths) -> Tensor:
        """(B, N+1) A at the step dates."""
        return paths.once((self, "average"), lambda: paths.average(self.level(paths.prices)))

    def exercise(self, paths: Paths) -> Tensor:
        return self.intrinsic(self.average(paths))

    def state(self, paths: Paths) -> Tensor:
        now, average = self.level(paths.at_steps(paths.prices)), self.average(paths)
        # The final average if prices stay where they are.
        projected = torch.lerp(now, average, paths.t / paths.grid.maturity)
        return torch.stack([now, average, now - average, projected], 2)
