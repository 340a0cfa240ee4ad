"""The error that a nonlinear driver leaves in the estimate from its tangent."""

from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.schemes.base import Tangent


def driver_bias(tangent: Tangent[Moments], steps: int) -> Tensor:
    """(V,) its size.

    `curvature` and `probe` measure the same thing in two ways. Half of the first is in doubt, and
    all of what only the second sees, with a margin. The trapezoid rule leaves of `drift` a part
    that shrinks with the step.
    """
    seen = tangent.curvature.mean.abs()
    return (
        seen / 2
        + 1.5 * (tangent.probe.mean.abs() - seen).relu()
        + tangent.drift.mean.abs() * min(3 / steps, 1)
    )
