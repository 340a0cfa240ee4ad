"""The part of any solver that describes it, saves it and loads it."""

import copy
import inspect
import os
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Self

from pytorch_lightning import LightningModule
from pytorch_lightning.utilities import rank_zero_warn

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.shifts import with_terms
from lightning_fbsde.settings import SettingError
from lightning_fbsde.signatures.backend import BackendName
from lightning_fbsde.solvers import checkpoint as checkpoints
from lightning_fbsde.solvers import reuse


class StoredModel(LightningModule, ABC):
    """A model that is built once the data's shapes are known, and that a checkpoint can rebuild."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        self.problem = self._as_given = problem
        self.estimate: Estimate | None = None
        self.kept_terms: dict[str, Any] = {}
        self._data: PathDataModule | None = None
        self._earlier: dict[str, Any] | None = None
        self._ignored: dict[str, Any] = {}
        self._drawn = 0  # Training batches so far, over every fit.

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, but for the problem."""

    @abstractmethod
    def check(self, data: PathDataModule) -> Any:
        """Raise `SettingError` if `data` does not suit the model."""

    @abstractmethod
    def attach(self, data: PathDataModule, pilot: bool = True) -> None:
        """Take paths from `data`. The first time, build the model and scale it on a pilot batch."""

    @abstractmethod
    def _progress(self) -> dict[str, Any]:
        """What training needs to go on, beside the weights and the optimiser."""

    @abstractmethod
    def _resume(self, checkpoint: dict[str, Any], progress: dict[str, Any]) -> None:
        """Take that up again."""

    # Its data

    @property
    def data(self) -> PathDataModule:
        if self._data is None:
            raise SettingError("this solver has no networks yet: fit it, or load a checkpoint")
        return self._data

    @property
    def grid(self) -> TimeGrid:
        return self.data.sampler.grid

    def start_from(self, path: Any) -> None:
        """Take the first weights from a checkpoint, whose market, terms or maturity may differ.

        Terms that it took from its own market, such as a note's initial levels, stay as they were
        unless `problem` states them. They are put in `kept_terms`, and `problem` is replaced.

        Args:
            path: a run folder or a checkpoint; or its content, if that is read already.
        """
        if self._data is not None:
            raise SettingError("weights_from needs a solver that has no networks yet")
        read = isinstance(path, dict)
        self._earlier = path if read else checkpoints.read_checkpoint(path, "weights_from")
        self.kept_terms = reuse.kept_terms(self._earlier, self.problem)
        if self.kept_terms:
            self._as_given, self.problem = self.problem, with_terms(self.problem, self.kept_terms)
        for name, value in self.kept_terms.items():
            rank_zero_warn(
                f"problem.payoff.{name} stays at {value}, as in weights_from: set it to change that"
            )
        if moved := reuse.moved_dates(self._earlier, self.problem):
            rank_zero_warn(moved)

    def _with_kept_terms(self, data: PathDataModule) -> PathDataModule:
        if not self.kept_terms or data.sampler.problem.describe() != self._as_given.describe():
            return data
        twin = copy.copy(data)
        twin.sampler = replace(data.sampler, problem=self.problem)
        return twin

    def _require_own_problem(self, data: PathDataModule) -> None:
        if data.sampler.problem.describe() != self.problem.describe():
            raise SettingError("the solver and the data module were given different problems")
        if data.trainer and getattr(data.trainer.strategy, "_start_method", "popen") != "popen":
            raise SettingError(
                "trainer.strategy: use ddp; a spawned process cannot return its model"
            )

    def _greet(self, data: PathDataModule) -> None:
        """Before `attach`: refuse data that differs from the last, or else remark on the terms."""
        if not self.problem.traits.runs:  # The data module has probed it on its own grid.
            self.problem = data.sampler.problem
        if self._data is not None:
            checkpoints.require_same(self.describe(self._data), self.describe(data), "the solver")
            return
        for remark in self.problem.payoff.remarks(self.problem):
            rank_zero_warn(remark)

    # Checkpoints

    def describe(self, data: PathDataModule) -> dict[str, Any]:
        """Everything needed to rebuild the solver on `data`, as plain values."""
        return checkpoints.describe(type(self), self.settings(), data)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[checkpoints.KEY] = self.describe(self.data)
        job = os.environ.get("SLURM_JOB_ID")
        checkpoint[checkpoints.PROGRESS_KEY] = {
            "batches": self._drawn,
            "job": job,
            "step_dates": self.grid.step_dates.tolist(),
            **self._progress(),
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
        steps = checkpoint["global_step"] * (trainer.accumulate_grad_batches if trainer else 1)
        progress = checkpoint.get(checkpoints.PROGRESS_KEY, {})
        self._drawn, self.estimate = progress.get("batches", steps), None
        self._resume(checkpoint, progress)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        keys = super().load_state_dict(*args, **kwargs)
        self._ignored.clear()
        return keys

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        problem: Problem | None = None,
        signature_backend: BackendName = "auto",
        no_imports: bool = False,
        network: Any = None,
        value_network: Any = None,
    ) -> Self:
        """Rebuild a trained solver. Its `data` is ready for `trainer.test`.

        Args:
            checkpoint_path: the file, or a URL that fsspec can open.
            map_location: the device to put it on; by default, the CPU.
            problem: needed only if the checkpoint's own classes cannot be imported.
            signature_backend: any backend serves any checkpoint.
            no_imports: build only this package's classes. Without it, a file can run code.
            network: the class of `model.network`; needed only if it cannot be imported.
            value_network: the same for `model.value_network`.
        """
        checkpoint = checkpoints.read_checkpoint(checkpoint_path)
        given = {"network": network, "value_network": value_network}
        networks = {name: each for name, each in given.items() if each is not None}
        base = StoredModel if inspect.isabstract(cls) else cls  # An abstract one opens any.
        solver, data = checkpoints.construct(
            checkpoint, base, problem, signature_backend, no_imports, networks
        )
        weights = checkpoint["state_dict"]
        solver.attach(data, pilot=False)
        solver.on_load_checkpoint(checkpoint)
        solver.to(weights["model.start"].dtype).load_state_dict(weights)
        return solver.to(map_location or "cpu")
