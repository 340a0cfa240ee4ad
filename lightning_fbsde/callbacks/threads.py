"""Using the cores well on a CPU."""

from contextlib import ExitStack
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

from lightning_fbsde.sampling.workers import by_pieces_only

# A training step with fewer increments than this is faster on one core. The networks' work on one
# step of one path counts as the second number.
_WORTH_SHARING, _NETWORKS = 200_000, 16


class CoresByPiece(Callback):
    """While the operations are short, each core takes whole pieces of a batch instead of a share
    of every operation. torch's thread count is put back afterwards."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        data = trainer.datamodule
        noises = max(data.sampler.problem.process.noise_size, _NETWORKS)
        size = data.batch_size * data.sampler.grid.steps * noises
        if stage != "fit" or size < _WORTH_SHARING:
            self._stack.enter_context(by_pieces_only())

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._stack.close()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._stack.close()
