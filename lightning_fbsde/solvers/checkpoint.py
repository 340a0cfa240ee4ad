"""Reading checkpoints safely."""

import zipfile
from pathlib import Path
from typing import Any

import torch

from lightning_fbsde.problems.component import differences
from lightning_fbsde.settings import SettingError

FORMAT = 1
# The checkpoint's entry that describes the solver: format, problem, data, model and shapes.
KEY = "lightning_fbsde"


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
