"""One step of the linear BSDE that a driver's tangent gives.

With the tangent a y + b z + c, Y_n is the mean of exp(a dt) L (Y_{n+1} + flows + c dt), where
L = exp(b dW - |b|^2 dt / 2) is a change of measure. The point of tangency is fixed over the step,
while t and X move, so the tangent is also taken at the step's end.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.model.schemes.driver_steps import Plane

_LARGEST_LOG = 40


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
    y: Tensor
    z: Tensor
    dw: Tensor
    dt: Tensor
    alive: Tensor | float
    flows: Tensor | None
    waiting: Tensor | None
    earned: Tensor | float
    weighted: Tensor | float = 1.0

    @cached_property
    def shock(self) -> Tensor:
        """dW less the drift that the change of measure gives it."""
        return self.dw - self.start.b * self.dt[..., None]

    @cached_property
    def log_weight(self) -> Tensor:
        return (self.start.b * (self.dw + self.shock)).sum(-1) * (self.weighted / 2)

    @cached_property
    def log_discount(self) -> Tensor:
        return (self.start.a + self.end.a) * (self.dt / 2)

    @cached_property
    def known_discount(self) -> Tensor:
        """The discount factor as far as it is known at the start of the step."""
        return (self.start.a * self.dt).exp()

    @cached_property
    def income(self) -> Tensor:
        """The flows and the source c, by the trapezoid rule, in money at the end of the step."""
        start, end = self.start, self.end
        late = end.f - end.a * end.y - (start.b * start.z).sum(-1)
        income = (start.source * (-self.log_discount).exp() + late) * (self.alive * self.dt / 2)
        return income if self.flows is None else income + self.flows + self.interest

    @cached_property
    def interest(self) -> Tensor | float:
        """What the flows lack from earning the driver's rate until the end of the step."""
        return 0.0 if self.waiting is None else -(self.start.a + self.earned) * self.waiting

    @cached_property
    def gains(self) -> Tensor:
        """z times `shock`, in money at the start. It has mean zero under the change of measure."""
        return self.known_discount * (self.z * self.shock).sum(-1)

    @cached_property
    def control(self) -> Tensor:
        """The first-order move of the weighted value. It has mean zero."""
        return torch.addcmul(self.log_weight.expm1() * self.y, self.log_weight.exp(), self.gains)


def bounded_exp(log: Tensor) -> Tensor:
    """Keeps a deflator, and its reciprocal, finite in float32."""
    return log.clamp(-_LARGEST_LOG, _LARGEST_LOG).exp()
