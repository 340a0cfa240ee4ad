"""`no_imports`: refusing whatever in a config could make the parser import or build other code."""

import re
from contextlib import suppress
from typing import Any

from jsonargparse import get_loader

from lightning_fbsde.cli.config_files import TEXT_KEYS, require_small
from lightning_fbsde.model.settings import NETWORKS
from lightning_fbsde.parts.component import require_own
from lightning_fbsde.settings import SettingError

# Where the parser takes even a bare name for a class, or text for a further file to read.
_CLASSES = {
    "class_path",
    "model",
    "process",
    "payoff",
    "driver",
    "callbacks",
    "plugins",
    "logger",
    "solution",
    "help",
    *NETWORKS,
}
_GROUPS = {"config", "problem", "data", "trainer", "evaluation", "init_args", "dict_kwargs"}
_NAMED = {"strategy", "accelerator", "profiler"}
# Anywhere but under these, text that could be imported is taken to be meant so.
_NEVER_CODE = {
    *TEXT_KEYS,
    "default_root_dir",
    "quotes",
    "quote_columns",
    "symbol",
    "fixings",
    "names",
    "assets",
}
_IMPORTABLE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)+")


def require_no_imports(value: Any, name: str = "") -> None:
    keys = name.replace("+", "").split(".")
    # The parser's errors quote a key, and we look up the class that an error names.
    if any("class_path" in key and key != "class_path" for key in keys):
        raise SettingError(f"no_imports: {name} is no setting")
    if isinstance(value, dict):
        for inner, item in value.items():
            require_no_imports(item, f"{name}.{inner}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            require_no_imports(item, name)
    elif isinstance(value, str):
        key, importable = keys[-1], _IMPORTABLE.fullmatch(value.strip())
        if (
            key in _CLASSES
            or (key in _NAMED and not re.fullmatch(r"[a-z_]+", value))
            or (importable and key not in _GROUPS and _NEVER_CODE.isdisjoint(keys))
        ):
            require_own(name.removesuffix(".class_path"), value)
        elif key in _GROUPS or "class_path" in value:
            raise SettingError(f"no_imports: {name} must be written out, got {value!r}")
        elif (read := _as_parsed(name, value)) != value:
            require_no_imports(read, name)


def names_code(name: str, value: Any) -> bool:
    try:
        require_no_imports(value, name)
    except SettingError:
        return True
    return False


def _as_parsed(name: str, text: str) -> Any:
    """The parser reads text as YAML, where quotes and escapes can hide a name."""
    require_small(name, text)
    with suppress(Exception):  # It then stays text.
        return get_loader("yaml")(text)
    return text
