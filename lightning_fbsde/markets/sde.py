"""Any Ito SDE, by Euler-Maruyama."""

import copy
from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fbsde.dates.curves import Points, rate_or_curve
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Past, Process
from lightning_fbsde.markets.risk_factors import RiskFactor
from lightning_fbsde.settings import SettingError, as_list, choice, count, number
from lightning_fbsde.tensors import Constant

# The most weight that an increment has in a shock, for a diffusion that starts its step near zero.
_MOST_GROWTH = 4


class Equation(Process):
    """What the classes that a user states by `f` and `g` share: a start, and a kind of noise."""

    noise_type: str = "diagonal"
    sde_type: str = "ito"
    steps_in_python = True
    _fewest_noises = 1

    def __init__(
        self,
        start: float | list[float],
        noise_size: int | None = None,
        rate: float | Points = 0.0,
        assets: int = 0,
    ) -> None:
        if isinstance(self, nn.Module) and "_parameters" not in vars(self):
            nn.Module.__init__(self)
        name = type(self).__name__
        choice(f"{name}.noise_type", self.noise_type, ("diagonal", "general"))
        choice(f"{name}.sde_type", self.sde_type, ("ito",))
        values = [number("problem.process.start", value) for value in as_list(start) or [start]]
        if self.noise_type == "diagonal":
            noise_size = len(values) if noise_size is None else noise_size
            choice(f"with diagonal noise, {name}'s noise_size", noise_size, (len(values),))
        self.noise_size = count(f"{name}'s noise_size", noise_size, self._fewest_noises)
        self.rate = rate_or_curve("problem.process.rate", rate)
        self.assets = count("problem.process.assets", assets, 0, len(values))
        self.start = Constant(values)

    def require_start(self) -> Tensor:
        """(state,) the start, or an error if the subclass never called our `__init__`."""
        if not isinstance(getattr(self, "start", None), Constant):
            raise SettingError(f"{type(self).__name__}.__init__ must call super().__init__(start)")
        return self.start.values


class SDE(Equation):
    """dX = f(t, X) dt + g(t, X) dW by Euler-Maruyama on the fine grid, in torchsde's convention.

    Prices converge at first order in the fine step; a run measures that bias, and refines.
    Subclass it, define `f` and `g`, and declare `noise_type`. With a `jump_noise`, each step
    ends with its jumps, and `f` must hold any compensation for them.

    Args:
        start: the state at time 0.
        noise_size: how many Brownian motions; needed for general noise.
        rate: the interest rate, or curve, at which the default driver discounts.
        assets: how many leading components are traded prices, for which holdings are reported.
    """

    markovian = True

    @abstractmethod
    def f(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift: scalar t and x (B, state) -> (B, state)."""

    @abstractmethod
    def g(self, t: Tensor, x: Tensor) -> Tensor:
        """The diffusion: (B, state) for diagonal noise, (B, state, noise) for general."""

    def simulate(self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None) -> Tensor:
        return self._from(self.start.like(dw).repeat(len(dw), 1), grid, dw, jumps)

    def with_shocks(
        self, grid: TimeGrid, dw: Tensor, jumps: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        if "simulate" in self.overridden or self.noise_type != "diagonal":
            return super().with_shocks(grid, dw, jumps)
        diffusions = dw.new_empty(grid.fine_steps, len(dw), self.noise_size)
        x = self._from(self.start.like(dw).repeat(len(dw), 1), grid, dw, jumps, diffusions)
        # Each increment counts by g, as a multiple of g at the start of its step.
        g, moves = (
            each.unflatten(0, (grid.steps, -1)) for each in (diffusions, dw.transpose(0, 1))
        )
        weights = g.div_(g[:, :1].clone()).nan_to_num_(1).clamp_(-_MOST_GROWTH, _MOST_GROWTH)
        return x, weights.mul_(moves).sum(1).transpose(0, 1)

    def continued(self, past: Past, dw: Tensor, jumps: Tensor | None = None) -> Tensor:
        return self._from(past.start(dw.shape[1]), past.window, dw.flatten(0, 1), jumps)

    def _from(
        self,
        x: Tensor,
        grid: TimeGrid,
        dw: Tensor,
        jumps: Tensor | None,
        kept: Tensor | None = None,
    ) -> Tensor:
        """kept: (F, B, state) a place for a diagonal g on each fine step."""
        path, spans = [x], np.diff(grid.dates).tolist()
        steps = zip(grid.fine_times(dw), spans, dw.transpose(0, 1).contiguous(), strict=False)
        for k, (t, h, step) in enumerate(steps):
            g = self.g(t, x)
            if kept is not None:
                kept[k] = g
            noise = g * step if self.noise_type == "diagonal" else (g * step[:, None]).sum(2)
            x = (x + noise).add(self.f(t, x), alpha=h)
            if x.shape != path[0].shape:  # Broadcasting on, it would soon fill the memory.
                raise SettingError(f"{type(self).__name__}.f or .g returns a wrong shape")
            x = x if jumps is None else self.after_jump(x, jumps[:, k])
            path.append(x)
        return torch.stack(path).transpose(0, 1).contiguous()

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        return z @ torch.linalg.pinv(self._matrix(t, x)[:, : self.assets]) if self.assets else None

    def z_of(self, t: Tensor, x: Tensor, gradient: Tensor) -> Tensor:
        g = torch.stack([self.g(date, state) for date, state in zip(t, x, strict=True)])
        return gradient * g[:, :, None] if self.noise_type == "diagonal" else gradient @ g

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor:
        steps = zip(grid.fine_times(x), x[:, :-1].unbind(1), strict=False)
        rows = torch.stack([self._matrix(t, state)[:, 0] for t, state in steps], 1)
        return rows.square().sum(2) * grid.fine_spans(x)

    def risk_factor_of(self, name: str, asset: int) -> RiskFactor:
        return _Start(self, asset) if name == "spot" else super().risk_factor_of(name, asset)

    def _matrix(self, t: Tensor, x: Tensor) -> Tensor:
        g = self.g(t, x)
        return g.diag_embed() if self.noise_type == "diagonal" else g


@dataclass(frozen=True)
class _Start(RiskFactor):
    """One component of the start, whatever the subclass calls it."""

    sde: SDE
    asset: int

    @property
    def level(self) -> float:
        return float(self.sde.start.values[self.asset])

    def shifted(self, size: float) -> SDE:
        moved = copy.copy(self.sde)
        moved.start = Constant(self.sde.start.values.clone())
        moved.start.values[self.asset] += size
        return moved
