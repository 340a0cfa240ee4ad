"""A price in one call."""

import signal
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import SIGTERMException

from lightning_fbsde.callbacks.price import OnPrice, say_price
from lightning_fbsde.callbacks.progress import Progress
from lightning_fbsde.callbacks.quiet import quiet_lightning
from lightning_fbsde.callbacks.threads import CoresByPiece
from lightning_fbsde.callbacks.trajectory import Y0Trajectory
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.launch import accelerator
from lightning_fbsde.parts.component import import_class
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import Interrupted, SettingError, did_you_mean
from lightning_fbsde.solvers.keywords import keywords_of
from lightning_fbsde.solvers.presets import presets
from lightning_fbsde.solvers.solver import Solver


def solve(
    problem: Problem,
    tolerance: float = Evaluation.tolerance,
    seed: int = 0,
    progress: bool = True,
    max_steps: int = -1,
    model: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    **evaluation: Any,
) -> Any:
    """Train and evaluate with the choices that the command makes. It writes no file.

    Args:
        problem: what to solve.
        tolerance: the standard error to reach, as a fraction of the value; 0.0005 by default.
        seed: fixes the weights and the paths.
        progress: show a progress bar.
        max_steps: iterations; by default, as many as pay for themselves.
        model: keys of `ModelSettings`, which override our choices one by one. Its `class_path`, a
            class or its path, is the solver.
        data: the same for the arguments of `PathDataModule`.
        evaluation: any other argument of `Evaluation`, such as `greeks`.

    Returns:
        The trained solver, whose `estimate` is set: a `SigSolver`, or a `FeedbackSolver` if the
        process reads the solution.
    """
    model, data = _section("model", model), _section("data", data)
    chosen = presets(problem, data, model, bool(evaluation.get("path_values")))
    method = model.pop("class_path", chosen["model"]["class_path"])
    if isinstance(method, str):
        method = import_class(method if "." in method else f"{__package__}.{method}", object)
    if not (isinstance(method, type) and issubclass(method, Solver)):
        raise SettingError(f"model.class_path: {method!r:.60} is not a SigSolver or FeedbackSolver")
    fixed = {"evaluation": Evaluation(tolerance, **evaluation), "seed": seed}
    paths = _built("data", PathDataModule, problem, chosen["data"] | data, **fixed)
    solver = _built("model", method, problem, chosen["model"]["init_args"] | model)
    shown = [Progress(), OnPrice(partial(say_price, file=sys.stderr))]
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
            callbacks=[CoresByPiece(), Y0Trajectory(), *shown * progress],
            plugins=[LightningEnvironment()],  # One process, whatever job it is part of.
        )
        try:
            trainer.fit(solver, paths)
            trainer.test(solver, paths, verbose=False)
        except SIGTERMException:  # Its own exit code would report success.
            raise Interrupted(128 + signal.SIGTERM) from None
    return solver


def _section(name: str, given: Any) -> dict[str, Any]:
    """With any `init_args` beside the other keys."""
    if not isinstance(given, Mapping | None):
        raise SettingError(f"{name} must be a dictionary of settings, got {given!r:.60}")
    section = dict(given or {})
    return {**section.pop("init_args", {}), **section}


def _built(name: str, cls: type, problem: Problem, settings: dict[str, Any], **fixed: Any) -> Any:
    known = [key for key in keywords_of(cls) if key not in fixed]
    for key in settings.keys() - set(known):
        raise SettingError(f"unknown setting {name}.{key}{did_you_mean(key, known, f'{name}.')}")
    return cls(problem, **settings, **fixed)
