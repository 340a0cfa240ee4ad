"""A gap between the bounds that comes from few paths, so that a pilot estimate can miss it."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import Measured, gap_between
from lightning_fbsde.sampling.seeds import Purpose

# A gap is rare if it takes more paths than this to measure.
RARE = 4000
# Near a limit, a gap gets up to this many times those paths.
_PATIENCE = 4


def paths_for_gap(context: EvaluationContext, pilot: Measured) -> int:
    """How many show it to a tenth of itself, or to a third of the tolerance."""
    gap = _gap(pilot)
    error = torch.maximum(gap.mean / 10, context.precision(pilot.y0) / 3)
    paths = float((gap.variance / error.square()).nan_to_num().max())
    return int(min(paths, context.evaluation.max_paths))


def closer_gap(context: EvaluationContext, pilot: Measured, limit: Tensor, index: int) -> Tensor:
    """(V,) the pilot's gap or, if it is rare, one that shows on which side of `limit` (V,) it lies.

    index: that of the first batch.
    """
    gap, paths = _gap(pilot), paths_for_gap(context, pilot)
    if paths > RARE:
        most = min(_PATIENCE * paths, context.evaluation.max_paths)
        for gap in map(_gap, context.measure(Purpose.PILOT_ESTIMATE, most, first=index)):
            if gap.paths >= paths and ((gap.mean - limit).abs() > 2 * gap.stderr).all():
                break
    return gap.mean


def _gap(measured: Measured) -> Moments:
    """y0 must be the midpoint of the bounds."""
    rule, dual = measured.bounds or (measured.y0, measured.y0)
    variance = 2 * (rule.variance + dual.variance) - 4 * measured.y0.variance
    return Moments(measured.y0.paths, gap_between(measured), variance.relu())
