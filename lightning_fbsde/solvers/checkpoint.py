"""What a checkpoint says about its solver, and reading it safely."""

import io
import os
import re
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import SLURMEnvironment
from torch import Tensor

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.io import files
from lightning_fbsde.io.run_folder import CHECKPOINT
from lightning_fbsde.model.own_network import described
from lightning_fbsde.model.settings import NETWORKS
from lightning_fbsde.parts.component import (
    class_path,
    differences,
    import_class,
    plain,
    rebuild,
    require_own,
    require_own_classes,
)
from lightning_fbsde.parts.freezing import learned_tensors
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError

FORMAT = 6
# The checkpoint's entry that describes the solver.
KEY = "lightning_fbsde"
# Its entries for the parameters and buffers of the problem's parts, and for the run's progress.
PARTS_KEY = "lightning_fbsde_parts"
PROGRESS_KEY = "lightning_fbsde_progress"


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
    checkpoint: dict[str, Any],
    base: type,
    problem: Problem | None,
    signature_backend: str,
    no_imports: bool,
    networks: dict[str, Any],
) -> tuple[Any, PathDataModule]:
    """The inverse of `describe`: a solver, of a subclass of `base`, with no weights yet.

    networks: by setting, the classes that take the place of those which the checkpoint names.
    """
    saved = description(checkpoint)
    settings = saved["model"]["init_args"]
    if no_imports:
        stored = {name: value for name, value in settings.items() if name not in networks}
        for name in filter(stored.get, NETWORKS):
            require_own(
                f"model.{name}", (described(f"model.{name}", stored[name]) or {})["class_path"]
            )
        require_own_classes({**saved["model"], "init_args": stored}, "model")
        require_own_classes(None if problem else saved["problem"], "problem")
    settings |= {name: described(f"model.{name}", each) for name, each in networks.items()}
    if problem is None:
        try:
            problem = rebuild(saved["problem"])
        except SettingError as error:
            raise SettingError(f"{error}; or pass problem= to load_from_checkpoint") from error
        assert problem is not None
        for name, tensor in learned_tensors(problem).items():
            tensor.data = checkpoint.get(PARTS_KEY, {}).get(name, tensor.data)
    data = PathDataModule(
        problem,
        **{**saved["data"], "signature_backend": signature_backend},
        evaluation=Evaluation(**saved["evaluation"]),
        seed=saved["seed"],
    )
    solver = import_class(saved["model"]["class_path"], base)
    return solver(problem, **{**settings, **networks}), data


def read_checkpoint(path: str | Path, setting: str = "ckpt_path") -> dict[str, Any]:
    """Load a checkpoint without unpickling code, or say what is wrong with it."""
    path = files.locate(path, setting)
    if setting == "weights_from" and files.is_file(last := files.join(path, CHECKPOINT)):
        path = last
    if not files.is_file(path):
        raise SettingError(f"{setting}: there is no file {path}")
    try:
        content = files.read(path)
        # torch.load does not verify checksums, so a flipped bit would pass as a weight.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile("wrong checksum")
        checkpoint = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except Exception as error:
        raise SettingError(
            f"{setting}: {path} is damaged or is not a checkpoint ({type(error).__name__})"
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
    # What older formats could not state. No other optimiser can take up Adam's state.
    older = {"optimiser": "adam", "paper": False, "intrinsic": False, **dict.fromkeys(NETWORKS)}
    settings = {**older, **saved["model"]["init_args"]}
    settings.setdefault("sampling_drift", not settings["paper"])
    stated = {*saved["model"]["init_args"], *current["model"]["init_args"]}
    settings = {key: value for key, value in settings.items() if key in stated}
    data = {"memory": None, **saved["data"]}
    terms = {
        "day_count": "actual/365",
        **dict.fromkeys(("holidays", "region", "names", "assets", "start", "fixings")),
        **saved["problem"]["init_args"],
    }
    saved = {**saved, "model": {**saved["model"], "init_args": settings}, "data": data}
    saved["problem"] = {**saved["problem"], "init_args": terms}
    # Names alone change nothing, unless they pick the assets.
    idle = ("data.batch_size", "data.signature_backend", *["problem.names"] * (not terms["assets"]))
    found = [
        line
        for section in ("problem", "model", "data")
        for line in differences(saved[section], current[section], section)
        if not line.startswith(idle)
    ]
    if found:
        raise SettingError(f"{name} is from a different problem or model: {'; '.join(found)}")


def save_parts(checkpoint: dict[str, Any], problem: Problem) -> None:
    checkpoint[PARTS_KEY] = {k: v.detach().cpu() for k, v in learned_tensors(problem).items()}


def require_same_parts(checkpoint: dict[str, Any], problem: Problem) -> None:
    """A calibrated parameter is as much part of the problem as a constructor's argument."""
    for name, tensor in learned_tensors(problem).items():
        saved = checkpoint.get(PARTS_KEY, {}).get(name, tensor).to(tensor)
        if saved.shape != tensor.shape or not torch.allclose(saved, tensor):
            raise SettingError(f"ckpt_path is from a different problem: {name} has changed")


def migrate_weights(checkpoint: dict[str, Any], ours: dict[str, Tensor]) -> None:
    """Bring the weights up to this format, in place. Newer ones are left as they are.

    Format 1 could hold a process's parameters among the model's, and had one scale for the value
    at every step. Before format 4 there was no sampling drift. Format 6 renamed one scaler, and
    added the drift along a ridge.

    ours: the weights of the model that will take them.
    """
    weights = checkpoint["state_dict"]
    for name in [
        name for name in weights if re.match(r"model.martingale.(process|market)\.", name)
    ]:
        del weights[name]
    for name in [name for name in weights if name.startswith("model.martingale.standing.")]:
        weights[name.replace(".standing.", ".state_scaler.")] = weights.pop(name)
    weights.setdefault("model.value.share", torch.ones_like(weights["model.value.mean"]))
    for drift in ("steering.coefficients", "steering.ridge"):
        weights.setdefault(f"model.{drift}", weights["model.start"].new_zeros(ours[drift].shape))
    weights.setdefault("model.steering.covers", torch.zeros((), dtype=torch.bool))


def is_left_over(checkpoint: dict[str, Any], trainer: Trainer, untrained: bool) -> bool:
    """Whether Lightning picked this file up under SLURM, though this job was not requeued."""
    folder, name = os.path.split(str(trainer.ckpt_path))
    if not (SLURMEnvironment.detect() and re.fullmatch(r"hpc_ckpt_\d+\.ckpt", name)):
        return False
    job = checkpoint.get(PROGRESS_KEY, {}).get("job")
    requeued = job is not None and job == os.environ.get("SLURM_JOB_ID")
    found = os.path.abspath(folder) == os.path.abspath(trainer.default_root_dir)
    return found and not (requeued and untrained)


def is_finished(checkpoint: dict[str, Any], max_steps: int) -> bool:
    """Whether resuming it would train no further."""
    end = checkpoint.get(PROGRESS_KEY, {}).get("pace", {}).get("end")
    last = end if max_steps < 0 else max_steps
    return last is not None and checkpoint["global_step"] >= last
