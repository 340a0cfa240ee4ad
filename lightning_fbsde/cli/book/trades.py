"""From the rows of a book to the command that prices each."""

import hashlib
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from lightning_fbsde.books.folder import BookFolder
from lightning_fbsde.books.positions import COLUMNS
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.command_line import CommandLine, Config, located
from lightning_fbsde.cli.config_files import TEXT_KEYS, find_config
from lightning_fbsde.cli.untrusted import require_no_imports
from lightning_fbsde.io import files
from lightning_fbsde.io.book import Trade, read_book
from lightning_fbsde.io.run_folder import CHECKPOINT
from lightning_fbsde.settings import SettingError

# Settings of the book as a whole.
OWN_KEYS = ("book", "book_decimal", "output_dir", "ckpt_path")
_NAMES = ("problem.process.symbol", "problem.process.init_args.symbol", "netting_set")
_MARKET = ("process", "names", "today", "day_count")
# A trade trains at least this long if its values are to be netted.
_NETTED_ITERATIONS = 100
_TRUE = ("true", "yes", "on")
_PATH_KEYS = ("config", "history", "weights_from")


@dataclass(frozen=True)
class Book:
    """Attributes:
    common: the configs and flags that every trade starts from.
    earlier: the book that `weights_from` names, if it names one.
    """

    path: str
    columns: list[str]
    trades: list[Trade]
    common: CommandLine
    earlier: BookFolder | None = None

    @classmethod
    def read(cls, line: CommandLine) -> "Book":
        if line.stated("ckpt_path"):
            raise SettingError("a book takes no ckpt_path: to go on, run the same command again")
        path = line.stated("book")
        common = CommandLine(
            [(file, _without(config, OWN_KEYS)) for file, config in line.configs],
            [(key, value) for key, value in line.options if key.lstrip("-") not in OWN_KEYS],
        )
        table = read_book(path, line.stated("book_decimal"), (*TEXT_KEYS, "config", *_NAMES))
        yesterday = (earlier := line.stated("weights_from")) and BookFolder.at(str(earlier))
        return cls(path, *table, common, yesterday or None)

    def wants_exposure(self, trade: Trade) -> bool:
        with suppress(SettingError):
            return str(self._as_stated(trade).stated("evaluation.exposure")).lower() in _TRUE
        return False

    def market_settings(self, trade: Trade) -> str:
        """Text that is the same for rows that state their market in the same words."""
        with suppress(SettingError):
            line, prefixes = self._as_stated(trade), tuple(f"problem.{key}" for key in _MARKET)
            found: list[Any] = [o for o in line.options if o[0].lstrip("-").startswith(prefixes)]
            for file, config in line.configs:
                own = {f"problem.{k}": v for k, v in config.get("problem", {}).items()} | config
                found += [
                    (file.parent, k, v) for k, v in own.items() if str(k).startswith(prefixes)
                ]
            return hashlib.sha256(repr(found).encode()).hexdigest()
        return ""

    def command_line(self, trade: Trade) -> CommandLine:
        """What prices one unit of the trade."""
        line = self._as_stated(trade)
        added: dict[str, str] = {}
        if trade.cells.get("netting_set") in self._exposed:
            least = line.stated("trainer.min_steps") or _NETTED_ITERATIONS
            added |= {"evaluation.exposure": "false", "trainer.min_steps": str(least)}
        if self.earlier and "weights_from" not in trade.cells:
            own = self.earlier.of(trade.name)
            trained = files.is_file(files.join(own, CHECKPOINT))
            new = {"weights_from": "null", "evaluate_only": "false"}
            added |= {"weights_from": str(own)} if trained else new
        return CommandLine(
            line.configs, [*line.options, *((f"--{k}", v) for k, v in added.items())]
        )

    @cached_property
    def _exposed(self) -> set[str]:
        netted = (trade for trade in self.trades if "netting_set" in trade.cells)
        return {trade.cells["netting_set"] for trade in netted if self.wants_exposure(trade)}

    def _as_stated(self, trade: Trade) -> CommandLine:
        """The common configs, the trade's config, the common flags, and then its cells."""
        if trade.error:
            raise SettingError(trade.error)
        cells = {k: self._beside(v) if k in _PATH_KEYS else v for k, v in trade.cells.items()}
        cells = {key: cell for key, cell in cells.items() if key not in COLUMNS}
        configs = self.common.configs
        if name := cells.pop("config", None):
            file, own = located(find_config(name, "config"))
            if {"process", "payoff"} <= own.get("problem", {}).keys():
                # Another contract's dates or driver must not carry over to this one.
                configs = [(f, _without(c, ("problem", "data", "model"))) for f, c in configs]
            configs = [*configs, (file, _without(own, OWN_KEYS))]
        # A class comes before its arguments, whatever the order of the columns.
        order = sorted(cells, key=lambda key: key.removesuffix(".class_path"))
        line = CommandLine(configs, [*self.common.options, *((f"--{k}", cells[k]) for k in order)])
        if line.guarded:
            require_no_imports(cells)
        return line

    @contextmanager
    def arguments(self, trade: Trade) -> Iterator[Arguments]:
        """The trade's own modules are forgotten afterwards: another's may have the same name."""
        search, loaded = list(sys.path), set(sys.modules)
        # Bytecode is kept by the second and the size of its source, so it can outlive an edit.
        bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
        try:
            yield Arguments.of(self.command_line(trade), Path(self.path).parent)
        finally:
            added = [path for path in sys.path if path not in search]
            sys.path[:], sys.dont_write_bytecode = search, bytecode
            for name in set(sys.modules) - loaded:
                package = name.partition(".")[0]
                if package not in loaded and PathFinder.find_spec(package, added):
                    del sys.modules[name]

    def _beside(self, name: str) -> str:
        path = Path(self.path).parent / name
        return str(path.resolve()) if path.exists() else name


def _without(config: Config, keys: tuple[str, ...]) -> Config:
    return {key: value for key, value in config.items() if key.partition(".")[0] not in keys}
