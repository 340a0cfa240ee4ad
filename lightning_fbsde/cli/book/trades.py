"""From the rows of a book to the command that prices each."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.machinery import PathFinder
from pathlib import Path

from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.command_line import CommandLine, Config, located
from lightning_fbsde.cli.config_files import TEXT_KEYS, find_config
from lightning_fbsde.cli.untrusted import require_no_imports
from lightning_fbsde.io.book import Trade, read_book
from lightning_fbsde.settings import SettingError

# Settings of the book as a whole.
OWN_KEYS = ("book", "book_decimal", "output_dir", "ckpt_path")
_SYMBOLS = ("problem.process.symbol", "problem.process.init_args.symbol")
_PATH_KEYS = ("config", "history", "weights_from")


@dataclass(frozen=True)
class Book:
    """Attributes:
    common: the configs and flags that every trade starts from.
    """

    path: str
    columns: list[str]
    trades: list[Trade]
    common: CommandLine

    @classmethod
    def read(cls, line: CommandLine) -> "Book":
        if line.stated("ckpt_path"):
            raise SettingError("a book takes no ckpt_path: to go on, run the same command again")
        path = line.stated("book")
        common = CommandLine(
            [(file, _without(config, OWN_KEYS)) for file, config in line.configs],
            [(key, value) for key, value in line.options if key.lstrip("-") not in OWN_KEYS],
        )
        table = read_book(path, line.stated("book_decimal"), (*TEXT_KEYS, "config", *_SYMBOLS))
        return cls(path, *table, common)

    def command_line(self, trade: Trade) -> CommandLine:
        """The common configs, the trade's config, the common flags, and then its cells."""
        if trade.error:
            raise SettingError(trade.error)
        cells = {k: self._beside(v) if k in _PATH_KEYS else v for k, v in trade.cells.items()}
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
