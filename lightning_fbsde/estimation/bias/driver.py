"""The error that a nonlinear driver leaves in the estimate from its tangent."""

from torch import Tensor

from lightning_fbsde.estimation.pathwise import Measured

# The margin on a measured bias that is not added to the estimate.
_MARGIN = 1.5


def driver_bias(measured: Measured, steps: int) -> tuple[Tensor, Tensor]:
    """Each (V,): how far it may put the truth below the estimates, and above them.

    The trapezoid rule leaves of `drift` a part that shrinks with the step. With early exercise the
    bounds leave out `curvature`, which counts on its own side. Otherwise it is in the estimate, and
    `probe` measures the same thing in another way: half of the first is in doubt, and all of what
    only the second sees.
    """
    tangent = measured.tangent
    if tangent is None:
        return 0 * measured.y0.mean, 0 * measured.y0.mean
    curvature = tangent.curvature.mean
    both = tangent.drift.mean.abs() * min(3 / steps, 1) + tangent.doubt.mean
    if measured.bounds:
        return both + _MARGIN * (-curvature).relu(), both + _MARGIN * curvature.relu()
    seen = curvature.abs()
    both = both + seen / 2 + _MARGIN * (tangent.probe.mean.abs() - seen).relu()
    return both, both
