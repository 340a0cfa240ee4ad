"""The run folder of a book, which remembers the trades that are done."""

import hashlib
import json
import re
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from lightning_fbsde.books.sources import digests
from lightning_fbsde.io import files
from lightning_fbsde.io.run_folder import RESULT, default_folders
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.settings import SettingError

TABLES = TABLE, TOTALS, RISK = "book.csv", "totals.csv", "risk.csv"
_SETS = "netting_sets"
_COMMAND, _TRADE, _REPLACED = "command.json", "trade.json", "replaced"
_PLAIN = re.compile(r"[A-Za-z0-9]([\w.+ -]{0,78}\w)?", re.ASCII)
# Our own files, and the names that Windows keeps for devices.
_TAKEN = re.compile(
    "|".join([*TABLES, _SETS, _COMMAND, _REPLACED, r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?"]), re.I
)


@dataclass(frozen=True)
class BookFolder:
    path: files.Location

    @classmethod
    def claim(
        cls, output_dir: str | None, name: str, command: Any, held: ExitStack
    ) -> "BookFolder":
        """A new folder, or that of the same book, whose old tables are moved aside.

        name: the name to use under runs/, with no `output_dir`. A folder there is taken up only by
            the same `command`, and only if it has trades left.
        held: keeps other commands out of the folder until it is closed.
        """

        def alone(path: files.Location) -> bool:
            return held.enter_context(files.locked(path))

        def suits(path: Path) -> bool:
            return files.is_empty(path) or _stored(path / _COMMAND) == command

        try:
            if output_dir is None:
                free = (f for f in default_folders(name) if suits(f) and alone(f) and suits(f))
                path: files.Location = next(free)
            elif alone(path := files.locate(output_dir, "output_dir")):
                _require_same_book(output_dir, path, command["book"])
            else:
                raise SettingError(f"output_dir {output_dir} is in use by a book that is running")
            for table in (each for each in TABLES if files.is_file(files.join(path, each))):
                places = (files.join(path, table.replace(".", f"~{n}.")) for n in count(1))
                aside = next(each for each in places if not files.is_file(each))
                files.move(files.join(path, table), aside)
            _store(files.join(path, _COMMAND), command)
        except OSError as error:
            raise SettingError(f"output_dir: cannot create the run folder: {error}") from error
        return cls(path)

    @classmethod
    def at(cls, path: str) -> "BookFolder | None":
        """None if that is not the folder of a book."""
        folder = files.locate(path, "weights_from")
        return cls(folder) if files.is_file(files.join(folder, _COMMAND)) else None

    @property
    def netting_sets(self) -> "BookFolder":
        """It keeps their exposures as this keeps the trades."""
        return BookFolder(files.join(self.path, _SETS))

    def result(self, name: str) -> Result | None:
        return _stored(files.join(self.of(name), RESULT))

    def close(self) -> None:
        """Record that no trade is left."""
        path = files.join(self.path, _COMMAND)
        _store(path, {**_stored(path), "complete": True})

    def of(self, name: str) -> files.Location:
        """A trade's folder. An unsafe name is cut to plain letters, and kept apart by a hash."""
        if not _PLAIN.fullmatch(name) or _TAKEN.fullmatch(name):
            letters = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")[:60] or "trade"
            name = f"{letters}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        return files.join(self.path, name)

    def finished(self, name: str, settings: list[str]) -> tuple[Result, list[str]] | None:
        """The result and the notices of a trade, if it was priced with these settings, and the
        files that it read are as they were."""
        record, result = (_stored(files.join(self.of(name), f)) for f in (_TRADE, RESULT))
        if not (result and record and record["settings"] == settings):
            return None
        unchanged = "files" in record and digests(record["files"]) == record["files"]
        return (result, record["notices"]) if unchanged else None

    def clear(self, name: str) -> None:
        """Move aside what an earlier run left of a trade."""
        if not files.is_empty(folder := self.of(name)):
            stem = files.join(files.join(self.path, _REPLACED), Path(str(folder)).name)
            places = (files.locate(f"{stem}~{n}") for n in count(1))
            files.move(folder, next(filter(files.is_empty, places)))

    def record(
        self, name: str, settings: list[str], notices: list[str], read: dict[str, str]
    ) -> None:
        """Mark a trade as done. read: the digests of the files that it depends on."""
        record = {"name": name, "settings": settings, "notices": notices, "files": read}
        _store(files.join(self.of(name), _TRADE), record)


def _require_same_book(output_dir: str, path: files.Location, book: str) -> None:
    if files.is_empty(path):
        return
    if not (stored := _stored(files.join(path, _COMMAND))):
        raise SettingError(
            f"output_dir {output_dir} is not empty, and holds no book: choose a new one"
        )
    other = stored.get("book", book)
    moved = Path(other).name == Path(book).name and not files.is_file(files.locate(other))
    if other != book and not moved:
        raise SettingError(f"output_dir {output_dir} holds another book, {other}: choose a new one")


def _store(path: files.Location, content: Any) -> None:
    files.write(path, json.dumps(content, indent=2) + "\n")


def _stored(path: files.Location) -> Any:
    with suppress(OSError, ValueError), files.recording():  # Our own files are no trade's sources.
        return json.loads(files.read(path))
    return None
