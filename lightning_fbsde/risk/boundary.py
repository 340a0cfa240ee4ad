"""The boundary at which exercise today begins. The Greeks jump there."""

from enum import Enum

from torch import Tensor

from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.risk.factors import Factor
from lightning_fbsde.risk.stencils import room
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# The grid's exercise boundary lies within one spread of a step's move from the American one, and
# its effect on the value's curvature fades within this many.
_LAYER = 2


class Beside(float, Enum):
    """How near the spot is, as the share of a Greek's jump that its error must cover."""

    CLEAR = 0.0
    # Going on is right on any finer grid too, but the curvature feels this grid's boundary.
    HOLDING = 0.25
    EITHER = 1.0


def beside_boundary(estimator: Estimator) -> Beside:
    """Whether the decision to exercise today is unclear, or changes within a step's move."""
    context, price = estimator.context, estimator.price
    problem, held = context.problem, price.held
    if price.exercise is None:
        return Beside.CLEAR
    gain, noise = problem.exercise.gain(price.exercise, held.attained.mean), held.attained.stderr
    # To hold on is clear from the rule alone. To exercise, it must beat the dual bound too.
    if ((gain > -2 * noise) & (gain < 2 * noise + gap_between(held))).any():
        return Beside.EITHER
    if not problem.exercise.any_time:
        return Beside.CLEAR

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        batch = sampler.assemble(noise)
        return problem.exercise.gain(batch.features.ended_today(), context.samples(batch).attained)

    first = context.sampler.grid.step_dates[1] / problem.maturity
    for asset in range(problem.process.assets):
        spot, free = Factor(estimator.for_greeks[0], "spot", (asset,)), room(problem, asset)
        for side in (-1, 1):
            try:
                size = min(_LAYER * spot.scale * first**0.5, 0.9 * free[side])
                moved = context.using(spot.sampler(side * size))
            except SettingError:  # The spot cannot be moved that far, or at all.
                continue
            there = next(
                moved.measure(Purpose.PILOT_ESTIMATE, context.evaluation.pilot_paths, task, 16)
            )
            if (there.mean * gain.sign() < 2 * there.stderr).any():
                return Beside.EITHER if (gain > 0).any() else Beside.HOLDING
    return Beside.CLEAR
