"""Any Ito SDE, by Euler-Maruyama."""

import copy
from abc import abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from lightning_fbsde.problems.processes.base import Past, Process
from lightning_fbsde.problems.processes.risk_factors import RiskFactor
from lightning_fbsde.problems.time.curves import Points, rate_or_curve
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.settings import SettingError, as_list, choice, count, number
from lightning_fbsde.tensors import Constant


class SDE(Process):
    """dX = f(t, X) dt + g(t, X) dW by Euler-Maruyama on the fine grid, in torchsde's convention.

    Prices converge at first order in the fine step; a run measures that bias, and refines.
    Subclass it, define `f` and `g`, and declare `noise_type`.

    Args:
        start: the state at time 0.
        noise_size: how many Brownian motions; needed for general noise.
        rate: the interest rate, or curve, at which the default driver discounts.
        assets: how many leading components are traded prices, for which holdings are reported.
    """

    noise_type: str = "diagonal"
    sde_type: str = "ito"
    steps_in_python = True
    markovian = True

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
        self.noise_size = count(f"{name}'s noise_size", noise_size)
        self.rate = rate_or_curve("problem.process.rate", rate)
        self.assets = count("problem.process.assets", assets, 0, len(values))
        self.start = Constant(values)

    @abstractmethod
    def f(self, t: Tensor, x: Tensor) -> Tensor:
        """The drift: scalar t and x (B, state) -> (B, state)."""

    @abstractmethod
    def g(self, t: Tensor, x: Tensor) -> Tensor:
        """The diffusion: (B, state) for diagonal noise, (B, state, noise) for general."""

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        return self._from(self.start.like(dw).repeat(len(dw), 1), grid, dw)

    def continued(self, past: Past, dw: Tensor) -> Tensor:
        return self._from(past.start(dw.shape[1]), past.window, dw.flatten(0, 1))

    def _from(self, x: Tensor, grid: TimeGrid, dw: Tensor) -> Tensor:
        path = [x]
        for t, h, step in zip(
            grid.fine_times(dw), grid.fine_spans(dw), dw.transpose(0, 1).contiguous(), strict=False
        ):
            g = self.g(t, x)
            noise = g * step if self.noise_type == "diagonal" else (g * step[:, None]).sum(2)
            x = x + self.f(t, x) * h + noise
            path.append(x)
        return torch.stack(path).transpose(0, 1).contiguous()

    def holdings(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor | None:
        return z @ torch.linalg.pinv(self._matrix(t, x)[:, : self.assets]) if self.assets else None

    def step_variance(self, grid: TimeGrid, x: Tensor) -> Tensor:
        steps = zip(grid.fine_times(x), x[:, :-1].unbind(1), strict=False)
        rows = torch.stack([self._matrix(t, state)[:, 0] for t, state in steps], 1)
        return rows.square().sum(2) * grid.fine_spans(x)

    def risk_factor_of(self, name: str, asset: int) -> RiskFactor:
        return _Start(self, asset) if name == "spot" else super().risk_factor_of(name, asset)

    def _matrix(self, t: Tensor, x: Tensor) -> Tensor:
        g = self.g(t, x)
        return g.diag_embed() if self.noise_type == "diagonal" else g

    def require_start(self) -> Tensor:
        """(state,) the start, or an error if the subclass never called `SDE.__init__`."""
        if not isinstance(getattr(self, "start", None), Constant):
            raise SettingError(f"{type(self).__name__}.__init__ must call super().__init__(start)")
        return self.start.values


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
