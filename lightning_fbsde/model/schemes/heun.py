"""Heun's steps for Y, under any driver."""

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.problems.time.calendar import SAME_TIME, dated_in
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import full_precision


class HeunScheme(Scheme):
    """Each step integrates f by the trapezoid rule, with Euler's guess of Y at its far end."""

    def __init__(self, features: PathFeatures, z: Tensor, martingale: Tensor) -> None:
        super().__init__(features, z, martingale)
        state, flows = features.driver_state, features.flows
        # Unbinding once is far cheaper to differentiate than indexing at every step.
        self._state = (features.x if state is None else state).contiguous().unbind()
        self._z = z.contiguous().unbind()
        self._steps = (martingale if flows is None else martingale - flows).unbind()
        self._spans = np.diff(self.grid.step_dates).tolist()
        # A curve's forward jumps at its knots, so a step must end just short of them.
        curved = any(next(dated_in(p), None) for p in (self.problem.process, self.problem.driver))
        self._starts = self.t.unbind()
        self._ends = (self.t[1:] * (1 - 2 * SAME_TIME * curved)).unbind()

    def forward(self, y0: Tensor) -> Tensor:
        y = [self.without_today(y0).expand_as(self.features.terminal)]
        with full_precision(y0.device):
            for n in range(self.grid.steps):
                y.append(y[-1] - self._integral(n, n + 1, y[-1]) + self._steps[n])
        return torch.stack(y)

    def backward(self, stop: Tensor | None = None) -> Tensor:
        exercise = self.features.proceeds
        y = [self.features.terminal if stop is None or exercise is None else exercise[-1]]
        for n in reversed(range(self.grid.steps)):
            held = self._step_back(n, y[-1])
            y.append(held if stop is None or exercise is None else exercise[n].where(stop[n], held))
        return torch.stack(y[::-1])

    def max_projection(self, allowed: Tensor) -> Tensor:
        exercise = self.features.proceeds
        assert exercise is not None
        y = [exercise[-1]]
        for n in reversed(range(self.grid.steps)):
            held = self._step_back(n, y[-1])
            better = self.problem.exercise.gain(exercise[n], held) > 0
            y.append(exercise[n].where(allowed[n] & better, held))
        return torch.stack(y[::-1])

    def held(self, y: Tensor) -> Tensor:
        return torch.stack([self._step_back(n, y[n + 1]) for n in range(self.grid.steps)])

    def realised(self, y: Tensor) -> Tensor:
        return y[:-1] - (y[-1] - self.features.terminal)

    def rate_of_change(self, n: int, y: Tensor, z: Tensor, end: bool = False) -> Tensor:
        """(B, V): the driver at the start of step n, or at its end; zero once the contract ends."""
        t, state = (self._ends[n], self._state[n + 1]) if end else (self._starts[n], self._state[n])
        if torch.is_grad_enabled() and (t.is_inference() or state.is_inference()):
            t, state = t.clone(), state.clone()
        f = self.problem.driver.f(t, state, y, z)
        return f if self.features.alive is None else f * self.features.alive[n].clone()

    def _step_back(self, n: int, y: Tensor) -> Tensor:
        y = y - self._steps[n]
        with full_precision(y.device):
            return y - self._integral(n + 1, n, y)

    def _integral(self, start: int, end: int, y: Tensor) -> Tensor:
        """(B, V): f integrated from t[start] to t[end], one step apart, given y at the start."""
        n, backwards = min(start, end), end < start
        z, dt = self._z[n], (end - start) * self._spans[n]
        first = self.rate_of_change(n, y, z, backwards)
        return (first + self.rate_of_change(n, y - first * dt, z, not backwards)) * (dt / 2)
