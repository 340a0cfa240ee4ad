"""Long lists in a config, such as thousands of dates, in time that grows with their length."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jsonargparse import _typehints

_LONG = 32


@contextmanager
def linear_parsing() -> Iterator[None]:
    """jsonargparse copies a list's earlier value once for each item, and checks the same list in
    every pass. It has no hook for either, so its `adapt_typehints` is wrapped for the while.
    """
    adapt, checked = _typehints.adapt_typehints, {}

    def once(value: Any, hint: Any, **options: Any) -> Any:
        if not _is_long(value) or options.get("append"):
            return adapt(value, hint, **options)
        if options.get("serialize"):  # Plain values are already as they will be written.
            return value
        key = (repr(value), repr(hint))
        if key not in checked:
            checked[key] = adapt(value, hint, **{**options, "prev_val": None, "orig_val": None})
        return copy.deepcopy(checked[key])

    _typehints.adapt_typehints = once  # type: ignore[assignment]
    try:
        yield
    finally:
        _typehints.adapt_typehints = adapt


def _is_long(value: Any) -> bool:
    return isinstance(value, list | dict) and _plain_items(value) > _LONG


def _plain_items(value: Any) -> float:
    """How many numbers and strings it holds; minus infinity if it names a class."""
    if isinstance(value, dict):
        return float("-inf") if "class_path" in value else sum(map(_plain_items, value.values()))
    if isinstance(value, list):
        return sum(map(_plain_items, value))
    return 1 if isinstance(value, int | float | str | None) else float("-inf")
