"""The scheme for the driver f = -r y, which is integrated exactly."""

import numpy as np
from torch import Tensor

from lightning_fbsde.dates.curves import integrated
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.model.recursion import Terms, so_far
from lightning_fbsde.model.schemes.linear import Expected, LinearScheme
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.inner_paths import Continuations


class DiscountedScheme(LinearScheme):
    def _terms(self) -> Terms:
        return Terms(discount_factors(self.features), self.features.flows, self.martingale)

    def expected(self, inner: Continuations, value: Tensor, rows: slice) -> Expected:
        deflator = self.deflator[inner.start + 1 : inner.end + 1] / self.deflator[inner.start]
        worth, flows = deflator[-1] * value, inner.readings.flows
        worth = worth if flows is None else worth + (deflator * flows).sum(0)
        return Expected(inner.mean(inner.by_origin(worth)))

    def control(self) -> Tensor:
        return so_far(self.deflator[:-1] * self.martingale) / self.deflator


def discount_factors(features: PathFeatures) -> Tensor:
    return deflator(features.problem, features.grid, features.x)


def deflator(problem: Problem, grid: TimeGrid, like: Tensor) -> Tensor:
    """(N+1, 1, 1) at the rate that cash earns, from the grid's first date."""
    rate, dates = problem.accrual_rate, grid.step_dates[:, None, None]

    def compute() -> np.ndarray:
        return np.exp(integrated(rate, dates[:1]) - integrated(rate, dates))

    return grid.constant((rate, "deflator"), compute, like)
