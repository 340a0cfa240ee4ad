"""What the forward and backward solvers share: the hooks that train and evaluate."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import clip_grad_norm_

from lightning_fbsde.dates.history import as_history
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.pathwise import columns, pathwise
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.settings import ModelSettings, require_no_feedback
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.reporting.hedging import HedgedHistory
from lightning_fbsde.risk.dated_states import DatedStates, dated_states
from lightning_fbsde.risk.history import hedge_along
from lightning_fbsde.risk.prediction import Prediction, predict
from lightning_fbsde.risk.requested import with_risk
from lightning_fbsde.risk.solution import Solution, solution
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Request, Source
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.solvers.backtracking import Backtracking
from lightning_fbsde.solvers.budget import TrainingBudget, squares_wait
from lightning_fbsde.solvers.building import ModelBuilder
from lightning_fbsde.solvers.optimiser import optimiser, scheduled
from lightning_fbsde.solvers.reuse import iterations_of
from lightning_fbsde.tensors import reciprocal_or_zero


class Fit(NamedTuple):
    """How a batch went: what a solver's `fit_batch` returns.

    Attributes:
        loss: (V,) the loss to log, in squared money.
        objective: (V,) what to minimise, in squared money; often the loss itself.
        y0: (V,) the current value of Y_0.
        realised: (N, B, V) the regression target of the continuation value.
        bounds: (2, V) the batch means of the lower and upper estimates, with early exercise.
    """

    loss: Tensor
    objective: Tensor
    y0: Tensor
    realised: Tensor
    bounds: Tensor | None = None


class SigSolver(ModelBuilder):
    """Learns Z from signatures of the path so far. `trainer.test` then sets `estimate`.

    Args:
        problem: what to solve.
        **kwargs: the fields of `ModelSettings`.
    """

    def __init__(self, problem: Problem, *args: Any, **kwargs: Any) -> None:
        super().__init__(problem, ModelSettings(*args, **kwargs))
        self.learning_rate = self.architecture.learning_rate  # Lightning's tuner sets it.
        self.schedule, self.optimiser = self.architecture.schedule, self.architecture.optimiser
        self._estimator: Estimator | None = None
        require_no_feedback(problem)
        self.accept(problem)

    # The method

    def accept(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot solve, or warn where it solves it badly."""

    @abstractmethod
    def fit_batch(self, scheme: Scheme, continuation: Tensor) -> Fit:
        """The loss on one batch, given the continuation value (N, B, V)."""

    @property
    def trained_y0(self) -> Tensor | None:
        """(V,) the trainable Y_0, if the method has one."""
        return None

    def samples(self, batch: Batch) -> Tensor:
        """(B, 4, V): each path's estimates, in the order of `Column`."""
        return columns(pathwise(self.model, batch), self.problem.exercise)

    @torch.no_grad()
    def predict(self, paths: Any, mode: Mapping[str, float] | None = None) -> Prediction:
        """Y, Z, holdings and exercise decisions along histories, using nothing from their future.

        Args:
            paths: (B, points, state) on the fine grid from time 0, whole or up to today. The
                first axis may be left out, and the last if the state is one number.
            mode: for a script with choices, such as {"rights": 2}: the mode in which the contract
                comes to every date. By default, the rule's own choices lead from today's.
        """
        sampler = self.source.sampler  # First, for its clear error on an untrained solver.
        return predict(self.model, sampler, paths, mode)

    @torch.no_grad()
    def solution(self, t: float, x: Any) -> Solution:
        """Y and Z at a time and some states, for a Markovian problem. Set `problem.region` to train
        for them, or else `path_values` for the states that the paths reach.

        Args:
            t: the time in years, from 0 to the maturity.
            x: (B, state). The first axis may be left out, or the last if the state is one number.
        """
        sampler = self.source.sampler
        return solution(self.model, sampler, t, x)

    @torch.no_grad()
    def hedge_along(
        self, prices: Any, mode: Mapping[str, float] | None = None, **reading: Any
    ) -> HedgedHistory:
        """The value, the holdings and the hedged profit and loss along dated prices.

        From each date, paths are continued to maturity, so each value has a standard error. The
        dates need not lie on the grid. The first is today, unless the problem has its own.

        Args:
            prices: the path of a CSV file; {date: price, or one for each asset}; or a pandas Series
                or DataFrame with dates as its index. Heston and Bates also need the variance.
            mode: as for `predict`. With one, there is no profit and loss.
            **reading: for a file that is ambiguous: `columns`, `date_column`, `day_first` or
                `decimal`.
        """
        sampler, problem, rows = self.source.sampler, self.problem, prices
        problem.require_restartable("history")
        if not isinstance(rows, DatedStates):
            rows = dated_states(as_history(prices, len(problem.start_state), **reading), problem)
        most = self.data.evaluation.max_paths // 8
        along = hedge_along(self.model, sampler, rows.t, rows.states, self.data.seed, most, mode)
        return HedgedHistory.of(rows, along, self.model.vector)

    def settings(self) -> dict[str, Any]:
        training = ("learning_rate", "schedule", "optimiser")
        return {**super().settings(), **{name: getattr(self, name) for name in training}}

    # Paths

    @property
    def _training(self) -> Source:
        source, branches = self._covering, self.architecture.inner_paths * self.problem.nests
        return replace(source, sampler=replace(source.sampler, branches=branches))

    def request(self) -> Request:
        """The batches to ask of the data module."""
        estimator = self._estimator

        def draw(purpose: Purpose, index: int, size: int) -> Batch:
            if estimator and purpose == Purpose.EVALUATE:
                return estimator.design.batch(index, size)
            source = self._training if purpose == Purpose.TRAIN else self.source
            return source.batch(purpose, index, size)

        if estimator is None:
            return Request(draw, self._size, self._drawn)
        own = estimator.design.context
        return Request(
            draw, own.size, self._drawn, lambda: estimator.done, own.evaluation.max_paths
        )

    def setup(self, stage: str) -> None:
        self._estimator = None
        super().setup(stage)

    # Training

    def _begin_training(self, untrained: bool) -> None:
        self.backtracking = Backtracking()
        self.training_budget = TrainingBudget(1.0 if untrained else 0.3, optimiser=self.optimiser)
        if self._earlier is not None and self.problem.start is not None:
            self.training_budget.earlier = iterations_of(self._earlier)

    def training_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Any]:
        model = self.model
        inputs = model.inputs(batch.features)
        continuation = model.value(inputs, batch.features)
        held = continuation.detach()
        waits = squares_wait(batch.features, self.global_step)
        scheme = model.scheme(inputs, batch, held, squares=not waits)
        fit = self.fit_batch(model.for_training(scheme), held)
        realised = fit.realised.detach()
        if batch.origins and (strategy := foresight(batch.features)):
            rule = strategy.following(held.__getitem__)
            with torch.no_grad():
                nested = Nested(model, self._training.sampler, batch, inputs, scheme)
            realised = realised.clone()
            realised[nested.dates[:-1]] = nested.targets(held, rule)
        hedge_loss = (fit.objective * reciprocal_or_zero(model.scale).square()).mean()
        loss = hedge_loss + model.value.loss(continuation, realised, batch.features)
        self._drawn += 1
        self._finite, self._hedge_loss = loss.detach().isfinite(), hedge_loss.detach()
        return {
            "loss": loss,
            "residual": fit.loss.detach().mean(),
            "y0": fit.y0.detach(),
            "bounds": fit.bounds,
        }

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Clipped apart, so that the value's error never slows the hedge.
        for group in self._clipped:
            norm = clip_grad_norm_(
                group, math.inf if self.architecture.paper else 1.0, foreach=True
            )
            if self.trainer.precision != "16-mixed":  # Its scaler overflows on purpose.
                self._finite &= norm.isfinite()
        form, strategy = self.problem.driver_form, self.trainer.strategy
        if form.discount and not (form.linear or self.architecture.paper):
            loss = strategy.reduce(self._hedge_loss.where(self._finite, math.nan))
            if self.backtracking.went_back(float(loss), self):
                return
        if not strategy.reduce_boolean_decision(bool(self._finite)):
            raise NonFiniteError(
                f"the loss is not finite at step {self.global_step + 1}. Try a lower "
                "model.learning_rate, more data.steps or trainer.precision 64, and check the "
                "payoff and driver on extreme paths"
            )

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        budget, step, last = self.training_budget, self.global_step, self.trainer.max_steps
        if last < 0 and budget.due(step):
            with torch.no_grad():
                budget.review(
                    step, self.context(), self.data.batch_size, self.trainer.min_steps or 0
                )
        steers = self.problem.discount_rate is None and self.architecture.sampling_drift
        if steers and not self.problem.exercise.modes and budget.may_steer(step, last):
            self._steer(budget.may_rescale(step, last))

    def on_train_start(self) -> None:
        value = set(self.model.value.parameters())
        self._clipped = [
            [p for p in self.parameters() if (p in value) == own] for own in (False, True)
        ]
        budget, loop = self.training_budget, self.trainer.fit_loop.epoch_loop
        if budget.earlier >= (loop.min_steps or 1) and loop.max_steps < 0:
            loop.min_steps = None  # Earlier days count towards it.
            if self.global_step == 0:
                with torch.no_grad():
                    budget.review_earlier(self.context(), self.data.batch_size)
        self._stop_at_the_end()

    def configure_optimizers(self) -> Any:
        # Under mixed precision, Lightning will not clip for a fused optimiser.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in self.trainer.precision
        chosen = optimiser(self.optimiser, self, self.learning_rate, fused)
        return scheduled(
            chosen,
            self.schedule,
            self.trainer.max_steps,
            self.training_budget,
            lambda: self.backtracking.rate,
        )

    # Evaluation

    def on_test_start(self) -> None:
        self.estimate = None
        self._estimator = Estimator(replace(self.context(), tick=self._tick))

    def context(self) -> EvaluationContext:
        """The model as it stands, on the data module's paths."""
        return EvaluationContext(
            self.model, self.source, self.data.evaluation, self._size, self.trained_y0
        )

    def test_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Any]:
        assert self._estimator is not None
        moments = self._estimator.update(batch)
        self._stop_if_terminated()
        return {"paths": moments.paths, "y0": moments.mean[0], "stderr": moments.stderr[0]}

    def on_test_epoch_end(self) -> None:
        assert self._estimator is not None
        estimator, self._estimator = self._estimator, None
        self.estimate = estimator.result()
        if self.data.evaluation.risk:
            self._notify("on_price", self)
        self._report(with_risk(self.estimate, estimator))
