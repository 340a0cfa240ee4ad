"""From a frozen model and a sampler to an `Estimate`."""

from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.estimate import NORMAL_95, Bound, Column, Estimate, precise_enough
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.hedge import initial_hedge
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.trial import Trial
from lightning_fbsde.model.model import Model
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import NonFiniteError


@torch.no_grad()
def evaluate(
    model: Model,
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
    source = Source(model.shape.adapt(sampler), seed, like)
    footprint = model.shape.footprint(source.sampler, len(model.start))
    trial = Trial(model, source, evaluation, evaluation.size(footprint, 2, like), trained_y0)
    estimator = Estimator(trial)
    for index, size in trial.batches(evaluation.max_paths):
        estimator.update(source.batch(Purpose.EVALUATE, index, size))
        if estimator.done:
            break
    return estimator.result()


class Estimator:
    """Takes fresh batches until it is `done`. `evaluate` and `trainer.test` both drive it."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.metric = trial.metric(len(Column), trial.model.values)
        self.done = False
        self._today: Tensor | None = None

    def update(self, batch: Batch) -> Moments:
        """Add a batch. Returns the moments so far over all ranks, (4, V) as in `Column`."""
        self.metric.update(self.trial.samples(batch))
        history = batch.history
        if history.problem.exercise_today and history.exercise is not None:
            self._today = history.exercise[0, 0].double()
        moments, evaluation = self._moments(), self.trial.evaluation
        if not moments.variance.isfinite().all():
            raise NonFiniteError(
                "the estimate is not finite. Check the process, payoff and driver on extreme paths"
            )
        enough = moments.paths >= evaluation.min_paths
        self.done = enough and precise_enough(moments, evaluation.tolerance)
        return moments

    def _moments(self) -> Moments:
        """Those of holding on, or the known value of exercise today where that is better."""
        paths, mean, variance = moments = self.metric.moments()
        if self._today is None:
            return moments
        advantage = self.trial.problem.exercise_sign * (self._today - mean)
        advantage[Column.PAYOFF] = -torch.inf
        mean = mean.where(advantage <= 0, self._today)
        mean[Column.Y0] = (mean[Column.LOWER] + mean[Column.UPPER]) / 2
        return Moments(paths, mean, variance.where(advantage <= 4 * moments.stderr, 0))

    def result(self) -> Estimate:
        trial, moments = self.trial, self._moments()
        problem, mean, stderr = trial.problem, moments.mean, moments.stderr

        def values(x: Tensor | None) -> Any:
            return None if x is None else (x if trial.model.vector else x[0]).tolist()

        def bound(column: Column) -> Bound | None:
            if not problem.early_exercise:
                return None
            return Bound(values(mean[column]), values(stderr[column]))

        z0, z0_stderr, delta = initial_hedge(trial)
        met = precise_enough(moments, trial.evaluation.tolerance)
        # When the bounds all but meet, noise can swap them.
        low = (mean - NORMAL_95 * stderr)[: Column.PAYOFF].amin(0)
        high = (mean + NORMAL_95 * stderr)[: Column.PAYOFF].amax(0)
        return Estimate(
            y0=values(mean[Column.Y0]),
            stderr=values(stderr[Column.Y0]),
            ci95=values(torch.stack([low, high], 1)),
            lower=bound(Column.LOWER),
            upper=bound(Column.UPPER),
            bounds_hold=problem.discount_rate is not None if problem.early_exercise else None,
            z0=values(z0),
            z0_stderr=values(z0_stderr),
            delta=values(delta),
            paths=moments.paths,
            stopped_by="tolerance" if met else "max_paths",
            residual_variance=values(moments.variance[Column.Y0]),
            payoff_variance=values(moments.variance[Column.PAYOFF]),
            trained_y0=values(trial.trained_y0),
        )
