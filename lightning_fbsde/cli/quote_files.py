"""Finding the files of quotes and of fixings that settings name, beside their config or book."""

import math
import re
from contextlib import suppress
from os.path import isfile
from pathlib import Path
from typing import Any

import yaml

from lightning_fbsde.cli.config_files import require_small
from lightning_fbsde.io.yaml_limits import SafeLoader


def with_quote_paths(key: str, value: Any, folder: Path) -> Any:
    """The setting, with the path from `folder` of each file that lies there."""
    if isinstance(value, list):
        return [with_quote_paths(key, item, folder) for item in value]
    last = key.rpartition(".")[2]
    if last == "fixings" and isinstance(value, dict) and "file" in value:
        return value | {"file": with_quote_paths(key, value["file"], folder)}
    if last == "fixings" and isinstance(value, str) and isfile(folder / value):
        return str((folder / value).resolve())  # A later day reads it again, from anywhere.
    if last != "quotes" and isinstance(value, dict):
        return {name: with_quote_paths(str(name), item, folder) for name, item in value.items()}
    if last == "quotes" and isinstance(value, str) and isfile(folder / value):
        return str(folder / value)
    return value


def flag_with_quote_paths(key: str, text: str, folder: Path) -> str:
    """The same for a flag's value, which may spell out a list, a scenario or a whole process."""
    if not (re.search("quotes|fixings", key + text) and text.lstrip().startswith(("[", "{"))):
        return with_quote_paths(key, text, folder)
    require_small(key, text)
    with suppress(yaml.YAMLError):
        given = yaml.load(text, SafeLoader)
        if (found := with_quote_paths(key, given, folder)) != given:
            return yaml.safe_dump(found, default_flow_style=True, sort_keys=False, width=math.inf)
    return text
