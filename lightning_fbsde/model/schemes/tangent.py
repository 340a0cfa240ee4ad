"""Y_0 under a nonlinear driver: its tangent along the learned solution, and what that leaves out.

The tangent's BSDE is linear, so its value is a plain mean under a change of measure, with an error
of second order in those of Y and Z. For a convex driver it is a lower bound, and for a concave one
an upper bound: see Bender, Schweizer and Zhuo, "A primal-dual algorithm for BSDEs".
"""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.schemes.base import Tangent
from lightning_fbsde.model.schemes.heun import HeunScheme
from lightning_fbsde.problems.time.curves import forward
from lightning_fbsde.tensors import full_precision

_NEWTON_STEPS = 3


class TangentScheme(HeunScheme):
    """The scheme for any driver."""

    restarts = 2

    def price(
        self, dw: Tensor, start: Callable[[], Tensor], scale: Tensor
    ) -> tuple[Tensor, Tangent[Tensor]]:
        with full_precision(dw.device):
            return _linearised(self, dw, start(), scale)


def _linearised(
    scheme: HeunScheme, dw: Tensor, y0: Tensor, scale: Tensor
) -> tuple[Tensor, Tangent[Tensor]]:
    y, grid, flows = scheme.forward(y0), scheme.grid, scheme.features.flows
    zero, miss = torch.zeros_like(y[0]), scheme.features.terminal - y[-1]
    if len(y0) > 1 and _is_coupled(scheme, y):
        return _root(scheme, y0, scale), Tangent(zero, zero, zero, zero, zero + 1, zero, zero + 1)
    tangent, drift, curvature, probe = scheme.with_today(y[0]), zero, zero, zero
    discount, weight, spread, waiting = zero + 1, zero + 1, zero, scheme.features.waiting
    for n, dt in enumerate(grid.spans(y).tolist()):
        z, shock, martingale = scheme.z[n], dw[n, :, None], scheme.martingale[n]
        f, a, b = _gradient(scheme, n, y[n], z)
        later = y[n + 1] if flows is None else y[n + 1] + flows[n]
        growth, tilt = torch.exp(a * dt), torch.exp((b * (shock - b * (dt / 2))).sum(2))
        pull, beyond = (b * z).sum(2), martingale - (z * shock).sum(2)
        source = (f - a * y[n] - pull) * dt * _mean_growth(a * dt)
        slip = growth * (later - martingale + pull * dt) + source - y[n]
        tangent = tangent + discount * weight * (tilt * slip + growth * (tilt - 1) * beyond)

        discount, weight = discount * growth, weight * tilt
        spread = spread + b.square().sum(2) * dt
        z_next = scheme.z[min(n + 1, grid.steps - 1)]
        still = scheme.rate_of_change(n, y[n], z, end=True)
        moved = scheme.rate_of_change(n, later, z_next, end=True)
        bend = moved - still - a * (later - y[n]) - (b * (z_next - z)).sum(2)
        drift = drift + discount * weight * (still - f) * (dt / 2)
        if waiting is not None:
            # The flows earned the process's rate to the end of the step, in place of the driver's.
            earned = forward(scheme.problem.accrual_rate, scheme.t[n : n + 1])
            drift = drift - discount * weight * (a + earned) * waiting[n]
        curvature = curvature + discount * weight * bend * (dt / 2)

        # The miss has no known direction or date, so it is spread evenly.
        dy = miss * ((n + 0.5) / grid.steps) ** 0.5
        dz = (beyond / dt**0.5 + miss / grid.maturity**0.5)[..., None] * F.normalize(shock, dim=2)
        up, down = (scheme.rate_of_change(n, y[n] + s * dy, z + s * dz) for s in (1, -1))
        probe = probe + discount * ((up + down) / 2 - f) * dt
    tangent = tangent + discount * weight * miss
    value = tangent + drift
    return value + curvature, Tangent(value, drift, curvature, probe * weight, weight, spread, zero)


def _mean_growth(x: Tensor) -> Tensor:
    """(e^x - 1) / x."""
    return torch.where(x.abs() > 1e-6, x.expm1() / x, 1)


def _gradient(
    scheme: HeunScheme, n: int, y: Tensor, z: Tensor, mix: float = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """f (B, V) and the gradients of its sum in y and z, with value v weighted by 1 + mix * v."""
    with torch.inference_mode(False), torch.enable_grad():
        y, z = y.clone().requires_grad_(), z.clone().requires_grad_()
        f = scheme.rate_of_change(n, y, z)
        if not f.requires_grad:
            return f, torch.zeros_like(y), torch.zeros_like(z)
        weights = 1 + mix * torch.arange(y.shape[1], device=y.device)
        a, b = torch.autograd.grad((f * weights).sum(), (y, z), materialize_grads=True)
    return f.detach(), a / weights, b / weights[:, None]


def _is_coupled(scheme: HeunScheme, y: Tensor) -> bool:
    """Whether the driver of one value reads another, which makes the gradients depend on `mix`."""
    last = scheme.grid.steps - 1
    for n in {0, last // 2, last}:
        plain, mixed = (_gradient(scheme, n, y[n], scheme.z[n], mix)[1:] for mix in (0, 1))
        if not all(torch.allclose(p, m, 1e-3, 1e-6) for p, m in zip(plain, mixed, strict=True)):
            return True
    return False


def _root(scheme: HeunScheme, y0: Tensor, scale: Tensor) -> Tensor:
    """(B, V) whose mean zeroes the batch's mean mismatch, by Newton's method.

    Each is one path's own Newton step, so their spread gives the root's standard error.
    """

    def mismatch(y0: Tensor) -> Tensor:
        return scheme.forward(y0)[-1] - scheme.features.terminal

    bumps = (1e-2 * (y0.abs() + scale)).clamp(min=1e-12).diag()
    for _ in range(_NEWTON_STEPS):
        gap = mismatch(y0)
        slope = torch.stack([(mismatch(y0 + b) - gap).mean(0) / b.sum() for b in bumps])
        samples = y0 - gap @ torch.linalg.inv(slope)
        y0 = samples.mean(0)
    return samples
