"""Y_0 under a nonlinear driver: its tangent along the learned solution, and what that leaves out.

The tangent's BSDE is linear, so its value is a plain mean under a change of measure, with an error
of second order in those of Y and Z. For a convex driver it is a lower bound, and for a concave one
an upper bound: see Bender, Schweizer and Zhuo, "A primal-dual algorithm for BSDEs".
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.recursion import Recursion

_NEWTON_STEPS = 3


def linearised(recursion: Recursion, dw: Tensor, y0: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """Each (B, V), given dw (N, B, noise), the start y0 (V,) of Y, and the payoff's spread (V,).

    y0: the sum of the next three.
    tangent: the value of the linear BSDE, with its coefficients held over each step.
    drift: what the driver's own change over each step adds.
    curvature: what the moves of Y and Z over each step add, beyond the tangent.
    probe: what errors in Y and Z of the size of the hedge's miss would add.
    weight: the change of measure.
    coupled: one where the values depend on each other, and nothing but y0 is known.
    """
    y, grid, flows = recursion.forward(y0), recursion.grid, recursion.history.flows
    zero, miss = torch.zeros_like(y[0]), recursion.history.terminal - y[-1]
    parts = dict.fromkeys(("tangent", "drift", "curvature", "probe", "coupled"), zero)
    if len(y0) > 1 and _is_coupled(recursion, y):
        return {**parts, "y0": _root(recursion, y0, scale), "weight": zero + 1, "coupled": zero + 1}

    tangent, drift, curvature, probe = y[0], zero, zero, zero
    discount, weight = zero + 1, zero + 1
    for n, dt in enumerate(grid.spans(y).tolist()):
        z, shock, martingale = recursion.z[n], dw[n, :, None], recursion.martingale[n]
        f, a, b = _gradient(recursion, n, y[n], z)
        later = y[n + 1] if flows is None else y[n + 1] + flows[n]
        growth, tilt = torch.exp(a * dt), torch.exp((b * (shock - b * (dt / 2))).sum(2))
        pull, beyond = (b * z).sum(2), martingale - (z * shock).sum(2)
        source = (f - a * y[n] - pull) * dt * _mean_growth(a * dt)
        slip = growth * (later - martingale + pull * dt) + source - y[n]
        tangent = tangent + discount * weight * (tilt * slip + growth * (tilt - 1) * beyond)

        discount, weight = discount * growth, weight * tilt
        z_next = recursion.z[min(n + 1, grid.steps - 1)]
        still = recursion.rate_of_change(n, y[n], z, end=True)
        moved = recursion.rate_of_change(n, later, z_next, end=True)
        bend = moved - still - a * (later - y[n]) - (b * (z_next - z)).sum(2)
        drift = drift + discount * weight * (still - f) * (dt / 2)
        curvature = curvature + discount * weight * bend * (dt / 2)

        # The miss has no known direction or date, so it is spread evenly.
        dy = miss * ((n + 0.5) / grid.steps) ** 0.5
        dz = (beyond / dt**0.5 + miss / grid.maturity**0.5)[..., None] * F.normalize(shock, dim=2)
        up, down = (recursion.rate_of_change(n, y[n] + s * dy, z + s * dz) for s in (1, -1))
        probe = probe + discount * ((up + down) / 2 - f) * dt
    tangent = tangent + discount * weight * miss
    return {
        **parts,
        "y0": tangent + drift + curvature,
        "tangent": tangent + drift,
        "drift": drift,
        "curvature": curvature,
        "probe": probe * weight,
        "weight": weight,
    }


def driver_bias(measured: dict[str, Moments], steps: int) -> Tensor:
    """(V,) the size of the error that is left, from the means of `linearised`'s parts.

    `curvature` and `probe` measure the same thing in two ways. Half of the first is in doubt, and
    all of what only the second sees, with a margin. The trapezoid rule leaves of `drift` a part
    that shrinks with the step.
    """
    mean = {name: moments.mean for name, moments in measured.items()}
    seen = mean["curvature"].abs()
    return (
        seen / 2
        + 1.5 * (mean["probe"].abs() - seen).relu()
        + mean["drift"].abs() * min(3 / steps, 1)
    )


def _mean_growth(x: Tensor) -> Tensor:
    """(e^x - 1) / x."""
    return torch.where(x.abs() > 1e-6, x.expm1() / x, 1)


def _gradient(
    recursion: Recursion, n: int, y: Tensor, z: Tensor, mix: float = 0
) -> tuple[Tensor, Tensor, Tensor]:
    """f (B, V) and the gradients of its sum in y and z, with value v weighted by 1 + mix * v."""
    with torch.inference_mode(False), torch.enable_grad():
        y, z = y.clone().requires_grad_(), z.clone().requires_grad_()
        f = recursion.rate_of_change(n, y, z)
        if not f.requires_grad:
            return f, torch.zeros_like(y), torch.zeros_like(z)
        weights = 1 + mix * torch.arange(y.shape[1], device=y.device)
        a, b = torch.autograd.grad((f * weights).sum(), (y, z), materialize_grads=True)
    return f.detach(), a / weights, b / weights[:, None]


def _is_coupled(recursion: Recursion, y: Tensor) -> bool:
    """Whether the driver of one value reads another, which makes the gradients depend on `mix`."""
    last = recursion.grid.steps - 1
    for n in {0, last // 2, last}:
        plain, mixed = (_gradient(recursion, n, y[n], recursion.z[n], mix)[1:] for mix in (0, 1))
        if not all(torch.allclose(p, m, 1e-3, 1e-6) for p, m in zip(plain, mixed, strict=True)):
            return True
    return False


def _root(recursion: Recursion, y0: Tensor, scale: Tensor) -> Tensor:
    """(B, V) whose mean zeroes the batch's mean mismatch, by Newton's method.

    Each is one path's own Newton step, so their spread gives the root's standard error.
    """

    def mismatch(y0: Tensor) -> Tensor:
        return recursion.forward(y0)[-1] - recursion.history.terminal

    bumps = (1e-2 * (y0.abs() + scale)).clamp(min=1e-12).diag()
    for _ in range(_NEWTON_STEPS):
        gap = mismatch(y0)
        slope = torch.stack([(mismatch(y0 + b) - gap).mean(0) / b.sum() for b in bumps])
        samples = y0 - gap @ torch.linalg.inv(slope)
        y0 = samples.mean(0)
    return samples
