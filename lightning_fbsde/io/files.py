"""Reading and atomic writing, on disk or at any address that fsspec knows."""

import hashlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fsspec.core import url_to_fs

from lightning_fbsde.settings import SettingError

# A local path, or a URL such as s3://bucket/run.
Location = Path | str
_RECORD: ContextVar[dict[str, str] | None] = ContextVar("record", default=None)


def locate(path: Location, setting: str = "path") -> Location:
    """A `Path` if it is local, and else the URL, which `Path` would mangle."""
    text = str(path).removeprefix("file://")
    if "://" not in text:
        return Path(text)
    try:
        url_to_fs(text)
    except (ImportError, ValueError) as error:
        raise SettingError(f"{setting}: cannot open {text}: {error}") from error
    return text.rstrip("/")


def join(folder: Location, name: str) -> Location:
    return folder / name if isinstance(folder, Path) else f"{folder}/{name}"


def parent(path: Location) -> Location:
    return path.resolve().parent if isinstance(path, Path) else path.rpartition("/")[0]


def is_file(path: Location) -> bool:
    return path.is_file() if isinstance(path, Path) else _remote("isfile", path)


def is_empty(folder: Location) -> bool:
    """Whether it holds nothing, or does not exist."""
    if isinstance(folder, Path):
        return not (folder.exists() and any(folder.iterdir()))
    return not _remote("find", folder)


def names(folder: Location) -> list[str]:
    """Those of the files and folders in it."""
    if isinstance(folder, Path):
        return [each.name for each in folder.iterdir()]
    return [each.rstrip("/").rpartition("/")[2] for each in _remote("ls", folder, detail=False)]


def size(path: Location) -> int:
    return path.stat().st_size if isinstance(path, Path) else _remote("size", path)


def read(path: Location) -> bytes:
    content = path.read_bytes() if isinstance(path, Path) else _remote("cat_file", path)
    if (record := _RECORD.get()) is not None:
        record.setdefault(str(path), hashlib.sha256(content).hexdigest())
    return content


@contextmanager
def recording() -> Iterator[dict[str, str]]:
    """By path, the digest of each file that is read meanwhile."""
    found: dict[str, str] = {}
    token = _RECORD.set(found)
    try:
        yield found
    finally:
        _RECORD.reset(token)


@contextmanager
def locked(folder: Location) -> Iterator[bool]:
    """Whether this is the only holder of a folder, which is made if need be. It is taken to be
    where there are no locks: at a URL, on Windows, and on some shared file systems."""
    if not isinstance(folder, Path) or sys.platform == "win32":
        yield True
        return
    import fcntl

    folder.mkdir(parents=True, exist_ok=True)
    handle = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
            alone = True
        except OSError as error:
            alone = not isinstance(error, BlockingIOError)
        yield alone
    finally:
        os.close(handle)


def write(path: Location, content: bytes | str) -> None:
    """The file is replaced only once its content is whole and stored."""
    content = content.encode() if isinstance(content, str) else content
    if not isinstance(path, Path):
        _remote("makedirs", parent(path), exist_ok=True)
        _remote("pipe_file", path, content)  # Object stores show a file only when it is whole.
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def move(source: Location, target: Location) -> None:
    """A file or a folder, to a place that is free on the same file system."""
    if isinstance(source, Path):
        Path(target).parent.mkdir(parents=True, exist_ok=True)
        source.rename(target)
    else:
        _remote("mv", source, url_to_fs(str(target))[1], recursive=True)


def _remote(action: str, url: Location, *args: Any, **options: Any) -> Any:
    system, path = url_to_fs(str(url))
    return getattr(system, action)(path, *args, **options)
