"""Where modules of earlier releases are now. Stored configs and programs may name them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = __name__.partition(".")[0]
# A folder stands for all that was in it.
_MOVED = {
    "cli.book.folder": "books.folder",
    "cli.book.ranks": "books.ranks",
    "cli.folder": "io.run_folder",
    "cli.launch": "launch",
    "io.quote_cells": "io.quotes.cells",
    "model.stopping": "model.strategies.stopping",
    "problems.bridge": "contracts.bridge",
    "problems.component": "parts.component",
    "problems.continuation": "contracts.continuation",
    "problems.exercise": "contracts.exercise",
    "problems.freezing": "parts.freezing",
    "problems.jumps": "markets.jumps",
    "problems.paths": "contracts.paths",
    "problems.payoffs": "contracts.payoffs",
    "problems.processes": "markets",
    "problems.script": "contracts.script",
    "problems.smile": "markets.smile",
    "problems.statistics": "contracts.statistics",
    "problems.time": "dates",
    "reporting.book": "books.lines",
    "risk.evaluate": "solvers.evaluate",
    "sampling.memory": "sampling.footprint",
    "solvers.choices": "solvers.presets",
}


def current_name(module: str) -> str:
    """A module's full name in this release."""
    for old, new in _MOVED.items():
        if f"{module}.".startswith(f"{_PACKAGE}.{old}."):
            return module.replace(old, new, 1)
    return module


class MovedModules(MetaPathFinder, Loader):
    """Imports an old name as the very module that has the new one."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if current_name(name) == name else ModuleSpec(name, self)

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(current_name(module.__name__))
