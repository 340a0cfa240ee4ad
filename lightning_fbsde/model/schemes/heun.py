"""Heun's steps for Y, under any driver."""

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.model.schemes.base import Hedged, Scheme
from lightning_fbsde.model.schemes.driver_steps import DriverSteps
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.batch import PathFeatures

_NEWTON_STEPS = 4
# Y here keeps the hedge's miss as the chance of survival fades, so it is divided by no less.
_FAINTEST = 0.05


class HeunScheme(Scheme):
    """Each step integrates f by the trapezoid rule, with Euler's guess of Y at its far end.

    It needs no value network, and is the one scheme that serves a system with early exercise.
    """

    def __init__(self, features: PathFeatures, hedged: Hedged) -> None:
        super().__init__(features, hedged)
        flows, martingale = features.flows, hedged.martingale
        self._driver = DriverSteps(features)
        # Unbinding once is far cheaper to differentiate than indexing at every step.
        self._z = self.z.contiguous().unbind()
        self._steps = (martingale if flows is None else martingale - flows).unbind()
        self._spans = np.diff(self.grid.step_dates).tolist()

    def forward(self, y0: Tensor) -> Tensor:
        y = [self.without_today(y0).expand_as(self.features.terminal)]
        for n in range(self.grid.steps):
            y.append(y[-1] - self._integral(n, n + 1, y[-1]) + self._steps[n])
        return torch.stack(y)

    def _backward(self, strategy: Strategy | None) -> Tensor:
        decided = (lambda n, held: held) if strategy is None else strategy.decided
        y = [decided(self.grid.steps, self.features.terminal.expand_as(self.martingale[0]))]
        for n in reversed(range(self.grid.steps)):
            y.append(decided(n, self._step_back(n, y[-1])))
        return torch.stack(y[::-1])

    def held(self, y: Tensor) -> Tensor:
        return torch.stack([self._step_back(n, y[n + 1]) for n in range(self.grid.steps)])

    def realised(self, y: Tensor) -> Tensor:
        return y[:-1] - (y[-1] - self.features.terminal)

    def price(self) -> Tensor:
        """Its mean zeroes the batch's mean mismatch at maturity, by Newton's method.

        Each sample is one path's own Newton step, so their spread gives the root's standard error.
        """

        def mismatch(y0: Tensor) -> Tensor:
            return self.forward(y0)[-1] - self.features.terminal

        y0 = self.with_today(self.hedged.continuation()[0]).mean(0)
        bumps = (1e-2 * (y0.abs() + self.hedged.scale)).clamp(min=1e-12).diag()
        for _ in range(_NEWTON_STEPS):
            gap = mismatch(y0)
            slope = torch.stack([(mismatch(y0 + b) - gap).mean(0) / b.sum() for b in bumps])
            samples = y0 - gap @ torch.linalg.inv(slope)
            y0 = samples.mean(0)
        return samples

    def _f(self, n: int, y: Tensor, z: Tensor, end: bool) -> Tensor:
        if self.features.alive is None:
            return self._driver.one(n, y, z, end)
        alive = self.features.alive[n]
        share = alive.clamp(min=_FAINTEST)
        return self._driver.one(n, y / share, z / share[..., None], end) * (share * (alive > 0))

    def _step_back(self, n: int, y: Tensor) -> Tensor:
        y = y - self._steps[n]
        return y - self._integral(n + 1, n, y)

    def _integral(self, start: int, end: int, y: Tensor) -> Tensor:
        """(B, V): f integrated from t[start] to t[end], one step apart, given y at the start."""
        n, backwards = min(start, end), end < start
        z, dt = self._z[n], (end - start) * self._spans[n]
        first = self._f(n, y, z, backwards)
        return (first + self._f(n, y - first * dt, z, not backwards)) * (dt / 2)
