"""A checkpoint that survives interruption."""

import io
import signal
import threading
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from lightning_fbsde.io import files
from lightning_fbsde.settings import Interrupted, NonFiniteError, count

# The checkpoint's entry for the resolved config, as YAML text.
CONFIG_KEY = "lightning_fbsde_config"


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes beside the target and renames, so that a kill never leaves half a file."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        files.write(files.locate(path), buffer.getvalue())


class LastCheckpoint(Checkpoint):
    """Keeps one checkpoint current: at the start, at intervals, at the end and on a signal.

    Ctrl-C and SIGTERM take effect between steps, and on every rank together. Lightning's own
    handling could save in the middle of an optimiser step. A second Ctrl-C stops at once.

    Args:
        path: the file.
        every: training steps between saves.
        config: the run's config, to store in the checkpoint.
    """

    def __init__(self, path: str | Path, every: int = 100, config: str | None = None) -> None:
        self.path = files.locate(path)
        self.every = count("checkpoint_every", every)
        self.config = config
        self._signal = 0
        # The checkpoint before the latest, kept until a step shows that the latest is sound.
        self._previous: bytes | None = None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._listen()
        if trainer.global_step == 0:
            self._save(trainer)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches:
            return
        signalled, self._previous = self._signalled(trainer), None
        if signalled or trainer.global_step % self.every == 0:
            if trainer.is_global_zero and files.is_file(self.path):
                with files.recording():  # It is none of the run's sources.
                    self._previous = files.read(self.path)
            self._save(trainer)
        if signalled:
            raise Interrupted(128 + (self._signal or signal.SIGTERM))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)
        self._stop_if_signalled(trainer)

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        if isinstance(exception, NonFiniteError) and self._previous is not None:
            files.write(self.path, self._previous)
        self._signal, self._previous = 0, None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._listen()

    def on_test_batch_end(self, trainer: Trainer, *args: Any, **kwargs: Any) -> None:
        self._stop_if_signalled(trainer)

    def on_side_batch_end(self, trainer: Trainer, task: str) -> None:
        self._stop_if_signalled(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self.config is not None:
            checkpoint[CONFIG_KEY] = self.config

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)

    def _listen(self) -> None:
        """Lightning puts the earlier handlers back when it finishes."""

        self._signal = 0

        def note(number: int, frame: Any) -> None:
            if self._signal == number == signal.SIGINT:
                raise KeyboardInterrupt
            self._signal = number

        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, note)
            signal.signal(signal.SIGTERM, note)

    def _stop_if_signalled(self, trainer: Trainer) -> None:
        if self._signalled(trainer):
            raise Interrupted(128 + (self._signal or signal.SIGTERM))

    def _signalled(self, trainer: Trainer) -> bool:
        return trainer.strategy.reduce_boolean_decision(bool(self._signal), all=False)
