"""Errors against a reference, for the logs alone."""

from typing import Any

from pytorch_lightning import Callback, Trainer
from torch import Tensor

from lightning_fbsde.callbacks.trajectory import is_log_step, log_scalars
from lightning_fbsde.estimation.estimate import Column
from lightning_fbsde.references.lookup import exact_solution, reference


class ReferenceErrors(Callback):
    """Logs the relative error of Y_0 and, where a closed form gives them, of Y_t and Z_t.

    The last two are root mean squares over the validation paths and the steps, relative to the
    root mean square of the exact value. Nothing here affects training.
    """

    def __init__(self) -> None:
        self.y0: float | None = None

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        data = getattr(trainer, "datamodule", None)
        known = reference(pl_module.problem, data.sampler.grid) if data else None
        self.y0 = known.value if known else None

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if self.y0 and is_log_step(trainer):
            log_scalars(trainer, {"error/y0_train": abs(outputs["y0"].item() / self.y0 - 1)})

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if not self.y0:
            return
        errors = {"error/y0_validation": abs(outputs[:, Column.Y0].mean().item() / self.y0 - 1)}
        features, state = batch.features, batch.features.payoff_state
        t = pl_module.grid.times(features.x)[:-1]
        state = None if state is None else state[:-1]
        if exact := exact_solution(pl_module.problem, t, features.x[:-1], state):
            model = pl_module.model
            inputs = model.inputs(features)
            errors["error/y_t"] = _relative(model.value(inputs, features)[..., 0], exact[0])
            errors["error/z_t"] = _relative(model.hedge(inputs, features).z[:, :, 0], exact[1])
        log_scalars(trainer, errors)


def _relative(learned: Tensor, exact: Tensor) -> float:
    return ((learned - exact).norm() / exact.norm()).item()
