"""The progress bar."""

import sys
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm


def progress_bar(shown: bool, **options: Any) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10  # A log file should not fill with redraws.
    return tqdm(disable=not shown, mininterval=interval, dynamic_ncols=True, **options)


class Progress(ProgressBar):
    """One bar over the iterations, with loss and Y_0; then a count of evaluation paths."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open(
            desc="training", total=max(trainer.max_steps, 0) or None, initial=trainer.global_step
        )

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if trainer.max_steps < 0:
            self._bar.total = pl_module.training_budget.end
        text = f"loss {outputs['residual']:.3g}, y0 {outputs['y0'][0]:.5g}"
        self._advance(trainer.global_step, text)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open(desc="evaluating", unit=" paths", unit_scale=True)

    def on_test_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *args: Any, **kwargs: Any
    ) -> None:
        self._advance(outputs["paths"], f"y0 {outputs['y0']:.6g} +- {outputs['stderr']:.2g}")

    def on_side_batch_end(self, trainer: Trainer, task: str) -> None:
        self._bar.set_postfix_str(task, refresh=False)
        self._bar.update(0)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._close()

    def on_exception(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._close()

    def _open(self, **options: Any) -> None:
        self._close()
        self._bar = progress_bar(self._enabled, **options)

    def _advance(self, position: int, text: str) -> None:
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(position - self._bar.n)

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
