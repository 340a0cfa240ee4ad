"""The hooks that every solver has: taking data, logging, stopping, and reporting the estimate."""

import signal
from abc import abstractmethod
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_warn
from torch import Tensor

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.estimate import Column, Estimate
from lightning_fbsde.reporting.hedging import HedgedHistory
from lightning_fbsde.risk.prediction import Prediction
from lightning_fbsde.risk.solution import Solution
from lightning_fbsde.sampling.source import Request
from lightning_fbsde.settings import Interrupted, SettingError
from lightning_fbsde.solvers.optimiser import Budget
from lightning_fbsde.solvers.stored import StoredModel


class Solver(StoredModel):
    """The base of `SigSolver` and `FeedbackSolver`. `trainer.test` sets its `estimate`."""

    training_budget: Budget

    @abstractmethod
    def request(self) -> Request:
        """The batches to ask of the data module."""

    @abstractmethod
    def samples(self, batch: Any) -> Tensor:
        """(B, 4, V): each path's estimates, in the order of `Column`."""

    @abstractmethod
    def predict(self, paths: Any) -> Prediction:
        """Y and Z along histories."""

    @abstractmethod
    def solution(self, t: float, x: Any) -> Solution:
        """Y and Z at a time and some states."""

    @abstractmethod
    def hedge_along(self, prices: Any) -> HedgedHistory:
        """The value and the holdings along dated prices."""

    @abstractmethod
    def _begin_training(self, untrained: bool) -> None:
        """Set a new `training_budget`. untrained: whether the weights are new too."""

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        if stage == "predict":
            if data is not None or self._data is None:
                raise SettingError(
                    "trainer.predict takes a trained solver and a dataloader of histories; for a "
                    "price use trainer.test"
                )
            return
        if not isinstance(data, PathDataModule):
            raise SettingError("give the trainer a PathDataModule, as in trainer.fit(solver, data)")
        new = self._data is None
        self.attach(data)
        if stage == "fit" and self.trainer.global_step == 0:
            self._begin_training(new and self._earlier is None)

    # Training

    def on_fit_start(self) -> None:
        self.estimate = None
        if self.trainer.max_steps < 0:  # `min_steps` asks for a whole epoch, and ours never ends.
            self.trainer.fit_loop.min_epochs = 0

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self._stop_at_the_end()
        every = max(getattr(self.trainer, "log_every_n_steps", 1), 1)
        # Logging costs a tenth of a small step, so a paced run logs only what will be written.
        if self.trainer.max_steps >= 0 or self.global_step % every == 0 or batch_idx == 0:
            self.log("loss", outputs["residual"], prog_bar=True, batch_size=batch.size)
            self.log("y0", outputs["y0"][0], prog_bar=True, logger=False, batch_size=batch.size)

    def _stop_at_the_end(self) -> None:
        self.trainer.should_stop |= self.trainer.max_steps < 0 and self.training_budget.over(
            self.global_step
        )

    # Evaluation

    def validation_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        samples = self.samples(batch)
        y0 = samples[:, Column.Y0]
        metrics = {"loss/validation": y0.var(0).mean(), "y0/validation": y0[:, 0].mean()}
        self.log_dict(metrics, batch_size=batch.size, sync_dist=True)
        return samples

    def predict_step(self, batch: Any, batch_idx: int = 0) -> dict[str, Any]:
        """The fields of `predict`, for a batch of histories."""
        whole = isinstance(batch, list | tuple) and len(batch) == 1  # As a TensorDataset gives.
        return vars(self.predict(batch[0] if whole else batch))

    def _tick(self, task: str) -> None:
        """Let callbacks follow, and stop, the parts of an estimate that lie outside the loop."""
        self._notify("on_side_batch_end", task)
        self._stop_if_terminated()

    def _notify(self, hook: str, *args: Any) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            if hasattr(callback, hook):
                getattr(callback, hook)(self.trainer, *args)

    def _stop_if_terminated(self) -> None:
        """Lightning notes a SIGTERM, but acts on it only between the batches of its own loops."""
        trainer = self.trainer
        if trainer.strategy.reduce_boolean_decision(trainer.received_sigterm, all=False):
            raise Interrupted(128 + signal.SIGTERM)

    def _report(self, estimate: Estimate) -> None:
        self.estimate = estimate
        self._stop_if_terminated()
        for text in estimate.warnings:
            rank_zero_warn(text, category=UntrustedResult)
        for name in ("y0", "stderr"):
            # A process group takes tensors on its own device alone.
            values = torch.tensor(getattr(estimate, name), dtype=torch.float64, device=self.device)
            for i, value in enumerate(values.reshape(-1)):
                self.log(f"{name}_{i}" if i else name, value, sync_dist=True, reduce_fx="max")
