"""Logging and validating often while training is young."""

from typing import Any

from pytorch_lightning import Callback, LightningModule

_LOGGED, _VALIDATED = 100, (1, 2, 4, 8, 12, 16, 20)


class DenseStart(Callback):
    """Logs each of the first steps, and validates after a few. A whole run may be no longer."""

    def on_train_start(self, trainer: Any, pl_module: LightningModule) -> None:
        self._usual = trainer.log_every_n_steps, trainer.val_check_batch

    def on_train_batch_start(self, trainer: Any, *args: Any, **kwargs: Any) -> None:
        step, (logs, validates) = trainer.global_step + 1, self._usual
        trainer.log_every_n_steps = 1 if step <= _LOGGED else logs
        trainer.val_check_batch = 1 if step in _VALIDATED else validates
