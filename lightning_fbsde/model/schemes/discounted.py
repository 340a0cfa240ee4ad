"""The scheme for the driver f = -r y, which is integrated exactly, with no loop over time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.problems.time.curves import integrated
from lightning_fbsde.sampling.batch import PathFeatures


class DiscountedScheme(Scheme):
    """Attributes:
    deflator: (N+1, 1, 1) what money at each step date is worth at time 0.
    """

    keeps_sign = True

    def __init__(self, features: PathFeatures, z: Tensor, martingale: Tensor) -> None:
        super().__init__(features, z, martingale)
        rate, dates = self.problem.accrual_rate, self.grid.step_dates[:, None, None]
        self.deflator = self.grid.constant(
            (rate, "deflator"), lambda: np.exp(-integrated(rate, dates)), self.t
        )
        # (N, B, V): the martingale less the flows, in money at time 0.
        self._change = self.deflator[:-1] * martingale
        if features.flows is not None:
            self._change = self._change - self.deflator[1:] * features.flows

    def forward(self, y0: Tensor) -> Tensor:
        return (self.without_today(y0) + self._hedged) / self.deflator

    def backward(self, stop: Tensor | None = None) -> Tensor:
        if stop is None:
            final = self._held_to_maturity()
        else:
            last = self.grid.steps
            dates = torch.arange(last + 1, device=stop.device)[:, None, None]
            when = torch.where(stop, dates, last).flip(0).cummin(0).values.flip(0)
            final = self._hedged_cash.gather(0, when)
        return (final + self._hedged) / self.deflator

    def max_projection(self, allowed: Tensor) -> Tensor:
        best = self._ranked(allowed).flip(0).cummax(0).values.flip(0)
        return (self.problem.exercise.sign * best + self._hedged) / self.deflator

    def held(self, y: Tensor) -> Tensor:
        return (y[1:] * self.deflator[1:] - self._change) / self.deflator[:-1]

    def price(self, dw: Tensor, start: Callable[[], Tensor], scale: Tensor) -> tuple[Tensor, None]:
        return self.with_today(self._held_to_maturity()), None

    def realised(self, y: Tensor) -> Tensor:
        return self.backward()[:-1]

    def stopped_value(self, stop: Tensor) -> Tensor:
        return self.with_today(self._hedged_cash.gather(0, stop.max(0, keepdim=True).indices)[0])

    def projected_value(self, allowed: Tensor) -> Tensor:
        return self.with_today(self.problem.exercise.sign * self._ranked(allowed).amax(0))

    def control(self) -> Tensor:
        return _so_far(self.deflator[:-1] * self.martingale) / self.deflator

    def _held_to_maturity(self) -> Tensor:
        return self.deflator[-1] * self.features.terminal - self._change.sum(0)

    def _ranked(self, allowed: Tensor) -> Tensor:
        """`_hedged_cash`, signed so that the best date that is allowed has the most."""
        return (self.problem.exercise.sign * self._hedged_cash).where(allowed, -torch.inf)

    @cached_property
    def _hedged(self) -> Tensor:
        """(N+1, B, V): the martingale less the flows so far, in money at time 0."""
        return _so_far(self._change)

    @cached_property
    def _hedged_cash(self) -> Tensor:
        """(N+1, B, V): the discounted cash from stopping at each date, less the martingale."""
        assert self.features.proceeds is not None
        return self.deflator * self.features.proceeds - self._hedged


def _so_far(steps: Tensor) -> Tensor:
    """(N, B, V) -> (N+1, B, V): running sums that start at zero."""
    return F.pad(steps.cumsum(0), (0, 0, 0, 0, 1, 0))
