"""The files that a trade's price depends on, so that it is not reused once one has changed."""

import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import suppress
from os.path import isfile
from pathlib import Path
from typing import Any

from lightning_fbsde.io import files
from lightning_fbsde.settings import SettingError

_PACKAGE = __name__.partition(".")[0]


def digests(paths: Iterable[str]) -> dict[str, str]:
    """By path. A file that cannot be read has none."""
    with files.recording() as found:
        for path in paths:
            with suppress(OSError, SettingError):
                files.read(files.locate(path))
    return found


def named_in(settings: Any) -> Iterator[str]:
    """The files that settings name, and the source of the classes that they name."""
    if isinstance(settings, dict | list):
        for item in settings.values() if isinstance(settings, dict) else settings:
            yield from named_in(item)
    elif isinstance(settings, str) and isfile(settings):
        yield settings
    elif isinstance(settings, str) and (module := sys.modules.get(settings.rpartition(".")[0])):
        yield from _code_of(module)


def _code_of(module: Any) -> Iterator[str]:
    """Its file and, unless it is installed, every loaded file that it could have imported from
    beside it."""
    if module.__name__.partition(".")[0] == _PACKAGE or not getattr(module, "__file__", None):
        return
    yield (file := module.__file__)
    depth = module.__name__.count(".") + (Path(file).stem == "__init__")
    if not _installed(file):
        yield from loaded_from([str(Path(file).resolve().parents[depth])])


def loaded_from(folders: list[str]) -> Iterator[str]:
    """The files of the user's own modules that are loaded from those folders."""
    for name, module in list(sys.modules.items()) if folders else ():
        file = getattr(module, "__dict__", {}).get("__file__") or ""
        own = file and name.partition(".")[0] not in (_PACKAGE, "__main__")
        if own and not _installed(file) and any(map(Path(file).is_relative_to, folders)):
            yield file


def _installed(file: str) -> bool:
    return file.startswith(_LIBRARIES)


_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
