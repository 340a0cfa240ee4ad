"""Limits on YAML from outside, checked before anything is built from it."""

from collections.abc import Iterator
from typing import Any

import yaml

from lightning_fbsde.settings import SettingError

# A correlation matrix of 1000 assets does not fit, but one of 500 does.
MOST_BYTES, MOST_DEPTH, MOST_VALUES = 10_000_000, 32, 500_000

_TOO_DEEP = f"it is nested deeper than the limit of {MOST_DEPTH} levels"

# The C versions are ten times as fast, where they are built.
SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
SafeDumper: Any = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def require_within_limits(text: str) -> None:
    """Raise `SettingError` for too many bytes, levels or values, with aliases written out."""
    if len(text) > MOST_BYTES:
        raise SettingError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    # For each anchor, and each collection that is still open: values, characters and levels.
    sizes: dict[str, tuple[int, int, int]] = {}
    opened: list[tuple[str | None, int, int]] = []
    deepest = [0]
    values = characters = 0
    for event in _events(text):
        anchor, levels = getattr(event, "anchor", None), 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((anchor, values, characters))
            deepest.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, first, start), levels = opened.pop(), deepest.pop() + 1
            sizes[anchor or ""] = (values - first, characters - start, levels)
        elif isinstance(event, yaml.ScalarEvent):
            sizes[anchor or ""] = (1, len(event.value), 0)
            values, characters = values + 1, characters + len(event.value)
        elif isinstance(event, yaml.AliasEvent):
            if any(anchor == name for name, *_ in opened):
                raise SettingError(f"the alias *{anchor} holds itself")
            more, longer, levels = sizes.get(anchor or "", (0, 0, 0))
            values, characters = values + more, characters + longer
        deepest[-1] = max(deepest[-1], levels)
        if len(opened) + levels > MOST_DEPTH:
            raise SettingError(_TOO_DEEP)
        if values > MOST_VALUES or characters > MOST_BYTES:
            raise SettingError(
                f"with its aliases written out, it is beyond the limit of {MOST_VALUES:,} values "
                f"or {MOST_BYTES // 10**6} MB"
            )


def _events(text: str) -> Iterator[yaml.Event]:
    try:
        yield from yaml.parse(text, SafeLoader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # libyaml looks ahead, to a limit of its own.
            raise SettingError(_TOO_DEEP) from error
        raise
