"""One step of the linear BSDE that a driver's tangent gives.

With the tangent a y + b z + c, Y_n is the mean of exp(a dt) L (Y_{n+1} + flows + c dt), where
L = exp(b dW - |b|^2 dt / 2) is a change of measure. The point of tangency is fixed over the step,
while t and X move, so a, b and c are integrated along it.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.model.schemes.driver_steps import Piece, Plane
from lightning_fbsde.tensors import cached, dot

# The largest log of a deflator, and of one step's discount.
_LARGEST_LOG, _LARGEST_STEP = 40, 18
# Training takes a miss as it is up to this many spreads of the payoff.
_NEAR = 2


class Integrals(NamedTuple):
    """Over a step, for a contract that is alive.

    Attributes:
        log_discount: that of a.
        log_weight: the log of L.
        drift: that of b, (..., V, noise).
        source: that of f - b z at the point of tangency, in money at the start.
    """

    log_discount: Tensor
    log_weight: Tensor
    drift: Tensor
    source: Tensor

    @classmethod
    def over(cls, pieces: Iterable[Piece]) -> "Integrals":
        """On each piece, a and f are the means of their two ends, and b is that of the start.
        That is exact for a constant tangent, however stiff."""
        total = None
        for start, end, dt, dw in pieces:
            rate = ((start.a + end.a) * (dt / 2)).clamp(max=_LARGEST_STEP)
            drift = start.b * dt[..., None]
            source = (start.f + end.f) * (dt / 2) - dot(drift, start.z)
            source = source * torch.where(rate.abs() > 1e-12, rate.expm1() / rate, 1)
            own = cls(
                rate.clamp(min=-_LARGEST_STEP),
                dot(start.b, torch.add(dw, drift, alpha=-0.5)),
                drift,
                source,
            )
            total = own if total is None else total.then(own)
        assert total is not None
        return total

    def then(self, later: "Integrals") -> "Integrals":
        return Integrals(
            (self.log_discount + later.log_discount).clamp(-_LARGEST_STEP, _LARGEST_STEP),
            self.log_weight + later.log_weight,
            self.drift + later.drift,
            torch.addcmul(self.source, self.log_discount.exp(), later.source),
        )


@dataclass(frozen=True)
class TangentStep:
    """Its tensors broadcast to (..., V), or to (..., V, noise) for z and dw.

    Attributes:
        start, end: the tangents, for a contract that is alive.
        y, z: the value and the hedge at the start, which like all money here include `alive`.
        flows, waiting: see `Readings`.
        earned: the rate at which the flows were accrued.
        weighted: one where the change of measure applies. Elsewhere b z stays in the driver, at
            the learned z, which leaves an error of first order in that z.
    """

    start: Plane
    end: Plane
    integrals: Integrals
    y: Tensor
    z: Tensor
    dw: Tensor
    dt: Tensor
    alive: Tensor | float
    flows: Tensor | None
    waiting: Tensor | None
    earned: Tensor | float
    weighted: Tensor | float = 1.0

    @cached
    def shock(self) -> Tensor:
        """dW less the drift that the change of measure gives it."""
        return self.dw - self.integrals.drift

    @cached
    def log_weight(self) -> Tensor:
        return self.integrals.log_weight * self.weighted

    @property
    def log_discount(self) -> Tensor:
        return self.integrals.log_discount

    @cached
    def income(self) -> Tensor:
        """The flows and the source c, in money at the end of the step."""
        back = -self.log_discount
        income = (self.integrals.source * back.exp() + self.start.y * back.expm1()) * self.alive
        return income if self.flows is None else income + self.flows + self.interest

    @cached
    def interest(self) -> Tensor | float:
        """What the flows lack from earning the driver's rate until the end of the step."""
        return 0.0 if self.waiting is None else -(self.start.a + self.earned) * self.waiting

    @cached
    def gains(self) -> Tensor:
        """z times `shock`, in money at the start. It has mean zero under the change of measure."""
        return dot(self.z, self.shock)

    @cached
    def control(self) -> Tensor:
        """The first-order move of the weighted value. It has mean zero."""
        return torch.addcmul(self.log_weight.expm1() * self.y, self.log_weight.exp(), self.gains)


def bounded_exp(log: Tensor) -> Tensor:
    """Keeps a deflator, and its reciprocal, finite in float32."""
    return log.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()


def tempered(misses: Tensor, scale: Tensor) -> Tensor:
    """(N, B, V) in the dtype of `scale` (V,): the square of a far miss grows only like its log.

    Far from the solution, the tangent of a driver of fast growth gives enormous misses. They would
    drown those of the last steps, which are near the known terminal value and can be learned first.
    """
    near = (_NEAR * scale).clamp(min=1e-30)
    far = near * (1 + 2 * (misses.abs() / near).clamp(min=1).log()).sqrt()
    return misses.where(misses.abs() <= near, misses.sign() * far).to(scale.dtype)
