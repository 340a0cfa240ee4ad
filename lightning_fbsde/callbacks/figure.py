"""The convergence picture."""

from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer

from lightning_fbsde.callbacks.trajectory import Y0Trajectory
from lightning_fbsde.io import files
from lightning_fbsde.reporting.figures import convergence_figure, save_figure


class ConvergenceFigure(Y0Trajectory):
    """Follows Y_0 and, after evaluation, draws it by iteration against the reference.

    Args:
        path: where to write the PNG.
        deferred: wait for a call to `draw`, so that the result need not wait for the picture.
    """

    def __init__(self, path: str | Path, deferred: bool = False) -> None:
        super().__init__()
        self.path, self.deferred = files.locate(path), deferred

    def on_test_end(self, trainer: Trainer, pl_module: Any) -> None:
        super().on_test_end(trainer, pl_module)
        if trainer.is_global_zero and pl_module.estimate is not None and not self.deferred:
            self.draw(pl_module)

    def draw(self, solver: Any) -> bytes:
        """Writes the figure, and returns its PNG."""
        return save_figure(convergence_figure(solver, self), self.path)
