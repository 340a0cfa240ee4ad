"""An SDE whose coefficients read a control."""

import math
from abc import abstractmethod
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.dates.curves import Points
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.feedback import FeedbackProcess, Motion
from lightning_fbsde.markets.smile.calibration import Calibration
from lightning_fbsde.settings import SettingError, as_list, count, flag, number
from lightning_fbsde.tensors import Constant

# A bound on the controls: one for all, or one for each. Null is none.
Limit = float | list[float | None] | None
# How far the control moves on trial paths. It is small, since its unit is not known yet.
_SWING = 0.1


class ControlledProcess(FeedbackProcess):
    """A process whose feedback is a control a, which is chosen for the best mean.

    Attributes:
        low, high: (controls,) the bounds of a, which may be infinite.
        sign: +1 if the best mean is the highest, and -1 if it is the lowest.
        convex: whether, on each path of the noise, all that is paid is a convex function of the
            controls; or a concave one, if it is maximised. With `steps`, a dual then proves the
            other bound. The claim is checked on the dual's paths.
    """

    controls: int
    low: Constant
    high: Constant
    sign: int
    convex: bool = False
    control_name = "control"

    def flow(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """(B,) what is paid a year, for as long as the contract lasts."""
        return torch.zeros_like(x[:, 0])

    def admissible(self, a: Tensor) -> Tensor:
        """(..., controls) moved within the bounds."""
        return a.clamp(self.low.like(a), self.high.like(a))

    def trial_feedback(self, t: Tensor, x: Tensor, swing: Tensor) -> Tensor:
        rest = self.admissible(x.new_zeros(len(x), self.controls))
        return self.admissible(rest + _SWING * swing)

    def _bound(self, low: Limit, high: Limit) -> None:
        lows = _limits("problem.process.low", low, self.controls, -math.inf)
        highs = _limits("problem.process.high", high, self.controls, math.inf)
        for below, above in zip(lows, highs, strict=True):
            if below > above:
                raise SettingError(
                    f"problem.process.low must be at most problem.process.high, got {below:g} "
                    f"and {above:g}"
                )
        self.low, self.high = Constant(lows), Constant(highs)


class ControlledSDE(ControlledProcess):
    """dX = f(t, X, a) dt + g(t, X, a) dW. Y is the best mean of the flows and the payoff.

    Subclass it, define `f`, `g` and any `flow`, and declare `noise_type`, as for `SDE`.

    Args:
        start: our own state at time 0.
        controls: the size of a.
        low: the least value of a: a number, or one for each control. Null is no bound.
        high: the greatest.
        minimise: whether the best mean is the lowest.
        steps: if given, the problem is its own Euler scheme on that many equal steps.
        signal: a process that the control does not move. x is then its state followed by our
            own, and `f` and `g` give our own part.
        noise_size: how many Brownian motions of our own; needed for general noise.
        rate: the interest rate, or curve, at which the flows and the payoff are discounted.
        assets: how many leading components of x a payoff reads as prices; 0 for all.
    """

    def __init__(
        self,
        start: float | list[float],
        controls: int,
        low: Limit = None,
        high: Limit = None,
        minimise: bool = False,
        steps: int | None = None,
        signal: Process | None = None,
        noise_size: int | None = None,
        rate: float | Points = 0.0,
        assets: int = 0,
    ) -> None:
        if not isinstance(signal, Process | None) or isinstance(signal, FeedbackProcess):
            raise SettingError(
                f"problem.process.signal must be a Process with no feedback, got {signal!r:.60}"
            )
        self._fewest_noises = int(signal is None)
        super().__init__(start, noise_size, rate, assets if signal is None else 0)
        self.controls = count("problem.process.controls", controls)
        self._bound(low, high)
        self.sign = -1 if flag("problem.process.minimise", minimise) else 1
        self.steps = None if steps is None else count("problem.process.steps", steps)
        self.signal, self.markovian = signal, signal is None or signal.markovian
        if signal is not None:
            self.assets = count("problem.process.assets", assets, 0)
            self.noise_size += signal.noise_size
            self.jump_noise, self.bridge_scale = signal.jump_noise, signal.bridge_scale

    @abstractmethod
    def f(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The drift: scalar t, x (B, state) and a (B, controls) -> (B, own state)."""

    @abstractmethod
    def g(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        """The diffusion: (B, own state) for diagonal noise, and (B, own state, noise) for general.
        That last axis may hold the signal's Brownian motions too, in front of our own."""

    def motion(self, t: Tensor, x: Tensor, u: Tensor) -> Motion:
        drift, diffusion = self.f(t, x, u), self.g(t, x, u)
        if self.signal is None:
            return Motion(drift, diffusion)
        shared = self.signal.noise_size
        if self.noise_type == "diagonal":
            return Motion(F.pad(drift, (shared, 0)), F.pad(diffusion, (shared, 0), value=1))
        own = F.pad(diffusion, (self.noise_size - diffusion.shape[2], 0))
        identity = torch.eye(shared, self.noise_size).to(x).expand(len(x), -1, -1)
        return Motion(F.pad(drift, (shared, 0)), torch.cat([identity, own], 1))

    # What a signal knows of its own part

    def coordinates(self, x: Tensor) -> Tensor:
        if self.signal is None:
            return x
        signal, own = x.tensor_split([-self.own_size], -1)
        return torch.cat([self.signal.coordinates(signal.contiguous()), own], -1)

    @property
    def jump_times(self) -> tuple[float, ...]:
        return () if self.signal is None else self.signal.jump_times

    def calibrations(self) -> list[Calibration]:
        return [] if self.signal is None else self.signal.calibrations()

    def after_jump(self, x: Tensor, size: Tensor) -> Tensor:
        assert self.signal is not None
        signal, own = x.tensor_split([-self.own_size], -1)
        return torch.cat([self.signal.after_jump(signal, size), own], -1)

    def crossing_variance(self, grid: TimeGrid, x: Tensor, distance: Tensor) -> Tensor | float:
        if self.signal is None:
            return self.step_variance(grid, x)
        return self.signal.crossing_variance(grid, x[..., : -self.own_size], distance)

    def bridges_as_brownian(self) -> bool:
        return self.signal is None or self.signal.bridges_as_brownian()

    def bridge_extreme(self, left: Tensor, right: Tensor, spread: Tensor, sign: int) -> Tensor:
        extreme = super().bridge_extreme if self.signal is None else self.signal.bridge_extreme
        return extreme(left, right, spread, sign)


def _limits(name: str, given: Any, controls: int, none: float) -> list[float]:
    items = as_list(given)
    if items is not None and len(items) != controls:
        raise SettingError(f"{name} has {len(items)} entries for {controls} control(s)")
    each = [given] * controls if items is None else items
    return [none if item is None or item == none else number(name, item) for item in each]
