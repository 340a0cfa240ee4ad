"""Long lists in a config, such as thousands of dates, in time that grows with their length.

While it parses, jsonargparse copies a list once for each of its items. So it is shown the first
item alone, and the whole is put back afterwards. Building the classes then checks every item.
"""

import re
import textwrap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import yaml
from jsonargparse import Namespace, get_loader

from lightning_fbsde.io.yaml_limits import SafeDumper
from lightning_fbsde.parts.component import plain

_LONG, _STAND_IN = 32, "written_apart"
# The keys that lead to a value, without any `init_args`, which a flag may leave out.
Keys = tuple[Any, ...]


def parsed(parse: Callable[[list[str]], Namespace], argv: list[str]) -> Namespace:
    """`parse(argv)`, where configs are given as text."""
    lists = _LongLists()
    short = list(map(lists.taken_from, argv))
    if lists.wholes and not lists.added_to:
        config = parse(short)
        if all(_put_back(config, keys, whole) for keys, whole in lists.wholes.items()):
            return config
    return parse(argv)


def dumped(dump: Callable[[Namespace], str], config: Namespace) -> str:
    """`dump(config)`, which is changed. The parser would take seconds over an option chain."""
    terms = config.problem.process.get("init_args") or {}
    if not (isinstance(quotes := terms.get("quotes"), dict | list) and quotes):
        return dump(config)
    terms["quotes"] = _STAND_IN
    text = yaml.dump(plain(quotes), Dumper=SafeDumper, sort_keys=False, default_flow_style=None)

    def put_back(line: re.Match[str]) -> str:
        return f"{line[1]}quotes:\n{textwrap.indent(text, line[1] + '  ')}"

    return re.sub(rf"^( +)quotes: {_STAND_IN}\n", put_back, dump(config), count=1, flags=re.M)


class _LongLists:
    """Attributes:
    wholes: the last value of each setting of the problem, if that is a long list.
    added_to: whether a setting builds on the value before it, which must then be whole.
    """

    def __init__(self) -> None:
        self.wholes: dict[Keys, list[Any]] = {}
        self.added_to = False

    def taken_from(self, argument: str) -> str:
        flag, _, text = argument.partition("=")
        value: Any = text
        with suppress(Exception):  # The parser will say what is wrong.
            value = get_loader("yaml")(text)
        short = self._taken(() if flag == "--config" else _split(flag.lstrip("-")), value)
        if short == value:
            return argument
        return f"{flag}={yaml.dump(short, Dumper=SafeDumper, sort_keys=False)}"

    def _taken(self, keys: Keys, value: Any) -> Any:
        self.added_to |= any(str(key).endswith("+") for key in keys)
        self.added_to |= any(keys[:depth] in self.wholes for depth in range(len(keys)))
        self.wholes.pop(keys, None)
        if isinstance(value, dict):
            return {key: self._taken((*keys, *_split(key)), item) for key, item in value.items()}
        if keys[:1] == ("problem",) and isinstance(value, list) and _plain_items(value) > _LONG:
            self.wholes[keys] = value
            return _head(value)
        return value


def _put_back(config: Any, keys: Keys, whole: list[Any]) -> bool:
    """False if the parser has not left the list's head in that place."""
    if not isinstance(config, Namespace | dict):
        return False
    holder = config.get("init_args", config)
    value = holder.get(keys[0])
    if keys[1:]:
        return _put_back(value, keys[1:], whole)
    if found := value == _head(whole):
        holder[keys[0]] = whole
    return found


def _split(key: Any) -> Keys:
    return tuple(k for k in key.split(".") if k != "init_args") if isinstance(key, str) else (key,)


def _head(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _head(item) for key, item in value.items()}
    return [_head(item) for item in value[:1]] if isinstance(value, list) else value


def _plain_items(value: Any) -> float:
    """How many numbers and strings it holds; minus infinity if it names a class."""
    if isinstance(value, dict):
        return float("-inf") if "class_path" in value else sum(map(_plain_items, value.values()))
    return sum(map(_plain_items, value)) if isinstance(value, list) else 1
