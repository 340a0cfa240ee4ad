"""No-touch options as hedges: they carry the jump that a barrier puts into the value."""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.component import is_ours
from lightning_fbsde.problems.processes.base import Market
from lightning_fbsde.problems.time.grid import TimeGrid


@dataclass(frozen=True)
class NoTouch:
    """For each of L levels, a claim to 1 at maturity if the first price has not touched it.

    It is valued as if the log price were a Brownian motion: at erf(d / sqrt(2 R)), with d the
    distance to the level and R the variance to come. A fine step gains what such a motion would,
    driven by the step's own dW. So its mean is exactly zero, whatever the market does.

    Attributes:
        levels: each with +1 for a ceiling, or -1 for a floor.
    """

    market: Market
    levels: tuple[tuple[int, float], ...]

    def gains(self, grid: TimeGrid, x: Tensor, dw: Tensor) -> Tensor:
        """x (B, F+1, state) and dw (B, F, noise) -> (N, B, L), for a claim bought on each step."""
        spans, times = grid.fine_spans(dw)[:, None], grid.fine_times(dw)[1:, None]
        variance = self._variances(grid, x).T + 1e-20
        rate, price = variance / spans, x[:, :-1, 0].T.log()
        to_come = _to_come(rate, times, grid.maturity)
        after, before = (2 * to_come + 1e-30).rsqrt(), (2 * (to_come + variance)).rsqrt()
        along = F.normalize(self._risks(times[0] * 0, x[:1, 0])[0] + 1e-9, dim=0)
        move = sum(weight * each.T for weight, each in zip(along, dw.unbind(2), strict=True))
        move, gains = move * rate.sqrt(), []
        for sign, level in self.levels:
            start = _distance(price, sign, level)
            end = start.sub(move, alpha=sign).relu_()
            # The chance that the bridge does not touch; on some CPUs exp2 is the faster.
            clear = 1 - (start * end).div_(variance).mul_(-2 / math.log(2)).clamp_(min=-40).exp2_()
            gain = end.mul_(after).erf_().mul_(clear).sub_(start.mul_(before).erf_())
            gain, clear = (each.unflatten(0, (grid.steps, -1)) for each in (gain, clear))
            total = gain[:, -1]
            for k in reversed(range(grid.substeps - 1)):
                total = torch.addcmul(gain[:, k], clear[:, k], total)
            gains.append(total)
        return torch.stack(gains, 1).mT

    def z(self, grid: TimeGrid, x: Tensor, units: Tensor) -> Tensor:
        """x (N+1, B, state) and the units held (N, B, V, L) -> their Z, (N, B, V, noise)."""
        times = grid.times(x)[:-1, None]
        risks, price = self._risks(times[..., None], x[:-1]), x[:-1, :, 0].log()
        to_come = _to_come(risks.square().sum(2) + 1e-20, times, grid.maturity)
        slope = 0 * units[..., 0]
        for held, (sign, level) in zip(units.unbind(3), self.levels, strict=True):
            distance = _distance(price, sign, level)
            density = (distance.square() / (-2 * to_come)).exp() * (math.pi / 2 * to_come).rsqrt()
            slope = slope - sign * held * (density * distance.sign())[..., None]
        return slope[..., None] * risks[:, :, None]

    def _variances(self, grid: TimeGrid, x: Tensor) -> Tensor:
        """(B, F) of the first log price, as known at the start of each fine step."""
        if is_ours(type(self.market).step_variance):
            return self.market.step_variance(grid, x) + torch.zeros_like(x[:, 1:, 0])
        # A user's may well read both ends of the step.
        risks = self._risks(grid.fine_times(x)[:-1, None], x[:, :-1])
        return risks.square().sum(2) * grid.fine_spans(x)

    def _risks(self, t: Tensor, x: Tensor) -> Tensor:
        """(..., state) -> (..., noise) the Z of the first log price."""
        units = F.pad(1 / x[..., :1].clamp(min=1e-30), (0, self.market.assets - 1))
        return self.market.exposure_at(t, x, units)


def _distance(log_price: Tensor, sign: int, level: float) -> Tensor:
    return (log_price - math.log(max(level, 1e-30))).mul_(-sign).clamp_(0, 1e3)


def _to_come(rate: Tensor, times: Tensor, maturity: float) -> Tensor:
    """The variance from `times` (n, 1) on, if its `rate` (n, B) goes back to that of today."""
    left = (maturity - times).relu()
    return torch.lerp(rate, rate[:1], (left / maturity).sqrt()) * left
