"""Reasons not to believe the interval of a problem with feedback."""

from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias import american
from lightning_fbsde.estimation.diagnostics import (
    NARROW,
    WIDEST,
    jump_diagnostics,
    sample_diagnostics,
)
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.interval import Interval
from lightning_fbsde.markets.feedback import FeedbackProcess

# One step of improvement stands for all only if it changes little beside the spread of the paths.
_NEAR = 0.05
_TRAIN = "raise trainer.max_steps"
DISTANT = (
    "under a far bolder control some paths did much better than the networks foresaw, so the "
    "policy may be best only among those near it: rely on its own side of the interval alone"
)


def trusted_half_width(context: FeedbackContext, y0: Tensor) -> Tensor:
    """(V,) the widest that is trusted, to each side."""
    evaluation = context.evaluation
    asked = WIDEST * evaluation.largest_error(y0) + (evaluation.gap or 0) * y0.abs() / 2
    return torch.maximum(asked, NARROW * y0.abs())


def shortfall_aim(context: FeedbackContext, y0: Tensor) -> Tensor:
    """(V,) how much of the interval the networks' errors may take, with no more work."""
    # A problem on its own steps needs no room for their bias.
    room = 2 if cast(FeedbackProcess, context.problem.process).steps else 1
    return (room * context.evaluation.widest_gap(y0)).minimum(_NEAR * context.model.scale)


def doubts(interval: Interval, precise: bool) -> list[str]:
    """Each is a sentence that says what to change. precise: whether the noise met its aim."""
    context, measured = interval.base.context, interval.base.measured
    evaluation, y0 = context.evaluation, interval.y0
    said = sample_diagnostics(measured) or jump_diagnostics(context.problem, measured.y0.paths)
    if interval.left_error is None and (interval.left > _NEAR * context.model.scale).any():
        return [*said, f"one more step cannot measure how far {_left(interval)}: {_TRAIN}"]
    if interval.tail and (interval.tail.diverges & (interval.tail.bias > _aim(interval))).any():
        said.append("shorter steps keep moving the value by as much: raise data.steps")
    if measured.thinning is not None:
        steps = context.sampler.grid.steps
        if american.unresolved(measured.thinning, steps, _aim(interval)).any():
            said.append(
                "the region in which exercise pays is finer than the grid: raise data.steps"
            )
    if evaluation.has_tolerance and not precise and y0.all():
        worst = (interval.stderr / y0.abs()).max()
        said.append(
            f"evaluation.max_paths stopped the run at a standard error of {worst:.2g} of the "
            "value, short of evaluation.tolerance: raise either, or train for longer"
        )
    return said or _too_wide(interval)


def _aim(interval: Interval) -> Tensor:
    return interval.base.context.evaluation.largest_error(interval.y0)


def _left(interval: Interval) -> str:
    return "the policy is from the best" if interval.sign else "the networks are from the solution"


def _too_wide(interval: Interval) -> list[str]:
    half = interval.half_width
    least = (interval.y0.abs() - half).relu()  # The true value may lie at the inner end.
    excess = half / trusted_half_width(interval.base.context, least).clamp(min=1e-300)
    if (excess <= 1).all():
        return []
    worst, dates = excess.argmax(), "raise data.steps"
    foresight = interval.value.mean.diff(dim=0)[0].abs()
    # A coupled equation's networks solve their own scheme, however long they train.
    nearer = _TRAIN if interval.sign else f"{_TRAIN} or data.steps"
    causes = {
        f"of how far {_left(interval)}: {nearer}": interval.left,
        f"the steps leave a bias: {dates}": interval.step_bias + interval.step_loss,
        f"the exercise rule's bounds are far apart: {_TRAIN}": foresight,
        f"the grid has too few exercise dates: {dates}": interval.distance,
    }
    cause = max(causes, key=lambda text: float(causes[text][worst]))
    return [
        f"the interval reaches {half[worst]:.2g} to each side, mostly because {cause}. To accept "
        "that width, set evaluation.gap or evaluation.absolute_tolerance"
    ]
