"""The error that a nonlinear driver leaves in the estimate from its tangent."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import Measured
from lightning_fbsde.model.schemes.base import Tangent
from lightning_fbsde.tensors import reciprocal_or_zero

# The margin on a measured bias that is not added to the estimate.
_MARGIN = 1.5


def driver_bias(measured: Measured, steps: int, convexity: int) -> tuple[Tensor, Tensor]:
    """Each (V,): how far it may put the truth below the estimates, and above them.

    The trapezoid rule leaves of `drift` a part that shrinks with the step. With early exercise the
    bounds leave out `curvature`, which counts on its own side. Otherwise it is in the estimate, and
    `probe` measures the same thing in another way: half of the first is in doubt, and all of what
    only the second sees. But the truth cannot pass the tangent of a convex or concave driver.
    """
    tangent = measured.tangent
    if tangent is None:
        return 0 * measured.y0.mean, 0 * measured.y0.mean
    curvature = tangent.curvature.mean
    both = tangent.drift.mean.abs() * min(3 / steps, 1) + tangent.doubt.mean
    if measured.bounds:
        return both + _MARGIN * (-curvature).relu(), both + _MARGIN * curvature.relu()
    doubted = curvature.abs() / 2 + network_bias(tangent)
    bounded = torch.minimum(doubted, curvature.abs())
    below, above = (both + (bounded if convexity * side > 0 else doubted) for side in (1, -1))
    return below, above


def network_bias(tangent: Tangent[Moments]) -> Tensor:
    """(V,) the part of the probe that the curvature does not explain, with a margin.

    An error in Z is also one in df/dz, and so in where the paths are looked at. The probe sees only
    the places that they reach. So the margin grows as exp(u), where u is the integral of the
    squared error in df/dz. For f = k |z|^2 / 2, the probe is k miss / 2, and u is k^2 miss.
    """
    probe = tangent.probe.mean.abs()
    excess = (probe - tangent.curvature.mean.abs()).relu()
    u = 4 * probe * excess * reciprocal_or_zero(tangent.miss.mean)
    return _MARGIN * excess * u.clamp(max=10).exp()
