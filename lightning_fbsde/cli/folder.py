"""Choosing the run folder. An earlier run is never overwritten."""

from itertools import count
from pathlib import Path

from lightning_fbsde.settings import SettingError

CHECKPOINT = "checkpoints/last.ckpt"
CONFIG = "config.yaml"
FIGURE = "convergence.png"
RESULT = "result.json"


def claim_folder(output_dir: str | None, name: str, resumed: Path | None) -> Path:
    """Create the folder for a run, or return that of the unfinished run that it continues.

    Args:
        output_dir: the user's choice, if any.
        name: the name to use under runs/ otherwise.
        resumed: the checkpoint that this run continues.
    """
    if resumed is not None:
        home = resumed.resolve().parent.parent
        unfinished = (home / CONFIG).exists() and not (home / RESULT).exists()
        same = output_dir is None or Path(output_dir).resolve() == home
        if unfinished and same and home / CHECKPOINT == resumed.resolve():
            return resumed.parent.parent if len(resumed.parts) > 2 else home
    try:
        if output_dir is not None:
            if _claim(Path(output_dir)):
                return Path(output_dir)
            raise SettingError(
                f"output_dir {output_dir} is not empty, and a run never overwrites another: choose "
                "a new folder, or resume an unfinished run with --ckpt_path"
            )
        folders = (Path("runs", name if n == 1 else f"{name}_{n}") for n in count(1))
        return next(filter(_claim, folders))
    except OSError as error:
        raise SettingError(f"output_dir: cannot create the run folder: {error}") from error


def _claim(folder: Path) -> bool:
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()):
        return False
    try:
        (folder / CONFIG).touch(exist_ok=False)  # Of two runs started together, one wins.
    except FileExistsError:
        return False
    return True
