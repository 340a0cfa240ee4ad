"""A batch of paths, and the running quantities that contracts are written in."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.processes.base import Process


@dataclass
class Paths:
    """B paths on the fine grid. The methods return values at the N+1 step dates.

    Attributes:
        x: (B, F+1, state) the process.
        uniform: (B, F) draws that fix the extremes between grid points; None if only the grid
            is known.
        opening: (B,) the first price just after time 0, if it jumps there.
    """

    process: Process
    grid: TimeGrid
    x: Tensor
    uniform: Tensor | None = None
    opening: Tensor | None = None
    _known: dict[Hashable, Tensor] = field(default_factory=dict, init=False, repr=False)

    @property
    def t(self) -> Tensor:
        """(N+1,) the step dates."""
        return self.grid.times(self.x)

    @property
    def prices(self) -> Tensor:
        """(B, F+1, assets) the traded part of the state; all of it if nothing is traded."""
        return self.x[..., : self.process.price_count]

    def at_steps(self, series: Tensor) -> Tensor:
        """(B, F+1, ...) -> (B, N+1, ...)."""
        return series[:, :: self.grid.substeps]

    def integral(self, series: Tensor) -> Tensor:
        """(B, F+1) -> (B, N+1): the time integral from 0.

        Over a step, the trapezoid rule on M substeps finds only 1 - 1/M^2 of the variance of a
        diffusion's area about its chord. That area is scaled up to have all of it, which removes
        the leading bias from prices. One substep leaves no area to scale.
        """
        m, ends = self.grid.substeps, self.at_steps(series)
        chord = (ends[:, :-1] + ends[:, 1:]) / 2
        inside = self._by_step(series[:, :-1])[..., 1:]
        area = (inside.sum(2) - (m - 1) * chord) / math.sqrt(max(m**2 - 1, 1))
        return F.pad((chord + area).cumsum(1), (1, 0)) * self.grid.dt

    def average(self, series: Tensor) -> Tensor:
        """(B, F+1) -> (B, N+1): the time average from 0."""
        start = series[:, :1]
        # Integrating the change keeps a constant series exact in float32.
        return start + F.pad(self.integral(series - start)[:, 1:] / self.t[1:], (1, 0))

    def running_minimum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's minimum so far. `continuous` needs `Payoff.continuous`."""
        return self.once(("minimum", continuous), lambda: self._running_extreme(-1, continuous))

    def running_maximum(self, continuous: bool = False) -> Tensor:
        """(B, N+1) the first price's maximum so far. `continuous` needs `Payoff.continuous`."""
        return self.once(("maximum", continuous), lambda: self._running_extreme(+1, continuous))

    def once(self, key: Hashable, compute: Callable[[], Tensor]) -> Tensor:
        """Share a pass over the fine grid between a payoff's `exercise` and its `state`."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _by_step(self, series: Tensor) -> Tensor:
        return series.unflatten(1, (self.grid.steps, self.grid.substeps))

    def _running_extreme(self, sign: int, continuous: bool) -> Tensor:
        price = self.x[..., 0]
        left, right = price[:, :-1], price[:, 1:]
        if continuous and self.uniform is not None:
            if self.opening is not None:
                left = torch.cat([self.opening[:, None], left[:, 1:]], 1)
            # Opposite draws: a step with a deep minimum seldom has a high maximum.
            tail = 1 - self.uniform if sign < 0 else self.uniform.clamp(min=1e-12)
            spread = -2 * self.process.step_variance(self.grid, self.x) * tail.log()
            right = self.process.bridge_extreme(left, right, spread, sign)
        by_step = self._by_step(right)
        reached = torch.cat([price[:, :1], by_step.amax(2) if sign > 0 else by_step.amin(2)], 1)
        return (reached.cummax(1) if sign > 0 else reached.cummin(1)).values
