"""Choosing the run folder. An earlier run is never overwritten."""

from collections.abc import Iterator
from itertools import count
from pathlib import Path

from lightning_fbsde.io import files
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers.checkpoint import CHECKPOINT

CONFIG = "config.yaml"
FIGURE = "convergence.png"
RESULT = "result.json"


def claim_folder(output_dir: str | None, name: str, resumed: str | None) -> files.Location:
    """Create the folder for a run, or return that of the unfinished run that it continues.

    Args:
        output_dir: the user's choice, if any.
        name: the name to use under runs/ otherwise.
        resumed: the checkpoint that this run continues.
    """
    chosen = None if output_dir is None else files.locate(output_dir, "output_dir")
    if resumed is not None:
        checkpoint = files.locate(resumed)
        home = files.parent(files.parent(checkpoint))
        started, finished = (files.is_file(files.join(home, f)) for f in (CONFIG, RESULT))
        same = chosen is None or _whole(chosen) == home
        if started and not finished and same and files.join(home, CHECKPOINT) == _whole(checkpoint):
            short = isinstance(checkpoint, Path) and len(checkpoint.parts) > 2
            return Path(checkpoint).parent.parent if short else home
    try:
        if chosen is not None:
            if _claim(chosen):
                return chosen
            raise SettingError(
                f"output_dir {output_dir} is not empty, and a run never overwrites another: choose "
                "a new folder, or resume an unfinished run with --ckpt_path"
            )
        return next(filter(_claim, default_folders(name)))
    except OSError as error:
        raise SettingError(f"output_dir: cannot create the run folder: {error}") from error


def default_folders(name: str) -> Iterator[Path]:
    """Those to try in turn, with no `output_dir`."""
    return (Path("runs", name if n == 1 else f"{name}_{n}") for n in count(1))


def _whole(path: files.Location) -> files.Location:
    return path.resolve() if isinstance(path, Path) else path


def _claim(folder: files.Location) -> bool:
    if not files.is_empty(folder):
        return False
    if not isinstance(folder, Path):
        files.write(files.join(folder, CONFIG), "")
        return True
    folder.mkdir(parents=True, exist_ok=True)
    try:
        (folder / CONFIG).touch(exist_ok=False)  # Of two runs started together, one wins.
    except FileExistsError:
        return False
    return True
