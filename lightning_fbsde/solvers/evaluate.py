"""A price from trained weights, with no Trainer."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.feedback import building
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.estimator import FeedbackEstimator
from lightning_fbsde.feedback.model import FeedbackModel
from lightning_fbsde.model.model import Model
from lightning_fbsde.risk.requested import with_risk
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.source import Source


@torch.no_grad()
def evaluate(
    model: Model | FeedbackModel,
    sampler: Sampler,
    evaluation: Evaluation | None = None,
    seed: int = 0,
    trained_y0: Tensor | None = None,
) -> Estimate:
    """Price the sampler's problem with the model's weights, on the model's device.

    Args:
        model: a solver's `model`.
        sampler: a data module's `sampler`; any whose batches have the shapes that it trained on.
        evaluation: how the estimate is made.
        seed: fixes the paths.
        trained_y0: the forward solver's parameter, if there is one.
    """
    evaluation, like = evaluation or Evaluation(), model.start.new_empty(0)
    source = Source(sampler, seed, like)
    if isinstance(model, FeedbackModel):
        estimate = _with_feedback(model, source, evaluation)
    else:
        estimate = _without_feedback(model, source, evaluation, trained_y0)
    for text in estimate.warnings:
        warnings.warn(text, UntrustedResult, stacklevel=2)
    return estimate


def _without_feedback(
    model: Model, source: Source, evaluation: Evaluation, trained_y0: Tensor | None
) -> Estimate:
    source = replace(source, sampler=model.adapt(source.sampler))
    footprint = model.settings.footprint(source.sampler, len(model.start))
    size = evaluation.size(footprint, 2, source.like)
    estimator = Estimator(EvaluationContext(model, source, evaluation, size, trained_y0))
    estimator.run()
    return with_risk(estimator.result(), estimator)


def _with_feedback(model: FeedbackModel, source: Source, evaluation: Evaluation) -> Estimate:
    building.require_suitable(source, evaluation)
    estimator = FeedbackEstimator(FeedbackContext(model, building.adapted(source), evaluation))
    estimator.run()
    return estimator.result()
