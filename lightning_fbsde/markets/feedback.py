"""A forward process that reads the solution: a control, or Y and Z themselves."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Process, driven
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.sde import Equation
from lightning_fbsde.settings import SettingError


class Motion(NamedTuple):
    """How D coordinates move over one step: by drift * h + diffusion dW, which is Gaussian.

    They are the Brownian motions of any signal, and then our own state, on its `bridge_scale`.

    Attributes:
        drift: (..., D).
        diffusion: (..., D) for diagonal noise, and else (..., D, noise).
        correlation: that of diagonal noise, if it has any.
    """

    drift: Tensor
    diffusion: Tensor
    correlation: Correlation | None = None

    @staticmethod
    def stacked(motions: "list[Motion]") -> "Motion":
        drifts, diffusions, correlations = zip(*motions, strict=True)
        return Motion(torch.stack(drifts), torch.stack(diffusions), correlations[0])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Motion":
        return Motion(function(self.drift), function(self.diffusion), self.correlation)

    @property
    def variance(self) -> Tensor:
        """(..., D) a year."""
        return self.diffusion.square() if self._diagonal else self.diffusion.square().sum(-1)

    def shock(self, dw: Tensor) -> Tensor:
        """(..., noise) -> (..., D)."""
        if self._diagonal:
            return self.diffusion * self._mixed(dw)
        return (self.diffusion * dw[..., None, :]).sum(-1)

    def exposure(self, slopes: Tensor) -> Tensor:
        """(..., K, D) -> (..., K, noise): the Z of each of K functions with these slopes."""
        if self._diagonal:
            return self._mixed(slopes * self.diffusion[..., None, :])
        return slopes @ self.diffusion

    @property
    def _diagonal(self) -> bool:
        return self.diffusion.ndim == self.drift.ndim

    def _mixed(self, w: Tensor) -> Tensor:
        return w if self.correlation is None else self.correlation.mixed(w)


class FeedbackProcess(Equation):
    """X moves by a `motion` that depends on a feedback u, which a solver must learn.

    Attributes:
        signal: a process that u does not move. Its state and its noise come first.
        steps: if the problem is its own scheme on that many equal steps.
        exact_steps: whether a step has the right law while u stands still.
    """

    signal: Process | None = None
    steps: int | None = None
    _variances: Tensor | None = None

    @abstractmethod
    def motion(self, t: Tensor, x: Tensor, u: Tensor) -> Motion:
        """Scalar t, the whole state x (B, state) and u (B, size)."""

    @abstractmethod
    def trial_feedback(self, t: Tensor, x: Tensor, swing: Tensor) -> Tensor:
        """(B, size) for the paths on which a problem is tried. swing: (B, 1) between -1 and 1."""

    @property
    def own_size(self) -> int:
        """How many components of the state u moves."""
        return len(self.start.values)

    def signal_path(self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None) -> Tensor:
        """Increments (B, F, noise) -> (B, F+1, the signal's state), which is empty with none."""
        if (signal := self.signal) is None:
            return dw.new_empty(len(dw), grid.fine_steps + 1, 0)
        own = dw[..., : signal.noise_size].contiguous()
        return driven(signal.simulate, grid, own, jumps).to(dw.dtype)

    def moved(self, x: Tensor, move: Tensor, signal: Tensor) -> Tensor:
        """x (B, state) after the coordinates' move (B, D), with the signal's next state."""
        size = self.own_size
        if self.signal is None:
            return self.bridge_scale.moved(x, move)
        return torch.cat([signal, x[:, -size:] + move[:, -size:]], 1)

    def first_state(self, signal: Tensor) -> Tensor:
        """(B, state), given the signal's."""
        return torch.cat([signal, self.start.like(signal).expand(len(signal), -1)], 1)

    def simulate(self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None) -> Tensor:
        return self.trial_paths(grid, dw, jumps, self.motion)

    def trial_paths(
        self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None, motion: Callable[..., Motion]
    ) -> Tensor:
        """Under the trial feedback, which follows the noise so that every component moves. A wrong
        feedback may make a sound problem explode, so no step goes very far."""
        signal = self.signal_path(grid, dw, jumps).transpose(0, 1)
        path, w = [self.first_state(signal[0])], torch.zeros_like(dw[:, 0, :1])
        spans, most = np.diff(grid.dates).tolist(), 1 + float(self.start.values.abs().max())
        for k, (t, h) in enumerate(zip(grid.fine_times(dw), spans, strict=False)):
            x = path[-1]
            step = motion(t, x, self.trial_feedback(t, x, (w / grid.maturity**0.5).tanh()))
            move = (step.shock(dw[:, k]) + h * step.drift).clamp(-most, most)
            path.append(self.moved(x, move, signal[k + 1]))
            w = w + dw[:, k, :1]
        return torch.stack(path, 1)

    def holdings_of(self, x: Tensor, slope: Tensor) -> Tensor | None:
        """x (..., state) and the value's slope (..., V, D) -> (..., V, assets), if it has any."""
        if not self.assets or self.signal is not None:
            return None
        per_unit = slope / x[..., None, :] if self.bridge_scale.positive else slope
        return per_unit[..., : self.assets]

    # Between dates

    def along(self, variances: Tensor) -> Self:
        """A copy for the payoff of paths whose coordinates had these variances (B, F, D)."""
        twin = copy.copy(self)
        twin._variances = variances
        return twin

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Any:
        if self.signal is not None:
            return self.signal.step_variance(grid, x[..., : -self.own_size])
        return self.price_variances(grid, x)[..., 0]

    def price_variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        if self.signal is not None:
            raise SettingError(
                "problem.process.signal: only the signal's first price can be watched between "
                "dates. Watch the other levels on dates"
            )
        if self._variances is None:  # On trial paths, whose feedback is not kept.
            return self.coordinates(x).diff(dim=1).square()[..., : self.price_count]
        return self._variances[..., : self.price_count]
