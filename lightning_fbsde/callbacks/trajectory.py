"""Y_0 by iteration."""

from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_fbsde.callbacks.outcome import log_estimate
from lightning_fbsde.estimation.estimate import Column


class Y0Trajectory(Callback):
    """Logs Y_0, and both bounds if there are any, and the final interval. It keeps the first
    two for `convergence_figure`.

    Attributes:
        series: for each name, such as "train" or "validation_upper", [step, value] pairs. For a
            vector Y they follow its first value.
    """

    def __init__(self) -> None:
        self.series: dict[str, list[list[float]]] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.global_step == 0:
            self.series = {}

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        values = {"train": outputs["y0"]}
        if outputs["bounds"] is not None:
            values["train_lower"], values["train_upper"] = outputs["bounds"]
        self._record(trainer, values, log=is_log_step(trainer))

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        mean = trainer.strategy.reduce(outputs.mean(0))
        values = {"validation": mean[Column.Y0]}
        if pl_module.problem.exercise.early:
            values["validation_lower"] = mean[Column.LOWER]
            values["validation_upper"] = mean[Column.UPPER]
        self._record(trainer, values, log=True)

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        if pl_module.estimate is not None:
            log_estimate(trainer.loggers, pl_module.estimate, trainer.global_step)

    def _record(self, trainer: Trainer, values: dict[str, Tensor], log: bool) -> None:
        scalars = {}
        for name, value in values.items():
            first, *others = value.tolist()
            self.series.setdefault(name, []).append([trainer.global_step, first])
            scalars[f"y0/{name}"] = first
            scalars |= {f"y0/{name}_{i}": other for i, other in enumerate(others, start=1)}
        scalars.pop("y0/validation", None)  # The solver logs it, for other callbacks to monitor.
        if log:
            log_scalars(trainer, scalars)

    def state_dict(self) -> dict[str, Any]:
        return {"series": self.series}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.series = state_dict["series"]


def is_log_step(trainer: Trainer) -> bool:
    every = getattr(trainer, "log_every_n_steps", 0)
    return bool(every) and trainer.global_step % every == 0


def log_scalars(trainer: Trainer, scalars: dict[str, float]) -> None:
    for logger in trainer.loggers:
        logger.log_metrics(scalars, step=trainer.global_step)
