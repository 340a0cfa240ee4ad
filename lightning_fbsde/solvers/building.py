"""The part of a solver that builds its model for a data module."""

from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_warn
from torch import Tensor

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.settings import ModelSettings
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.risk.scenarios import scenario_samplers
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.footprint import Footprint
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers import checkpoint as checkpoints
from lightning_fbsde.solvers import reuse
from lightning_fbsde.solvers.backtracking import Backtracking
from lightning_fbsde.solvers.budget import TrainingBudget
from lightning_fbsde.solvers.solver import Solver
from lightning_fbsde.tensors import full_precision

_STEERING_PATHS = 512
# Apart from the pilots that build the model.
_STEERING_PILOT = 16


class ModelBuilder(Solver):
    """A solver with a `Model`."""

    model: Model
    training_budget: TrainingBudget
    tighten: bool = True

    def __init__(self, problem: Problem, architecture: ModelSettings) -> None:
        super().__init__(problem)
        self.architecture = architecture
        self.training_budget, self.backtracking = TrainingBudget(), Backtracking()
        self._adapted: tuple[Any, Any] = (None, None)  # A sampler, and its form for the model.
        self._checked: tuple[object, Footprint] | None = None

    # Building

    def start_at(self, y0: Tensor) -> None:
        """Called once the model is built, with the pilot batch's estimate (V,)."""

    def moved_to(self, y0: Tensor) -> None:
        """Called when the sampling drift has changed, with the new pilot's estimate (V,)."""

    @property
    def pace(self) -> TrainingBudget:
        """`training_budget`, by the name that users' callbacks know."""
        return self.training_budget

    @property
    def source(self) -> Source:
        """The data module's paths, in the form that the model takes."""
        return self._source_of(self.data)

    @property
    def _wants_values(self) -> bool:
        return self.data.evaluation.wants_values(self.problem)

    @property
    def _covering(self) -> Source:
        """The paths that the networks are to know."""
        return _covering(self.source, self.data)

    def _source_of(self, data: PathDataModule) -> Source:
        if self._data is None:
            return replace(data.source, sampler=self.architecture.adapt(data.sampler))
        if self._adapted[0] is not data.sampler:
            self._adapted = (data.sampler, self.model.adapt(data.sampler))
        return replace(data.source, sampler=self._adapted[1])

    def check(self, data: PathDataModule) -> Footprint:
        """The memory that a path takes, or a `SettingError` if `data` does not suit the model."""
        data = self._with_kept_terms(data)
        self._require_own_problem(data)
        sampler = self.architecture.adapt(data.sampler)
        # The trial run is the same before `fit` and before `test`.
        key = (data.sampler, data.batch_size, data.like.device, data.like.dtype)
        if self._checked is None or self._checked[0] != key:
            self._checked = (key, self.architecture.check(sampler, data.batch_size, data.like))
        footprint = self._checked[1]
        data.evaluation.size(footprint, data.batch_size, data.like)
        scenario_samplers(data.sampler, data.evaluation)
        own = self.architecture.network or self.architecture.value_network
        if self._data is None and (own or self._earlier):
            weights = self._blank_model(self._source_of(data)).state_dict()  # Tries the networks.
            self._check_earlier(data, weights)
        return footprint

    def _check_earlier(self, data: PathDataModule, weights: dict[str, Tensor]) -> None:
        """A trade that ages can lose inputs or modes, and must not fail for that."""
        if self._earlier is None:
            return
        try:
            earlier = self._earlier_on(data.sampler.grid, weights)
            reuse.require_same_shapes(earlier, self.describe(data), weights)
        except SettingError as error:
            if self.problem.start is None:
                raise
            rank_zero_warn(f"{error}. So this run starts without them")
            self._earlier = None

    def _earlier_on(self, grid: TimeGrid, weights: dict[str, Tensor]) -> dict[str, Any]:
        assert self._earlier is not None
        ages = (
            self.problem.start is not None
            and "model.inputs.scaler.mean" in self._earlier["state_dict"]
        )
        return reuse.on_steps_of(grid, self._earlier, weights) if ages else self._earlier

    def attach(self, data: PathDataModule, pilot: bool = True) -> None:
        data = self._with_kept_terms(data)
        footprint = self.check(data)
        self._greet(data)
        if self._data is None:
            size = footprint.comfortable_size(
                data.batch_size, data.evaluation.pilot_paths, data.like
            )
            self._build(_covering(self._source_of(data), data), size if pilot else 0)
        self._data, self._adapted = data, (data.sampler, self.model.adapt(data.sampler))
        self._size = data.evaluation.size(footprint, data.batch_size, data.like)

    def _blank_model(self, source: Source) -> Model:
        return Model.untrained(source, self.architecture, self.tighten)

    @torch.no_grad()
    def _build(self, source: Source, pilot: int) -> None:
        self.model = self._blank_model(source)
        y0 = torch.zeros_like(self.model.scale)
        if pilot:
            y0 = self.model.fit(source.batch(Purpose.PILOT, 0, pilot))
        if self._earlier is not None:
            usual = replace(source, sampler=replace(source.sampler, covers=False))
            earlier = self._earlier_on(source.sampler.grid, self.model.state_dict())
            self.model = reuse.best_start(self.model, earlier, usual, pilot)
        self.start_at(y0)

    @torch.no_grad()
    def _steer(self, rescale: bool) -> None:
        """On pilot paths, which are the same on every rank."""
        size = min(self._size, _STEERING_PATHS)

        def pilot(source: Source) -> Batch:
            return source.batch(Purpose.PILOT, _STEERING_PILOT + self.global_step, size)

        with full_precision(self.device):
            steering = self.model.steering
            # The drift is a function of W, which stands for the state only from the stated start.
            wide = steering.follows_ridge and self.problem.region is None
            if self.model.steer(pilot(self._covering if wide else self.source)):
                steering.covers.fill_(self._wants_values or steering.follows_ridge)
                self._adapted = (None, None)  # That sampler has the old drift.
                if rescale:
                    self.moved_to(self.model.rescale(pilot(self._covering)))

    # Saving

    def settings(self) -> dict[str, Any]:
        return self.architecture.plain()

    def _progress(self) -> dict[str, Any]:
        return {"pace": self.training_budget.plain(), "backtracking": dict(vars(self.backtracking))}

    def _resume(self, checkpoint: dict[str, Any], progress: dict[str, Any]) -> None:
        checkpoints.migrate_weights(checkpoint, self.model.state_dict())
        self.training_budget = TrainingBudget(**progress.get("pace", {}))
        self.backtracking = Backtracking(**progress.get("backtracking", {}))

    def load_state_dict(self, *args: Any, **kwargs: Any) -> Any:
        self._adapted = (None, None)
        return super().load_state_dict(*args, **kwargs)


def _covering(source: Source, data: PathDataModule) -> Source:
    sampler = source.sampler
    drifts_late = sampler.drift is not None and sampler.drift.covers
    covers = drifts_late or data.evaluation.wants_values(sampler.problem)
    return replace(source, sampler=replace(sampler, covers=covers))
