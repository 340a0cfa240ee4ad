"""What a checkpoint says about its solver, and reading it safely."""

import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.problems.component import class_path, differences, import_class, plain, rebuild
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError

FORMAT = 1
# The checkpoint's entry that describes the solver.
KEY = "lightning_fbsde"


def describe(solver: type, settings: dict[str, Any], data: PathDataModule) -> dict[str, Any]:
    """The solver's entry."""
    return {
        "format": FORMAT,
        "problem": data.sampler.problem.describe(),
        "model": {"class_path": class_path(solver), "init_args": plain(settings)},
        "data": plain(data.settings()),
        "evaluation": plain(asdict(data.evaluation)),
        "seed": data.seed,
    }


def construct(
    checkpoint: dict[str, Any], base: type, problem: Problem | None, signature_backend: str
) -> tuple[Any, PathDataModule]:
    """The inverse of `describe`: a solver, of a subclass of `base`, with no weights yet."""
    saved = description(checkpoint)
    try:
        problem = problem or rebuild(saved["problem"])
    except SettingError as error:
        raise SettingError(f"{error}; or pass problem= to load_from_checkpoint") from error
    data = PathDataModule(
        problem,
        **{**saved["data"], "signature_backend": signature_backend},
        evaluation=Evaluation(**saved["evaluation"]),
        seed=saved["seed"],
    )
    solver = import_class(saved["model"]["class_path"], base)
    return solver(problem, **saved["model"]["init_args"]), data


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """Load a checkpoint without unpickling code, or say what is wrong with it."""
    if not Path(path).is_file():
        raise SettingError(f"ckpt_path: there is no file {path}")
    try:
        # torch.load does not verify checksums, so a flipped bit would pass as a weight.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        raise SettingError(
            f"ckpt_path: {path} is damaged or is not a checkpoint ({type(error).__name__})"
        ) from error
    description(checkpoint)
    return checkpoint


def description(checkpoint: Any) -> dict[str, Any]:
    """The solver's entry, if this release can read it."""
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        raise SettingError("ckpt_path: this checkpoint was not written by lightning-fbsde")
    if checkpoint[KEY]["format"] > FORMAT:
        raise SettingError(
            f"ckpt_path: this checkpoint has format {checkpoint[KEY]['format']}, and this release "
            f"reads up to {FORMAT}: upgrade lightning-fbsde"
        )
    return checkpoint[KEY]


def require_same(saved: dict[str, Any], current: dict[str, Any], name: str = "ckpt_path") -> None:
    """Raise unless weights trained under the description `saved` also serve `current`."""
    found = [
        line
        for section in ("problem", "model", "data")
        for line in differences(saved[section], current[section], section)
        if not line.startswith(("data.batch_size", "data.signature_backend"))
    ]
    if found:
        raise SettingError(f"{name} is from a different problem or model: {'; '.join(found)}")
