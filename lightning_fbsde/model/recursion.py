"""Time stepping for Y."""

from dataclasses import dataclass
from functools import cached_property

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
            # (N, B, V): the martingale less the flows, in money at time 0.
            self._change = self.discount[:-1] * self.martingale
            if flows is not None:
                self._change = self._change - self.discount[1:] * flows
        else:
            state = self.history.driver_state
            # Unbinding once is far cheaper to differentiate than indexing at every step.
            self._state = (self.history.x if state is None else state).contiguous().unbind()
            self._z = self.z.contiguous().unbind()
            self._steps = (self.martingale if flows is None else self.martingale - flows).unbind()
            self._spans = np.diff(self.grid.step_dates).tolist()
            # A curve's forward jumps at its knots, so a step must end just short of them.
            curved = any(
                next(dated_in(p), None) for p in (self.problem.process, self.problem.driver)
            )
            self._starts = self.t.unbind()
            self._ends = (self.t[1:] * (1 - 2 * SAME_TIME * curved)).unbind()

    @cached_property
    def hedged(self) -> Tensor:
        """(N+1, B, V): the martingale less the flows so far, in money at time 0."""
        return F.pad(self._change.cumsum(0), (0, 0, 0, 0, 1, 0))

    def forward(self, y0: Tensor) -> Tensor:
        """Y_0 (V,) -> Y (N+1, B, V)."""
        if self.linear:
            return (y0 + self.hedged) / self.discount
        y = [y0.expand_as(self.history.terminal)]
        with full_precision(y0.device):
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
                final = self.held_to_maturity()
            else:
                last = self.grid.steps
                dates = torch.arange(last + 1, device=stop.device)[:, None, None]
                when = torch.where(stop, dates, last).flip(0).cummin(0).values.flip(0)
                final = self._hedged_cash.gather(0, when)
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
            cash = (sign * self._hedged_cash).where(allowed, -torch.inf)
            return (sign * cash.flip(0).cummax(0).values.flip(0) + self.hedged) / self.discount
        y, exercise = [self.history.terminal], self.history.exercise
        assert exercise is not None
        for n in reversed(range(self.grid.steps)):
            held = self._step_back(n, y[-1])
            y.append(exercise[n].where(allowed[n] & (sign * (exercise[n] - held) > 0), held))
        return torch.stack(y[::-1])

    def held_to_maturity(self) -> Tensor:
        """(B, V) Y_0 with no early exercise, under plain discounting."""
        return self.discount[-1] * self.history.terminal - self._change.sum(0)

    def stopped_value(self, stop: Tensor) -> Tensor:
        """`backward(stop)[0]`, with no need for the later dates."""
        if not self.linear:
            return self.backward(stop)[0]
        return self._hedged_cash.gather(0, stop.max(0, keepdim=True).indices)[0]

    def projected_value(self, allowed: Tensor) -> Tensor:
        """`max_projection(allowed)[0]`, likewise."""
        if not self.linear:
            return self.max_projection(allowed)[0]
        sign = self.problem.exercise_sign
        return sign * (sign * self._hedged_cash).where(allowed, -torch.inf).amax(0)

    def rate_of_change(self, n: int, y: Tensor, z: Tensor, end: bool = False) -> Tensor:
        """(B, V): the driver at the start of step n, or at its end; zero once the contract ends."""
        t, state = (self._ends[n], self._state[n + 1]) if end else (self._starts[n], self._state[n])
        if torch.is_grad_enabled() and (t.is_inference() or state.is_inference()):
            t, state = t.clone(), state.clone()
        f = self.problem.driver.f(t, state, y, z)
        return f if self.history.alive is None else f * self.history.alive[n].clone()

    def held(self, y: Tensor) -> Tensor:
        """Y (N+1, B, V) -> (N, B, V): what not exercising at each step went on to be worth."""
        if self.linear:
            return (y[1:] * self.discount[1:] - self._change) / self.discount[:-1]
        return torch.stack([self._step_back(n, y[n + 1]) for n in range(self.grid.steps)])

    @cached_property
    def _hedged_cash(self) -> Tensor:
        """(N+1, B, V): the discounted cash from stopping at each date, less the martingale."""
        assert self.history.exercise is not None
        cash = torch.cat([self.history.exercise[:-1], self.history.terminal[None]])
        return self.discount * cash - self.hedged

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
