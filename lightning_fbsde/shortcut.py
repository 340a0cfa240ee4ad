"""A price in one call."""

from typing import Any

from pytorch_lightning import Trainer

from lightning_fbsde.callbacks.progress import Progress
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.callbacks.threads import CoresByPiece
from lightning_fbsde.callbacks.trajectory import Y0Trajectory
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.problems.component import import_class
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.solvers.base import SigSolver
from lightning_fbsde.solvers.choices import accelerator, choices


def solve(
    problem: Problem,
    tolerance: float = Evaluation.tolerance,
    seed: int = 0,
    progress: bool = True,
    max_steps: int = -1,
    **evaluation: Any,
) -> SigSolver:
    """Train and evaluate with the choices that the command makes. It writes no file.

    Args:
        problem: what to solve.
        tolerance: the standard error to reach, as a fraction of the value; 0.0005 by default.
        seed: fixes the weights and the paths.
        progress: show a progress bar.
        max_steps: iterations; by default, as many as pay for themselves.
        evaluation: any other argument of `Evaluation`, such as `greeks`.

    Returns:
        The trained solver, whose `estimate` is set.
    """
    chosen = choices(problem)
    data = PathDataModule(
        problem, **chosen["data"], evaluation=Evaluation(tolerance, **evaluation), seed=seed
    )
    solver = import_class(chosen["model"]["class_path"], SigSolver)(
        problem, **chosen["model"]["init_args"]
    )
    with quiet_lightning():
        trainer = Trainer(
            accelerator=accelerator(),
            devices=1,
            max_epochs=1,
            max_steps=max_steps,
            limit_val_batches=0,
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
            enable_progress_bar=progress,
            callbacks=[CoresByPiece(), Y0Trajectory(), *[Progress()] * progress],
        )
        trainer.fit(solver, data)
        trainer.test(solver, data, verbose=False)
    return solver
