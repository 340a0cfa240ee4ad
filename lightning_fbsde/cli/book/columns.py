"""Refusing a column that is no setting, before any trade is priced."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from jsonargparse import ArgumentParser

import lightning_fbsde
from lightning_fbsde.books.positions import COLUMNS
from lightning_fbsde.cli.book.trades import OWN_KEYS, Book
from lightning_fbsde.cli.messages import arguments_of, options_of, unknown_setting
from lightning_fbsde.cli.options import CLASS_SETTINGS
from lightning_fbsde.settings import SettingError

_WHOLE_BOOK = (*OWN_KEYS, "no_imports", "import_paths")
_ACTIONS = ("print_config", "list_configs", "version")
# Not help, for which the parser imports a class and ends the command.
_OF_ANY_CLASS = re.compile(r"trainer\.(logger|callbacks)(\.(?!help\b)\w+)+|.*\.quote_columns\.\w+")


def require_settings(book: Book, parser: ArgumentParser) -> None:
    """Each column and flag must be a setting, of one of our classes or of one that a row names.

    Whether it suits the class of a given row is that row's concern.
    """
    if misplaced := [column for column in book.columns if column.rstrip("+") in _WHOLE_BOOK]:
        raise SettingError(f"book: {misplaced[0]} cannot be a column; it holds for the whole book")
    known = [name for name in options_of(parser) if name not in _ACTIONS] + [*COLUMNS]
    for setting, kind in CLASS_SETTINGS.items():
        known.append(f"{setting}.class_path")
        for name in lightning_fbsde.__all__:
            found = getattr(lightning_fbsde, name)
            if isinstance(found, type) and issubclass(found, getattr(lightning_fbsde, kind)):
                known += [f"{setting}.{key}" for key in arguments_of(f"lightning_fbsde.{name}")]

    flags = [key[2:] for key, _ in book.common.options if not key.startswith("--no_")]
    others = _settings_of_named_classes(book)
    for name in (*book.columns, *flags):
        short = name.replace(".init_args", "").rstrip("+")
        # One key of a script's state, or of a rule, is as good as the whole.
        short = re.sub(r"(?<=\.payoff\.state)\.\w+$|\.(every|start|end)$", "", short)
        while not (short in known or _OF_ANY_CLASS.fullmatch(short)):
            if (more := next(others, None)) is None:
                text = unknown_setting("", name, known)
                advice = "" if text.endswith("?") else f". To carry it through, head it #{name}"
                raise SettingError(
                    f"book: column of {text}{advice}" if name in book.columns else text
                )
            known.append(more)


def _settings_of_named_classes(book: Book) -> Iterator[str]:
    for trade in book.trades:
        found = []
        with suppress(SettingError), book.arguments(trade):
            line = book.command_line(trade)
            for setting in CLASS_SETTINGS:
                for path in _class_paths([c for _, c in line.configs], line.options, setting):
                    with suppress(Exception):  # The row's own error will say what is wrong.
                        found += [f"{setting}.{key}" for key in arguments_of(path)]
        yield from found


def _class_paths(configs: list[Any], options: list[Any], setting: str) -> Iterator[str]:
    """Those that configs and flags give to a setting."""
    yield from (v for k, v in options if k.removesuffix(".class_path") == f"--{setting}")
    for value in configs:
        for key in (*setting.split("."), "class_path"):
            value = value.get(key) if isinstance(value, dict) else value
        if isinstance(value, str):
            yield value
