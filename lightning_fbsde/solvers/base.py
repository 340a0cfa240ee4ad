"""What the forward and backward solvers share."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple, get_args

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities import rank_zero_warn
from torch import Tensor
from torch.nn.utils import clip_grad_norm_

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.doubts import UntrustedResult
from lightning_fbsde.estimation.estimate import Column, Estimate
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.pathwise import columns, pathwise
from lightning_fbsde.estimation.prediction import Prediction, predict
from lightning_fbsde.estimation.risk import complete, scenario_samplers
from lightning_fbsde.estimation.trial import Trial
from lightning_fbsde.model.architecture import Architecture, widths
from lightning_fbsde.model.embedding import EmbeddingKind
from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.model.networks import Activation
from lightning_fbsde.model.recursion import Recursion
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.memory import Footprint
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Request, Source
from lightning_fbsde.settings import NonFiniteError, SettingError, choice, positive
from lightning_fbsde.signatures.backend import BackendName
from lightning_fbsde.solvers import checkpoint as checkpoints
from lightning_fbsde.solvers import reuse
from lightning_fbsde.solvers.optimiser import Schedule, adam
from lightning_fbsde.solvers.pace import Pace
from lightning_fbsde.tensors import reciprocal_or_zero


class Fit(NamedTuple):
    """How a batch went.

    Attributes:
        loss: (V,) the paper's loss, in squared money.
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


class SigSolver(LightningModule, ABC):
    """Learns Z from signatures of the path so far. `trainer.test` then sets `estimate`.

    Args:
        problem: what to solve.
        hidden: the widths of the hidden layers for Z.
        value_hidden: the same for the continuation value.
        activation: the hidden layers' nonlinearity.
        share_weights: one network for Z at all steps, given the time; false for one per step.
        state_inputs: give Z's networks X and the running states, beside the signature.
        asset_increments: hedge with the assets' gains in place of dW, where there are assets.
        directions: how many learned directions carry higher-order martingale terms.
        embedding: a trainable map to fewer dimensions, ahead of the signature.
        embedding_size: its output dimension.
        learning_rate: Adam's peak rate.
        schedule: one_cycle warms up and then decays to zero at the last step. Unless
            `trainer.max_steps` is set, that step is chosen for the least total work.
        ranks: for a payoff that treats its assets alike, the networks see this many of the leading
            ones, in order, and no signature; 0 for the ordinary inputs.
        inner_paths: with early exercise, train the value on this many continuations a date.
        proportional: learn the value in units of the first price, as suits a lookback.
    """

    model: Model
    tighten: bool = True

    def __init__(
        self,
        problem: Problem,
        hidden: Sequence[int] = (64, 64),
        value_hidden: Sequence[int] = (32, 32),
        activation: Activation = "silu",
        share_weights: bool = True,
        state_inputs: bool = True,
        asset_increments: bool = True,
        directions: int = 1,
        embedding: EmbeddingKind | None = None,
        embedding_size: int = 3,
        learning_rate: float = 0.02,
        schedule: Schedule = "one_cycle",
        ranks: int = 0,
        inner_paths: int = 0,
        proportional: bool = False,
    ) -> None:
        super().__init__()
        choice("model.schedule", schedule, get_args(Schedule))
        self.problem = problem
        self.architecture = Architecture(
            widths("model.hidden", hidden),
            widths("model.value_hidden", value_hidden),
            activation,
            share_weights,
            state_inputs,
            asset_increments,
            directions,
            embedding,
            embedding_size,
            ranks,
            inner_paths,
            proportional,
        )
        self.learning_rate = positive("model.learning_rate", learning_rate)
        self.schedule = schedule
        self.estimate: Estimate | None = None
        self._data: PathDataModule | None = None
        self._estimator: Estimator | None = None
        self.pace = Pace()
        self._adapted: tuple[Any, Any] = (None, None)
        self._earlier: dict[str, Any] | None = None
        self._drawn = 0  # Training batches so far, over every fit.
        self._ignored: dict[str, Any] = {}
        self.accept(problem)

    # The method

    @abstractmethod
    def accept(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot solve, or warn where it solves it badly."""

    @abstractmethod
    def fit_batch(self, recursion: Recursion, continuation: Tensor) -> Fit:
        """The loss on one batch, given the continuation value (N, B, V)."""

    def start_at(self, y0: Tensor) -> None:
        """Called once the model is built, with the pilot batch's estimate (V,)."""

    @property
    def trained_y0(self) -> Tensor | None:
        """(V,) the trainable Y_0, if the method has one."""
        return None

    def samples(self, batch: Batch) -> Tensor:
        """(B, 4, V): each path's estimates, in the order of `Column`."""
        return columns(pathwise(self.model, batch, self.trained_y0))

    @torch.no_grad()
    def predict(self, paths: Any) -> Prediction:
        """Y, Z, holdings and exercise decisions along histories, using nothing from their future.

        Args:
            paths: (B, points, state) on the fine grid from time 0, whole or up to today. The
                first axis may be left out, and the last if the state is one number.
        """
        sampler = self.source.sampler  # First, for its clear error on an untrained solver.
        return predict(self.model, sampler, paths)

    def start_from(self, path: Any) -> None:
        """Take the first weights from a checkpoint, whose market, terms or maturity may differ."""
        if self._data is not None:
            raise SettingError("weights_from needs a solver that has no networks yet")
        self._earlier = checkpoints.read_checkpoint(path, "weights_from")

    # Building

    @property
    def data(self) -> PathDataModule:
        if self._data is None:
            raise SettingError("this solver has no networks yet: fit it, or load a checkpoint")
        return self._data

    @property
    def grid(self) -> TimeGrid:
        return self.data.sampler.grid

    @property
    def source(self) -> Source:
        """The data module's paths, in the form that the model takes."""
        return self._source_of(self.data)

    @property
    def _training(self) -> Source:
        source, bounded = (
            self.source,
            self.problem.early_exercise and self.problem.discount_rate is not None,
        )
        return replace(
            source,
            sampler=replace(source.sampler, branches=bounded * self.architecture.inner_paths),
        )

    def _source_of(self, data: PathDataModule) -> Source:
        if self._data is None:
            return replace(data.source, sampler=self.architecture.adapt(data.sampler))
        if self._adapted[0] is not data.sampler:
            self._adapted = (data.sampler, self.model.adapt(data.sampler))
        return replace(data.source, sampler=self._adapted[1])

    def request(self) -> Request:
        """The batches to ask of the data module."""
        estimator = self._estimator

        def draw(purpose: Purpose, index: int, size: int) -> Batch:
            return (self._training if purpose == Purpose.TRAIN else self.source).batch(
                purpose, index, size
            )

        return Request(draw, self._size, self._drawn, lambda: bool(estimator and estimator.done))

    def setup(self, stage: str) -> None:
        data, self._estimator = getattr(self.trainer, "datamodule", None), None
        if stage == "predict":
            if data is not None or self._data is None:
                raise SettingError(
                    "trainer.predict takes a trained solver and a dataloader of histories; for a "
                    "price use trainer.test"
                )
            return
        if not isinstance(data, PathDataModule):
            raise SettingError("give the trainer a PathDataModule, as in trainer.fit(solver, data)")
        if stage == "fit" and self.trainer.global_step == 0:
            self.pace = Pace(peak=1.0 if self._earlier is None and self._data is None else 0.3)
        self.attach(data)

    def check(self, data: PathDataModule) -> Footprint:
        """The memory that a path takes, or a `SettingError` if `data` does not suit the model."""
        if data.sampler.problem.describe() != self.problem.describe():
            raise SettingError("the solver and the data module were given different problems")
        if data.trainer and getattr(data.trainer.strategy, "_start_method", "popen") != "popen":
            raise SettingError(
                "trainer.strategy: use ddp; a spawned process cannot return its model"
            )
        sampler = self.architecture.adapt(data.sampler)
        footprint = self.architecture.check(sampler, data.batch_size, data.like)
        data.evaluation.size(footprint, data.batch_size, data.like)
        scenario_samplers(data.sampler, data.evaluation)
        if self._earlier is not None and self._data is None:
            weights = self._blank_model(self._source_of(data)).state_dict()
            reuse.require_same_shapes(self._earlier, self.describe(data), weights)
        return footprint

    def attach(self, data: PathDataModule, pilot: bool = True) -> None:
        """Take paths from `data`. The first time, build the model and scale it on a pilot batch."""
        footprint = self.check(data)
        if self._data is not None:
            checkpoints.require_same(self.describe(self._data), self.describe(data), "the solver")
        else:
            for remark in self.problem.payoff.remarks(self.problem):
                rank_zero_warn(remark)
            size = footprint.comfortable_size(
                data.batch_size, data.evaluation.pilot_paths, data.like
            )
            self._build(self._source_of(data), size if pilot else 0)
        self._data = data
        self._size = data.evaluation.size(footprint, data.batch_size, data.like)

    def _blank_model(self, source: Source) -> Model:
        # Weights come from the data's seed, so they are the same on every rank.
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(source.seeds(Purpose.WEIGHTS, 0)[0])
            example = source.batch(Purpose.PILOT, 0, 2).history
            return Model(source.sampler, self.architecture, example, self.tighten).to(source.like)

    @torch.no_grad()
    def _build(self, source: Source, pilot: int) -> None:
        self.model = self._blank_model(source)
        y0 = (
            self.model.fit(source.batch(Purpose.PILOT, 0, pilot)) if pilot else 0 * self.model.scale
        )
        if self._earlier is not None:
            self.model = reuse.best_start(self.model, self._earlier, source, pilot)
        self.start_at(y0)

    # Training

    def on_fit_start(self) -> None:
        self.estimate = None

    def training_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Any]:
        model = self.model
        inputs = model.inputs(batch.history)
        continuation = model.value(inputs, batch.history)
        recursion = model.recursion(inputs, batch)
        fit, held = self.fit_batch(recursion, continuation.detach()), continuation.detach()
        realised = fit.realised.detach()
        if batch.origins:
            nested, rule = (
                Nested(model, self._training.sampler, batch, recursion),
                ExerciseRule(batch.history),
            )
            realised = realised.clone()
            realised[nested.dates[:-1]] = nested.targets(held, rule.stop(held[rule.early_steps]))
        loss = (fit.objective * reciprocal_or_zero(model.scale).square()).mean()
        loss = loss + model.value.loss(continuation, realised, batch.history)
        self._drawn += 1
        self._finite = loss.detach().isfinite()
        return {
            "loss": loss,
            "residual": fit.loss.detach().mean(),
            "y0": fit.y0.detach(),
            "bounds": fit.bounds,
        }

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # Clipped apart, so that the value's error never slows the hedge.
        value = set(self.model.value.parameters())
        for in_value in (False, True):
            norm = clip_grad_norm_([p for p in self.parameters() if (p in value) == in_value], 1.0)
            if self.trainer.precision != "16-mixed":  # Its scaler overflows on purpose.
                self._finite &= norm.isfinite()
        if not self.trainer.strategy.reduce_boolean_decision(bool(self._finite)):
            raise NonFiniteError(
                f"the loss is not finite at step {self.global_step + 1}. Try a lower "
                "model.learning_rate, more data.steps or trainer.precision 64, and check the "
                "payoff and driver on extreme paths"
            )

    def on_train_batch_end(self, outputs: Any, batch: Batch, batch_idx: int) -> None:
        self.log("loss", outputs["residual"], prog_bar=True, batch_size=batch.size)
        self.log("y0", outputs["y0"][0], prog_bar=True, logger=False, batch_size=batch.size)
        self._stop_at_the_end()

    def on_train_batch_start(self, batch: Batch, batch_idx: int) -> None:
        if self.trainer.max_steps < 0 and self.pace.due(self.global_step):
            with torch.no_grad():
                self.pace.review(self.global_step, self._trial(), self.data.batch_size)

    def on_train_start(self) -> None:
        self._stop_at_the_end()

    def _stop_at_the_end(self) -> None:
        self.trainer.should_stop |= self.trainer.max_steps < 0 and self.pace.over(self.global_step)

    def configure_optimizers(self) -> Any:
        # Under mixed precision, Lightning will not clip for a fused optimiser.
        fused = self.device.type in ("cpu", "cuda") and "mixed" not in self.trainer.precision
        steps = self.trainer.max_steps
        return adam(self.parameters(), self.learning_rate, self.schedule, steps, fused, self.pace)

    # Evaluation

    def validation_step(self, batch: Batch, batch_idx: int = 0) -> Tensor:
        samples = self.samples(batch)
        y0 = samples[:, Column.Y0]
        metrics = {"loss/validation": y0.var(0).mean(), "y0/validation": y0[:, 0].mean()}
        self.log_dict(metrics, batch_size=batch.size, sync_dist=True)
        return samples

    def predict_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Any]:
        """The fields of `predict`, for a batch of histories."""
        whole = isinstance(batch, list | tuple) and len(batch) == 1  # As a TensorDataset gives.
        return vars(self.predict(batch[0] if whole else batch))

    def on_test_start(self) -> None:
        self.estimate = None
        self._estimator = Estimator(replace(self._trial(), tick=self._tick))

    def _trial(self) -> Trial:
        return Trial(self.model, self.source, self.data.evaluation, self._size, self.trained_y0)

    def _tick(self, task: str) -> None:
        """Let callbacks follow, and stop, the parts of an estimate that lie outside the loop."""
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if hasattr(callback, "on_side_batch_end"):
                callback.on_side_batch_end(self.trainer, task)

    def test_step(self, batch: Batch, batch_idx: int = 0) -> dict[str, Any]:
        assert self._estimator is not None
        moments = self._estimator.update(batch)
        return {"paths": moments.paths, "y0": moments.mean[0], "stderr": moments.stderr[0]}

    def on_test_epoch_end(self) -> None:
        assert self._estimator is not None
        self.estimate, self._estimator = complete(self._estimator), None
        for text in self.estimate.warnings:
            rank_zero_warn(text, category=UntrustedResult)
        for name in ("y0", "stderr"):
            values = torch.tensor(getattr(self.estimate, name), dtype=torch.float64).reshape(-1)
            for i, value in enumerate(values):
                self.log(f"{name}_{i}" if i else name, value, sync_dist=True, reduce_fx="max")

    # Checkpoints

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the problem."""
        training = {"learning_rate": self.learning_rate, "schedule": self.schedule}
        return {**asdict(self.architecture), **training}

    def describe(self, data: PathDataModule) -> dict[str, Any]:
        """Everything needed to rebuild the solver on `data`, as plain values."""
        return checkpoints.describe(type(self), self.settings(), data)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = self.describe(self.data)
        job = os.environ.get("SLURM_JOB_ID")
        checkpoint[checkpoints.PROGRESS_KEY] = {
            "batches": self._drawn,
            "job": job,
            "pace": asdict(self.pace),
        }
        checkpoints.save_parts(checkpoint, self.problem)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        trainer = self._trainer
        if trainer and checkpoints.is_left_over(checkpoint, trainer, self._drawn == 0):
            rank_zero_warn(
                f"ignoring {trainer.ckpt_path}, which this SLURM job did not leave on being "
                "requeued. To use it, rename it and give it as ckpt_path"
            )
            # Lightning has no way to decline a checkpoint, but skips an empty one.
            checkpoint.clear()
            checkpoint["state_dict"], self._ignored = self.state_dict(), checkpoint
            return
        checkpoints.require_same(checkpoints.description(checkpoint), self.describe(self.data))
        checkpoints.require_same_parts(checkpoint, self.problem)
        checkpoints.migrate_weights(checkpoint)
        steps = checkpoint["global_step"] * (trainer.accumulate_grad_batches if trainer else 1)
        progress = checkpoint.get(checkpoints.PROGRESS_KEY, {})
        self._drawn, self.pace = progress.get("batches", steps), Pace(**progress.get("pace", {}))
        self.estimate = None

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        keys = super().load_state_dict(*args, **kwargs)
        self._ignored.clear()
        self._adapted = (None, None)
        return keys

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        problem: Problem | None = None,
        signature_backend: BackendName = "auto",
        no_imports: bool = False,
    ) -> "SigSolver":
        """Rebuild a trained solver. Its `data` is ready for `trainer.test`.

        Args:
            checkpoint_path: the file, or a URL that fsspec can open.
            map_location: the device to put it on; by default, the CPU.
            problem: needed only if the checkpoint's own classes cannot be imported.
            signature_backend: any backend serves any checkpoint.
            no_imports: build only this package's classes. Without it, a file can run code.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        solver, data = checkpoints.construct(
            checkpoint, cls, problem, signature_backend, no_imports
        )
        weights = checkpoint["state_dict"]
        solver.attach(data, pilot=False)
        solver.on_load_checkpoint(checkpoint)
        solver.to(weights["model.start"].dtype).load_state_dict(weights)
        return solver.to(map_location or "cpu")
