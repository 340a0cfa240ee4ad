"""Learning a sampling drift that cancels a strong driver's change of measure."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lightning_fbsde.model.recursion import so_far
from lightning_fbsde.model.schemes.tangent import TangentScheme
from lightning_fbsde.sampling.drift import KNOTS, DriftCoefficients, Form, Ridge, SamplingDrift
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import reciprocal_or_zero

# Weights whose log has a variance of v cost a factor of exp(v) in paths. This much is left alone,
# or less once a ridge can follow the driver closely.
_HARMLESS, _HARMLESS_ON_RIDGE = 0.5, 0.1
# A ridge takes over if it leaves this share of what the affine drift does.
_RIDGE_SHARE = 0.5
# A new drift must cut that variance by this much of its stride: a change unsettles the networks.
_WORTHWHILE = 1 / 3
# The networks know little beyond the paths that they saw, so the drift goes this far at a time:
# as a share of the way, and in the variance that it removes.
_STRIDE, _LONGEST_STRIDE = 0.6, 4
# The most that a slope may spread the paths, as its product with the maturity.
_STEEPEST = 4
# A higher power would let a path run away.
_POWERS = (-1.0, 0.2)
_ROUNDS = 2


class Steering(nn.Module):
    """Holds the tables of a `SamplingDrift`. They stay zero unless the driver is strong, and then
    one of them is in use.

    Attributes:
        coefficients, ridge: each step's `DriftCoefficients`, and its `Ridge`.
        covers: whether training also saw the process's own paths.
    """

    coefficients: Tensor
    ridge: Tensor
    covers: Tensor

    def __init__(self, steps: int, noise: int) -> None:
        super().__init__()
        self.register_buffer("coefficients", torch.zeros(steps, 2 * noise + 2))
        self.register_buffer("ridge", torch.zeros(steps, noise + 2 + KNOTS))
        self.register_buffer("covers", torch.zeros((), dtype=torch.bool))

    @property
    def follows_ridge(self) -> bool:
        """A ridge is fitted wherever the paths may go, so training must then cover those places."""
        return bool(self.ridge.any())

    def adapt(self, sampler: Sampler) -> Sampler:
        table, form = self._current
        steered = sampler.problem.discount_rate is None and bool(table.any())
        return replace(
            sampler, drift=SamplingDrift(table, bool(self.covers), form) if steered else None
        )

    def fit(self, scheme: TangentScheme) -> bool:
        """Move towards df/dz by least squares, if that is worth it. Says whether it did."""
        step, drift = scheme.step, scheme.features.sampling_drift
        dw, dt, (table, form) = step.dw[:, :, 0], step.dt, self._current
        drift = torch.zeros_like(dw) if drift is None else drift
        w, wanted = so_far(dw + drift * dt)[:-1], step.start.b.mean(2) + drift
        alive, old = step.alive * torch.ones_like(dw[..., :1]), form.unpacked(table[:, None]).at(w)

        def distance(drift: Tensor, aim: Tensor = wanted) -> float:
            return float(((aim - drift).square() * dt * alive).sum((0, 2)).mean())

        if not (left := distance(old)) > (_HARMLESS_ON_RIDGE if self.follows_ridge else _HARMLESS):
            return False
        stride = min(_STRIDE, (_LONGEST_STRIDE / left) ** 0.5)
        target = old.lerp(wanted, stride)
        start = DriftCoefficients.unpacked(self.coefficients[:, None])
        limits = (-1 / dt, torch.full_like(dt, _STEEPEST / scheme.grid.maturity))
        fits = (_fitted(start, w, target, alive, limits), _ridge(w, target, alive, dt))
        affine, ridge = (distance(each.at(w), target) for each in fits)
        on_ridge = ridge < (1 if self.follows_ridge else _RIDGE_SHARE) * affine
        if not distance(fits[on_ridge].at(w)) < (1 - _WORTHWHILE * stride) * left:
            return False
        tables = (self.coefficients, self.ridge)
        tables[on_ridge].copy_(torch.cat(fits[on_ridge], 2)[:, 0])
        tables[not on_ridge].zero_()
        return True

    @property
    def _current(self) -> tuple[Tensor, Form]:
        return (self.ridge, Ridge) if self.follows_ridge else (self.coefficients, DriftCoefficients)


def _ridge(w: Tensor, target: Tensor, weight: Tensor, dt: Tensor) -> Ridge:
    """Along the target's main direction, by smoothing what is left of it, a few times over.

    w and target: (N, B, noise). weight: (N, B, 1).
    """
    rows = (target * (weight * dt).sqrt()).flatten(0, 1).double()
    direction = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -1].to(w).expand(len(w), 1, -1)
    along = w @ direction.mT
    first = along.amin(1, keepdim=True)
    density = (KNOTS - 1) * reciprocal_or_zero(along.amax(1, keepdim=True) - first)
    fit = Ridge(direction, first, density, w.new_zeros(len(w), 1, KNOTS))
    apart = fit.place(w) - torch.arange(KNOTS, device=w.device)
    kernel = ((weight + 1e-30).log() - 2 * apart.square()).softmax(1)
    for _ in range(_ROUNDS + 1):
        fit = fit._replace(values=fit.values + ((target - fit.at(w)) @ direction.mT).mT @ kernel)
    return fit


def _fitted(
    start: DriftCoefficients,
    w: Tensor,
    target: Tensor,
    weight: Tensor,
    slopes: tuple[Tensor, Tensor],
) -> DriftCoefficients:
    """By turns, the level and slope for a given gain, and then the power by Gauss-Newton.

    w and target: (N, B, noise). weight: (N, B, 1). slopes: the lowest and the highest.
    """

    def mean(series: Tensor, weight: Tensor) -> Tensor:
        total = (series * weight).sum(1, keepdim=True)
        return total * reciprocal_or_zero(weight.sum(1, keepdim=True))

    fit = start
    for _ in range(_ROUNDS):
        gain = (fit.power * fit.parts(w)[1]).exp()
        weights, wanted = weight * gain.square(), target / gain
        centred = w - mean(w, weights)
        slope = mean(centred * wanted, weights) * reciprocal_or_zero(mean(centred**2, weights))
        slope = slope.clamp(*slopes)
        fit = fit._replace(level=mean(wanted - slope * w, weights), slope=slope)
        usual = mean(fit.parts(w)[0].square().sum(2, keepdim=True), weight)
        fit = fit._replace(log_usual=(usual + 1e-30).log())
        drift = fit.at(w)
        change = drift * fit.parts(w)[1]
        push, size = (
            mean(change * s, weight).sum(2, keepdim=True) for s in (target - drift, change)
        )
        power = fit.power + push * reciprocal_or_zero(size + 1e-3 * usual)
        fit = fit._replace(power=power.clamp(*_POWERS))
    return fit
