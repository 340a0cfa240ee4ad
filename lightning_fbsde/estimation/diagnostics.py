"""Reasons not to believe an interval, each as a sentence that says what to change."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias import american
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.moments import NORMAL_95
from lightning_fbsde.estimation.pathwise import Measured, gap_between
from lightning_fbsde.estimation.price import Price
from lightning_fbsde.problems.problem import Problem

_FEWEST_PATHS = 1000
_FEWEST_REACHED = 100
# The variance's own relative error. It is 1 if a single path makes up the variance.
_SHAKIEST_VARIANCE = 0.5
# Beyond this share of the value, a second-order account of the driver's error is not enough.
_LARGEST_DRIVER_BIAS = 0.02
# The widest that an interval may be, to each side, in standard errors of the size asked for.
WIDEST = 8
# Or this share of the value, if that is a driver's bias and there is no early exercise.
NARROW = 0.01


class UntrustedResult(UserWarning):
    """The run has reason to doubt its interval."""


def sample_diagnostics(measured: Measured) -> list[str]:
    """Those that more paths might remove."""
    y0, reached, square = measured.y0, measured.reached, measured.square
    assert square is not None
    paying = int((reached.mean * y0.paths).round().min())
    if not paying:
        return [
            f"no path of {y0.paths:,} paid anything, so the price is zero only as far as they "
            "show: check the terms, or raise evaluation.max_paths"
        ]
    if y0.paths < _FEWEST_PATHS:
        return [f"{y0.paths} paths are too few to judge an error: raise evaluation.max_paths"]
    if paying < _FEWEST_REACHED:
        return [f"only {paying} of {y0.paths:,} paths paid anything: raise evaluation.max_paths"]
    random = square.mean.sqrt() > 1e-5 * y0.mean.abs()
    if (random & (square.stderr > _SHAKIEST_VARIANCE * square.mean)).any():
        return [
            "a few paths dominate the variance, so the standard error may be too small: raise "
            "evaluation.min_paths and evaluation.max_paths"
        ]
    return []


def paths_to_see_enough(measured: Measured) -> float:
    """About how many paths it takes for enough of them to pay."""
    return _FEWEST_REACHED / max(float(measured.reached.mean.min()), 1e-300)


def paths_for_weights(measured: Measured) -> float:
    """A change of measure whose log has the variance v leaves n paths worth n / exp(v)."""
    cost = 1.0 if measured.tangent is None else float(measured.tangent.spread.mean.max().exp())
    return 0.0 if cost <= 4 else cost * _FEWEST_PATHS / 2


def jump_diagnostics(problem: Problem, paths: int) -> list[str]:
    """A sample with few jumps cannot show what one pays, nor the error that it brings."""
    if (seen := paths * problem.rarest_jumps) >= _FEWEST_REACHED:
        return []
    return [
        f"only about {seen:.2g} of {paths:,} paths jumped, so the error may be too small: raise "
        f"evaluation.max_paths to {_FEWEST_REACHED / problem.rarest_jumps:.2g}"
    ]


def driver_diagnostics(price: Price) -> list[str]:
    """Those that come from the driver."""
    context, measured = price.context, price.measured
    problem = context.problem
    name = type(problem.driver).__name__
    if problem.driver_form.coupled and problem.exercise.early:
        return [
            f"{name} couples the values of a vector Y, and with early exercise the bias of that is "
            "not measured: double data.steps and trainer.max_steps, and compare"
        ]
    if measured.tangent is None:
        return []
    if measured.y0.paths < paths_for_weights(measured):
        return [
            f"{name} is so strong that the price rests on paths that are seldom drawn: weaken "
            "problem.driver, or raise trainer.max_steps and evaluation.min_paths"
        ]
    largest = trusted_driver_bias(context, measured.y0.mean)
    if price.stress and (torch.maximum(*price.stress.explored) > largest).any():
        return [
            f"{name} weighs paths that are seldom drawn so heavily that they may make the price: "
            "rely on no more than the side that problem.driver's convexity proves"
        ]
    if (price.driver_bias > largest).any():
        return [
            f"Y and Z are too rough for the error under {name} to be judged: raise "
            "trainer.max_steps and data.steps"
        ]
    return []


def trusted_driver_bias(context: EvaluationContext, y0: Tensor) -> Tensor:
    """(V,) the largest that is trusted."""
    return _LARGEST_DRIVER_BIAS * (y0.abs() + 0.1 * context.model.scale)


def exercise_diagnostics(price: Price) -> list[str]:
    """Those that come from standing in for American exercise with the step dates."""
    thinning, y0 = price.sampled.thinning, price.y0.mean
    size = torch.minimum(price.context.evaluation.largest_error(y0), y0.abs() / 10)
    if thinning is None or price.unbeatable.all():
        return []
    if not american.unresolved(thinning, price.context.sampler.grid.steps, size).any():
        return []
    return [
        "the region in which exercise pays is finer than the grid, so the American price may lie "
        "beyond the interval: raise data.steps"
    ]


def trusted_gap(evaluation: Evaluation, y0: Tensor) -> Tensor:
    """(V,) the widest gap that is trusted, with the noise at the tolerance and no bias."""
    return 2 * (_trusted_half_width(evaluation, y0) - NORMAL_95 * evaluation.largest_error(y0))


def _trusted_half_width(evaluation: Evaluation, y0: Tensor) -> Tensor:
    return WIDEST * evaluation.largest_error(y0) + (evaluation.gap or 0) * y0.abs() / 2


def width_diagnostics(price: Price) -> tuple[list[str], bool]:
    """What makes the interval far wider than was asked for, and whether it is still trusted.

    It is if the user chose that. So is a driver's bias that is small beside the value, or that of a
    strong driver, which `driver_diagnostics` limits.
    """
    evaluation, y0 = price.context.evaluation, price.y0.mean
    # The tolerance is a share of the true value, which may lie at the interval's inner end.
    least = torch.maximum(y0.abs() - _trusted_half_width(evaluation, y0), y0.abs() / 2)
    allowed = _trusted_half_width(evaluation, least)
    half = price.interval.diff()[:, 0] / 2
    if not ((half > allowed) & (allowed > 0)).any():
        return [], True
    worst = (half / allowed.clamp(min=1e-300)).argmax()
    narrow = bool((half <= torch.maximum(allowed, NARROW * least)).all())
    causes = [
        (
            gap_between(price.measured) / 2,
            "the bounds are far apart: raise trainer.max_steps and data.steps",
            evaluation.dual_bound == "max_projection",
        ),
        (price.distance / 2, "the grid has too few exercise dates: raise data.steps", False),
        (
            price.refinement.bias + price.side_noise,
            "the fine steps leave a bias: raise data.substeps and evaluation.max_paths",
            not evaluation.refine,
        ),
        (
            price.driver_bias,
            "the driver leaves a bias: raise trainer.max_steps and data.steps",
            price.context.sampler.drift is not None or (price.stress is not None and narrow),
        ),
        (
            price.lag_bias + 0 * y0,
            "problem.driver may charge its own rate on the payments that wait: pay them from an "
            "event on the later dates, without after",
            False,
        ),
        (price.unseen, "rare events may be missing: raise evaluation.max_paths", False),
    ]
    _, cause, chosen = max(causes, key=lambda each: float(each[0][worst]))
    aim = evaluation.largest_error(y0)[worst]
    return [
        f"the interval reaches {half[worst]:.2g} to each side, where the tolerance is {aim:.2g}, "
        f"mostly because {cause}"
    ], chosen
