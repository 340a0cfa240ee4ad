"""The paper's stopping rule."""

import math
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_fbsde.settings import positive


class LossMargin(Callback):
    """Stops once a batch's loss, averaged over ranks, is below the margin.

    Args:
        margin: in squared money, like the loss.
    """

    def __init__(self, margin: float) -> None:
        self.margin = positive("loss_margin", margin)
        self.loss = math.inf

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A resumed run may have met the margin already.
        trainer.should_stop |= trainer.global_step > 0 and self.loss < self.margin

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self.loss = float(trainer.strategy.reduce(outputs["residual"].clone()))
        trainer.should_stop |= self.loss < self.margin

    def state_dict(self) -> dict[str, Any]:
        return {"loss": self.loss}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.loss = state_dict["loss"]
