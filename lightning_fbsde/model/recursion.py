"""Time stepping for Y."""

from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.calendar import SAME_TIME, dated_in
from lightning_fbsde.problems.curves import total
from lightning_fbsde.sampling.batch import History
from lightning_fbsde.tensors import full_precision


@dataclass
class Recursion:
    """Y_{n+1} = Y_n - f dt + M_n - flows for one batch, with its hedge.

    Discounting is integrated exactly, with no loop. Any other driver takes a Heun step.

    Attributes:
        z: (N, B, V, noise).
        martingale: (N, B, V) the increments M_n.
    """

    history: History
    z: Tensor
    martingale: Tensor

    def __post_init__(self) -> None:
        self.problem, self.grid = self.history.problem, self.history.grid
        self.t = self.grid.times(self.martingale)
        rate = self.problem.discount_rate
        self.linear = rate is not None
        flows = self.history.flows
        if rate is not None:
            dates = self.grid.step_dates[:, None, None]
            self.discount = self.grid.constant(
                (rate, "discount"), lambda: np.exp(-total(rate, dates)), self.t
            )
            # (N, B, V): the martingale less the flows, in money at time 0; and its running sum.
            self._change = self.discount[:-1] * self.martingale
            if flows is not None:
                self._change = self._change - self.discount[1:] * flows
            self.hedged = F.pad(self._change.cumsum(0), (0, 0, 0, 0, 1, 0))
        else:
            state = self.history.driver_state
            # Unbinding once is far cheaper to differentiate than indexing at every step.
            self._state = (self.history.x if state is None else state).unbind()
            self._z = self.z.unbind()
            self._steps = (self.martingale if flows is None else self.martingale - flows).unbind()
            self._spans = np.diff(self.grid.step_dates).tolist()
            # A curve's forward jumps at its knots, so a step must end just short of them.
            curved = any(
                next(dated_in(p), None) for p in (self.problem.process, self.problem.driver)
            )
            self._ends = self.t[1:] * (1 - 2 * SAME_TIME * curved)

    def forward(self, y0: Tensor) -> Tensor:
        """Y_0 (V,) -> Y (N+1, B, V)."""
        if self.linear:
            return (y0 + self.hedged) / self.discount
        y = [y0.expand_as(self.history.terminal)]
        for n in range(self.grid.steps):
            y.append(y[-1] - self._integral(n, n + 1, y[-1]) + self._steps[n])
        return torch.stack(y)

    def backward(self, stop: Tensor | None = None) -> Tensor:
        """(N+1, B, V): Y from the payoff back, path by path, exercising where `stop` says.

        stop: (N+1, B, V), or None to hold to maturity.
        """
        terminal, exercise = self.history.terminal, self.history.exercise
        if self.linear:
            if stop is None:
                final = self.discount[-1] * terminal - self.hedged[-1]
            else:
                last = self.grid.steps
                dates = torch.arange(last + 1, device=stop.device)[:, None, None]
                when = torch.where(stop, dates, last).flip(0).cummin(0).values.flip(0)
                final = self._hedged_cash().gather(0, when)
            return (final + self.hedged) / self.discount
        y = [terminal]
        for n in reversed(range(self.grid.steps)):
            held = self._step_back(n, y[-1])
            y.append(held if stop is None or exercise is None else exercise[n].where(stop[n], held))
        return torch.stack(y[::-1])

    def max_projection(self, allowed: Tensor) -> Tensor:
        """(N+1, B, V): Y, raised to the exercise value wherever `allowed` (N+1, B, V).

        For an issuer, it is lowered.
        """
        sign = self.problem.exercise_sign
        if self.linear:
            cash = (sign * self._hedged_cash()).where(allowed, -torch.inf)
            return (sign * cash.flip(0).cummax(0).values.flip(0) + self.hedged) / self.discount
        y, exercise = [self.history.terminal], self.history.exercise
        assert exercise is not None
        for n in reversed(range(self.grid.steps)):
            held = self._step_back(n, y[-1])
            y.append(exercise[n].where(allowed[n] & (sign * (exercise[n] - held) > 0), held))
        return torch.stack(y[::-1])

    def held(self, y: Tensor) -> Tensor:
        """Y (N+1, B, V) -> (N, B, V): what not exercising at each step went on to be worth."""
        if self.linear:
            return (y[1:] * self.discount[1:] - self._change) / self.discount[:-1]
        return torch.stack([self._step_back(n, y[n + 1]) for n in range(self.grid.steps)])

    def _hedged_cash(self) -> Tensor:
        """(N+1, B, V): the discounted cash from stopping at each date, less the martingale."""
        assert self.history.exercise is not None
        cash = torch.cat([self.history.exercise[:-1], self.history.terminal[None]])
        return self.discount * cash - self.hedged

    def _step_back(self, n: int, y: Tensor) -> Tensor:
        y = y - self._steps[n]
        return y - self._integral(n + 1, n, y)

    def _integral(self, start: int, end: int, y: Tensor) -> Tensor:
        """(B, V): f integrated from t[start] to t[end], one step apart, given y at the start."""
        n = min(start, end)
        f, z, dt = self.problem.driver.f, self._z[n], (end - start) * self._spans[n]
        t = {n: self.t[n], n + 1: self._ends[n]}
        with full_precision(y.device):
            first = f(t[start], self._state[start], y, z)
            second = f(t[end], self._state[end], y - first * dt, z)
        integral = (first + second) * (dt / 2)
        return integral if self.history.alive is None else integral * self.history.alive[n]
