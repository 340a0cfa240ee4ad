"""Errors against a reference, for the logs alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer
from torch import Tensor

from lightning_fbsde.callbacks.trajectory import is_log_step, log_scalars
from lightning_fbsde.estimation.estimate import Column
from lightning_fbsde.model.model import Model
from lightning_fbsde.references.lookup import exact_solution, reference
from lightning_fbsde.reporting.exact import along_paths
from lightning_fbsde.risk.advice import advice
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError


class ReferenceErrors(Callback):
    """Logs the relative error of Y_0 and, where a solution is known, of Y_t and Z_t.

    The last two are root mean squares over the validation paths and the steps, relative to the
    root mean square of the exact value. Nothing here affects training.

    Args:
        solution: your own exact one, as a function of t and the driver's state (B, k), which by
            default is X. It gives Y, (B,) or (B, V), or the pair of Y and Z. Given Y alone, Z is
            worked out from its gradient where that is possible.
    """

    def __init__(self, solution: Callable[[Tensor, Tensor], Any] | None = None) -> None:
        if not (solution is None or callable(solution)):
            raise SettingError(
                f"ReferenceErrors: solution must be a function, got {solution!r:.60}"
            )
        self.solution = solution
        self.y0: float | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        data = getattr(trainer, "datamodule", None)
        known = reference(pl_module.problem, data.sampler.grid) if data else None
        self.y0 = known.value if known else None
        if data and self.solution is not None:
            features = data.source.batch(Purpose.PILOT, 0, 2).features
            y0 = along_paths(self.solution, features, slice(1))[0][0, 0, 0]
            self.y0 = float(y0 + (0 if features.today is None else features.today[0, 0]))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self.y0 and is_log_step(trainer):
            log_scalars(trainer, {"error/y0_train": abs(outputs["y0"][0].item() / self.y0 - 1)})

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        errors = {}
        if self.y0:
            errors["error/y0_validation"] = abs(
                outputs[:, Column.Y0, 0].mean().item() / self.y0 - 1
            )
        if self.solution is not None and pl_module.problem.has_feedback:
            rollout, *learned = pl_module.learned(batch)
            errors |= _relative(learned, along_paths(self.solution, rollout.features))
        elif self.solution is not None:
            if pl_module.source.sampler.drift is not None:
                own = replace(
                    pl_module.source, sampler=replace(pl_module.source.sampler, drift=None)
                )
                batch = own.batch(Purpose.VALIDATE, 0, batch.size)
            errors |= errors_along_paths(
                pl_module.model, batch.features, along_paths(self.solution, batch.features)
            )
        elif self.y0:
            features, state = batch.features, batch.features.payoff_state
            t, state = pl_module.grid.times(features.x)[:-1], None if state is None else state[:-1]
            if exact := exact_solution(pl_module.problem, t, features.x[:-1], state):
                errors |= errors_along_paths(
                    pl_module.model, features, (exact[0][:, :, None], exact[1][:, :, None])
                )
        if errors:
            log_scalars(trainer, errors)


@torch.no_grad()
def errors_along_paths(
    model: Model, features: PathFeatures, exact: tuple[Tensor, Tensor | None]
) -> dict[str, float]:
    """exact: Y (N, B, V), and Z (N, B, V, noise) if it is known."""
    inputs = model.inputs(features)
    y = advice(features, model.value(inputs, features)).y[:-1]
    return _relative((y, model.z(inputs, features)), exact)


def _relative(learned: Sequence[Tensor], exact: tuple[Tensor, Tensor | None]) -> dict[str, float]:
    pairs = zip(("error/y_t", "error/z_t"), learned, exact, strict=True)
    return {
        name: ((ours - true).norm() / true.norm()).item()
        for name, ours, true in pairs
        if true is not None
    }
