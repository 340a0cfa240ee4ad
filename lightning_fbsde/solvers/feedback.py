"""The solver of coupled FBSDEs and of control problems."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NoReturn, get_args

import torch
from torch import Tensor

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.feedback import building, histories
from lightning_fbsde.feedback.context import FeedbackContext, NoiseBatch
from lightning_fbsde.feedback.diagnostics import shortfall_aim, trusted_half_width
from lightning_fbsde.feedback.estimator import FeedbackEstimator
from lightning_fbsde.feedback.expansion import FEW
from lightning_fbsde.feedback.levels import Base, outcome
from lightning_fbsde.feedback.model import FeedbackModel, Outcome
from lightning_fbsde.feedback.rollout import Draws, Rollout
from lightning_fbsde.feedback.shortfall import shortfall
from lightning_fbsde.model.settings import Optimiser, Schedule, widths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.risk.advice import mode_number
from lightning_fbsde.risk.prediction import Prediction
from lightning_fbsde.risk.solution import Solution
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Request
from lightning_fbsde.settings import NonFiniteError, SettingError, choice, count, positive
from lightning_fbsde.solvers import reuse
from lightning_fbsde.solvers.backtracking import Backtracking
from lightning_fbsde.solvers.optimiser import optimiser, scheduled
from lightning_fbsde.solvers.rounds import Rounds
from lightning_fbsde.solvers.solver import Solver
from lightning_fbsde.tensors import full_precision

# New networks are scaled again before these iterations, since the paths move as they learn.
_RESCALED = (8, 24)
_RATE, _NARROW, _WIDE = 0.04, (32, 32), (64, 64)
# A review takes this share of the work of the estimate's own measurement.
_REVIEW = 0.25


class FeedbackSolver(Solver):
    """For a `CoupledSDE`, a `ControlledSDE` or `UncertainVolatility`: paths that read the solution.

    It rolls the paths forward under its networks, and learns the value and its first two
    derivatives along them. `trainer.test` then sets `estimate`.

    Args:
        problem: what to solve.
        hidden: the widths of each network's hidden layers; by default, wider for a larger state.
        learning_rate: the optimiser's peak rate; by default, lower for a larger state.
        optimiser: soap, or adam, which needs several times as many iterations.
        schedule: one_cycle warms up and then decays to zero at the last iteration.
    """

    model: FeedbackModel
    training_budget: Rounds

    def __init__(
        self,
        problem: Problem,
        hidden: Sequence[int] | None = None,
        learning_rate: float | None = None,
        optimiser: Optimiser = "soap",
        schedule: Schedule = "one_cycle",
    ) -> None:
        super().__init__(problem)
        if not problem.has_feedback:
            raise SettingError(
                f"FeedbackSolver needs a process that reads the solution, and "
                f"{type(problem.process).__name__} does not: use BackwardSigSolver"
            )
        choice("model.optimiser", optimiser, get_args(Optimiser))
        choice("model.schedule", schedule, get_args(Schedule))
        size = max(len(problem.start_state) / FEW, 1)
        hidden = (_NARROW if size == 1 else _WIDE) if hidden is None else hidden
        learning_rate = round(_RATE / size**0.5, 4) if learning_rate is None else learning_rate
        self.hidden, self.optimiser = widths("model.hidden", hidden), optimiser
        self.learning_rate, self.schedule = positive("model.learning_rate", learning_rate), schedule
        self.training_budget, self.backtracking = Rounds(), Backtracking()
        self._estimator: FeedbackEstimator | None = None
        self._checked: object = None

    # For users

    @torch.no_grad()
    def simulate(self, paths: int = 1000, seed: int = 0) -> Tensor:
        """(B, F+1, state) fresh paths under the learned policy, or the learned Y and Z.

        Args:
            paths: B.
            seed: fixes them.
        """
        size, seed = count("paths", paths), count("seed", seed, low=0)
        return histories.simulated(self._frozen, size, seed)

    @torch.no_grad()
    def policy(self, paths: Any) -> Tensor:
        """(B, n, controls) the control along histories, using nothing from their future.

        There is one for each step date that they reach, as in `predict`. At maturity nothing is
        left to decide, and the last control is repeated.

        Args:
            paths: (B, points, state) on the fine grid from time 0, whole or up to today. The
                first axis may be left out, and the last if the state is one number.
        """
        return histories.policy(self._frozen, paths)

    @torch.no_grad()
    def predict(self, paths: Any, mode: None = None) -> Prediction:
        """Y, Z, holdings and exercise decisions along histories, which are as for `policy`."""
        mode_number(self.problem, mode)
        return histories.predict(self._frozen, paths)

    @torch.no_grad()
    def solution(self, t: float, x: Any) -> Solution:
        """Y and Z at a time and some states (B, state) that the paths reach, if the problem is
        Markovian."""
        return histories.solution(self._frozen, t, x)

    def hedge_along(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: use `predict`."""
        raise self.problem.feedback_refusal("hedge_along")

    # Building and saving

    def settings(self) -> dict[str, Any]:
        names = ("hidden", "learning_rate", "optimiser", "schedule")
        return {name: getattr(self, name) for name in names}

    def check(self, data: PathDataModule) -> None:
        data = self._with_kept_terms(data)
        self._require_own_problem(data)
        key = (data.sampler, data.batch_size, data.evaluation, data.like.device, data.like.dtype)
        if self._checked != key:
            weights = building.checked(data.source, data.evaluation, self.hidden, data.batch_size)
            if self._earlier and self._data is None:
                reuse.require_same_shapes(self._earlier, self.describe(data), weights)
        self._checked = key

    def attach(self, data: PathDataModule, pilot: bool = True) -> None:
        data = self._with_kept_terms(data)
        self.check(data)
        self._greet(data)
        first, self._data = self._data is None, data
        self._sampler = building.suited(data.sampler)
        if not first:
            return
        self.model = building.untrained(data.source, self.hidden)
        if self._earlier is not None:
            self.model.load_state_dict(reuse.weights_of(self._earlier, self.model.state_dict()))
            self.model.start.copy_(data.like.new_tensor(self.problem.start_state))
        elif pilot:
            building.prepare(self._context)

    def _progress(self) -> dict[str, Any]:
        return {"pace": asdict(self.training_budget), "backtracking": dict(vars(self.backtracking))}

    def _resume(self, checkpoint: dict[str, Any], progress: dict[str, Any]) -> None:
        self.training_budget = Rounds(**progress["pace"])
        self.backtracking = Backtracking(**progress.get("backtracking", {}))

    # Paths

    @property
    def _context(self) -> FeedbackContext:
        source = self.data.source
        source = replace(source, sampler=self._sampler.on(source.like))
        return FeedbackContext(self.model, source, self.data.evaluation, self._tick)

    @property
    def _frozen(self) -> FeedbackContext:
        """With no trainer: on the weights' own device, and the contract's own dates."""
        source = replace(self.data.source, like=self.model.start.new_empty(0), rank=0, world_size=1)
        source = replace(source, sampler=replace(self._sampler, refinement=1).on(source.like))
        return FeedbackContext(self.model, source, self.data.evaluation)

    def request(self) -> Request:
        context, estimator = self._context, self._estimator

        def draw(purpose: Purpose, index: int, size: int) -> NoiseBatch:
            return NoiseBatch(context.noise(purpose, index, size, whole=purpose == Purpose.TRAIN))

        return Request(draw, context.size, self._drawn, lambda: bool(estimator and estimator.done))

    def samples(self, batch: NoiseBatch) -> Tensor:
        context = self._context
        found = context.map(
            Purpose.VALIDATE, 0, len(batch.pieces), lambda i, _: outcome(context, batch.pieces[i])
        )
        columns = [(each.y0, *self._ordered(each), each.unhedged) for each in found]
        return torch.cat([torch.stack(each, 1) for each in columns])

    @torch.no_grad()
    def learned(self, batch: NoiseBatch) -> tuple[Rollout, Tensor, Tensor]:
        """Paths of the batch, and the networks' Y (N, B, V) and Z (N, B, V, noise) along them."""
        context = self._context
        draws = Draws.of(batch.pieces[0], context.sampler)
        rollout = self.model.roll(context.sampler, draws, steered=False)
        return rollout, *histories.along(self.model, rollout)

    def _ordered(self, found: Outcome) -> tuple[Tensor, Tensor]:
        return self.problem.exercise.ordered(found.y0, found.foreseen)

    # Training

    def setup(self, stage: str) -> None:
        self._estimator = None
        super().setup(stage)

    def _begin_training(self, untrained: bool) -> None:
        self.training_budget, self.backtracking = Rounds(1.0 if untrained else 0.3), Backtracking()

    def on_train_start(self) -> None:
        self._stop_at_the_end()

    def on_train_batch_start(self, batch: NoiseBatch, batch_idx: int) -> None:
        budget, step, last = self.training_budget, self.global_step, self.trainer.max_steps
        if step in _RESCALED and budget.peak == 1 and not 0 <= last < 3 * step:
            building.rescale(self._context, step)
        if last < 0 and budget.due(step):
            budget.review(*self._left(budget.count))

    def _left(self, index: int) -> tuple[float, ...]:
        """What the networks' errors leave: at most, over its aim; and at least, over its limit."""
        context, evaluation = self._context, self.data.evaluation
        base = Base(context)
        base.add(
            context.noise(Purpose.PILOT_ESTIMATE, index, min(context.size, evaluation.pilot_paths))
        )
        y0, foreseen = base.moments.mean
        aim, limit = shortfall_aim(context, y0), trusted_half_width(context, y0) / 2
        # A closer measurement could not change the verdict: `most` is at most twice `allowance`.
        enough = (aim / 2).maximum(self.training_budget.tolerated * limit)
        found, gap = shortfall(context, enough, index, _REVIEW), (foreseen - y0).abs()
        pairs = ((found.most + gap, aim), (found.least + gap, limit))
        return tuple(float((left / size.clamp(min=1e-300)).max()) for left, size in pairs)

    def training_step(self, batch: NoiseBatch, batch_idx: int = 0) -> dict[str, Any]:
        model = self.model
        with full_precision(self.device):
            rollout = model.explore(self._context.sampler, batch.pieces[0])
            found, actor = model.losses(rollout)
            loss = (value := model.value_loss(found)) + actor
        model.adjust(rollout, found, self.trainer.strategy.reduce)
        self._drawn += 1
        self._finite, self._value_loss = loss.detach().isfinite(), value.detach()
        bounds = torch.stack(self._ordered(found)).detach().mean(1)
        return {
            "loss": loss,
            "residual": found.y0.detach().var(0).mean(),
            "y0": found.y0.detach().mean(0),
            "bounds": bounds if self.problem.exercise.early else None,
        }

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norms = self.model.clip_gradients()
        if self.trainer.precision != "16-mixed":  # Its scaler overflows on purpose.
            self._finite &= norms.isfinite().all()
        strategy = self.trainer.strategy
        loss = strategy.reduce(self._value_loss.where(self._finite, math.nan))
        if self.backtracking.went_back(float(loss), self):
            return
        if not strategy.reduce_boolean_decision(bool(self._finite)):
            raise NonFiniteError(
                f"the loss is not finite at step {self.global_step + 1}. Try a lower "
                "model.learning_rate or more data.steps, bound any control, and check the "
                "process and payoff on extreme paths"
            )

    def configure_optimizers(self) -> Any:
        chosen = optimiser(self.optimiser, self, self.learning_rate, fused=False)
        steps, budget = self.trainer.max_steps, self.training_budget
        return scheduled(chosen, self.schedule, steps, budget, lambda: self.backtracking.rate)

    # Evaluation

    def on_test_start(self) -> None:
        self.estimate, self._estimator = None, FeedbackEstimator(self._context)

    def test_step(self, batch: NoiseBatch, batch_idx: int = 0) -> dict[str, Any]:
        assert self._estimator is not None
        interval = self._estimator.update(batch.pieces)
        self._stop_if_terminated()
        return {"paths": interval.value.paths, "y0": interval.y0[0], "stderr": interval.stderr[0]}

    def on_test_epoch_end(self) -> None:
        assert self._estimator is not None
        estimator, self._estimator = self._estimator, None
        self._report(estimator.result())
