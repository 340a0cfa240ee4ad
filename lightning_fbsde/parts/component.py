"""Objects that can be written down as `class_path` and `init_args`, and built again."""

import importlib
import inspect
from abc import ABCMeta
from collections.abc import Collection
from datetime import date
from typing import Any, TypeVar

import numpy as np

from lightning_fbsde.dates.schedule import Dated
from lightning_fbsde.parts.overrides import Overridable
from lightning_fbsde.settings import NO_SUCH_CONTRACT, SettingError, as_list

Part = TypeVar("Part", bound="Component")
_OPAQUE = "unsaved_type"


class _Rebuild:
    """A constructor and its arguments as they were given. Copies of a component share it."""

    def __init__(self, cls: type, arguments: dict[str, Any]) -> None:
        self.cls, self.arguments = cls, arguments

    def __deepcopy__(self, memo: dict[int, Any]) -> "_Rebuild":
        return self


class _RecordsArguments(ABCMeta):
    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        instance = super().__call__(*args, **kwargs)
        signature = inspect.signature(instance.__init__)
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        arguments: dict[str, Any] = {}
        for name, value in bound.arguments.items():
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                arguments.update(value)
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                arguments[name] = value
        arguments |= type(instance).file_contents(instance)
        instance._init_args = {name: plain(value) for name, value in arguments.items()}
        instance._rebuild = _Rebuild(cls, arguments)
        return instance


class Component(Overridable, metaclass=_RecordsArguments):
    """Remembers its constructor's arguments, so that a checkpoint can rebuild it.

    Treat a component as immutable: build a new one to change a parameter.
    """

    _init_args: dict[str, Any]
    _rebuild: _Rebuild

    def file_contents(self) -> dict[str, Any]:
        """The arguments that may name files, with what was read in their place. A saved run then
        repeats when the files have changed."""
        return {}

    def held_fixed(self, changed: Collection[str] = ()) -> dict[str, Any]:
        """What stands in for some arguments when a Greek or a scenario changes those named: an
        option's volatility, say, in place of its price."""
        return {}

    def describe(self) -> dict[str, Any]:
        """The class and arguments, in plain numbers, strings, lists and dicts."""
        return {"class_path": class_path(type(self)), "init_args": dict(self._init_args)}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self._init_args.items())
        return f"{type(self).__name__}({arguments})"


def changed(part: Part, name: str, changes: dict[str, Any]) -> Part:
    """A component built again, with some arguments replaced. name: the setting, for errors."""
    known = part._rebuild.arguments
    if unknown := [key for key in changes if key not in known]:
        raise SettingError(
            f"{name}: {type(part).__name__} has no {unknown[0]}; it takes {', '.join(known)}"
        )
    try:
        return part._rebuild.cls(**{**known, **changes})
    except SettingError as error:
        raise SettingError(f"{name}: {error}") from error


def class_path(cls: type) -> str:
    """Where to import `cls` from: ours by public name, which outlives a move between files."""
    package = __name__.partition(".")[0]
    public = getattr(importlib.import_module(package), cls.__name__, None) is cls
    return f"{package if public else cls.__module__}.{cls.__qualname__}"


def import_class(path: str, base: type) -> Any:
    """The subclass of `base` at `path`."""
    module, _, name = path.rpartition(".")
    try:
        cls = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingError(f"cannot import {path} ({error}): put its file on the path") from error
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise SettingError(f"{path} is not a {base.__name__}")
    return cls


def plain(value: Any) -> Any:
    """`value` in types that YAML and `torch.load(weights_only=True)` accept."""
    if isinstance(value, Component):
        return value.describe()
    if isinstance(value, Dated):
        return value.plain()
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind == "M":
        value = value.astype("datetime64[us]")
    if (items := as_list(value)) is not None:
        return [plain(item) for item in items]
    if isinstance(value, dict):
        return {
            plain(key) if isinstance(key, date | np.generic) else key: plain(item)
            for key, item in value.items()
        }
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, date):
        return value.isoformat().removesuffix("T00:00:00")
    if value is None or type(value) in (bool, int, float, str):
        return value
    return {_OPAQUE: type(value).__name__}


def rebuild(description: Any) -> Any:
    """The inverse of `plain`."""
    if isinstance(description, list):
        return [rebuild(item) for item in description]
    if not isinstance(description, dict):
        return description
    if _OPAQUE in description:
        raise SettingError(f"an argument of type {description[_OPAQUE]} could not be saved")
    if "class_path" in description:
        cls = import_class(description["class_path"], Component)
        return cls(**rebuild(description.get("init_args", {})))
    return {key: rebuild(item) for key, item in description.items()}


def differences(saved: Any, current: Any, name: str) -> list[str]:
    """Where two descriptions disagree. An argument that `saved` predates is no difference."""
    if not (isinstance(saved, dict) and isinstance(current, dict)):
        return [] if saved == current else [f"{name} is {saved!r} there and {current!r} here"]
    if saved.get("class_path") != current.get("class_path"):
        return differences(saved.get("class_path"), current.get("class_path"), name)
    saved, current = saved.get("init_args", saved), current.get("init_args", current)
    return [
        line for key in saved for line in differences(saved[key], current.get(key), f"{name}.{key}")
    ]


def require_own(name: str, path: Any) -> None:
    """Raise unless `path` names a public class of this package that writes no file."""
    package = __name__.partition(".")[0]
    public = set(importlib.import_module(package).__all__) - {"LastCheckpoint", "ConvergenceFigure"}
    short = str(path).removeprefix(f"{package}.")
    if short not in public or not short[0].isupper():
        hint = f". {NO_SUCH_CONTRACT}" * name.endswith("payoff")
        raise SettingError(f"no_imports: {name} names {path}, which is not ours to build{hint}")


def require_own_classes(description: Any, name: str) -> None:
    """`require_own` for every `class_path` in a description."""
    if isinstance(description, dict | list):
        items = description.items() if isinstance(description, dict) else enumerate(description)
        for key, item in items:
            if key == "class_path":
                require_own(name, item)
            require_own_classes(item, name if key == "init_args" else f"{name}.{key}")
