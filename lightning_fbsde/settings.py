"""Checks on single settings, with errors that name the setting."""

import difflib
import math
import warnings
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

# For one who asks for a contract that has no class.
NO_SUCH_CONTRACT = (
    "A contract with no class of its own is a Script: examples/contracts/ has a digital, a "
    "cliquet, a convertible and others"
)


class SettingError(ValueError):
    """A setting, or a class that it names, cannot be used. The message says which and why."""


class NonFiniteError(RuntimeError):
    """Training or evaluation produced NaN or infinity."""


class Interrupted(SystemExit):
    """A signal stopped the run. Its code is 128 plus the signal's number."""


def notice(text: str) -> None:
    """Warn of a setting that is legal, but probably not what was meant."""
    warnings.warn(text, stacklevel=3)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """A finite number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise SettingError(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        span = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise SettingError(f"{name} must be {span}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if number(name, value) <= 0:
        raise SettingError(f"{name} must be positive, got {value!r}")
    return float(value)


def count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """A whole number in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < low:
        raise SettingError(f"{name} must be a whole number, at least {low}, got {value!r}")
    number(name, value, low, high)
    return int(value)


def flag(name: str, value: Any) -> bool:
    """True or false. An empty YAML value would otherwise pass for false."""
    if not isinstance(value, bool):
        raise SettingError(f"{name} must be true or false, got {value!r}")
    return value


def choice(name: str, value: Any, options: Sequence[Any]) -> None:
    """One of `options`."""
    if value not in options:
        raise SettingError(f"{name} must be one of {', '.join(map(str, options))}, got {value!r}")


def word(name: str, value: Any, options: Sequence[str]) -> str:
    """One of `options`, in any case."""
    lowered = value.strip().lower() if isinstance(value, str) else value
    choice(name, lowered if lowered in options else value, options)
    return lowered


def as_list(value: Any) -> list[Any] | None:
    """The items of a list, tuple, array or tensor; None for anything else."""
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple) else None


def first_length(*values: Any) -> int:
    """The length of the first list among them, or 1."""
    return next((len(items) for items in map(as_list, values) if items), 1)


def each_asset(name: str, value: Any, assets: int) -> list[Any]:
    """One entry per asset, from one entry or a list of the right length."""
    items = as_list(value)
    if items is not None and len(items) != assets:
        raise SettingError(
            f"{name} has {len(items)} entries for {assets} asset(s): give one number, or one per "
            "asset, with a decimal point"
        )
    return [value] * assets if items is None else items


def per_asset(name: str, value: Any, assets: int, low: float = -math.inf) -> list[float]:
    return [number(name, item, low) for item in each_asset(name, value, assets)]


def did_you_mean(name: str, known: Iterable[str], prefix: str = "") -> str:
    """A sentence to end an error with, if one of the known names is close; else nothing."""
    close = difflib.get_close_matches(name, list(known), 1)
    return f". Did you mean {prefix}{close[0]}?" if close else ""
