"""The files of quotes that settings name."""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass, field
from os.path import isfile
from pathlib import Path
from typing import Any

import yaml

from lightning_fbsde.cli.config_files import require_small
from lightning_fbsde.io.tables import read_text
from lightning_fbsde.io.yaml_limits import SafeLoader
from lightning_fbsde.settings import SettingError


@dataclass
class QuoteFiles:
    """Finds them beside the config or the book, and remembers their paths."""

    paths: list[str] = field(default_factory=list)

    def located(self, key: str, value: Any, folder: Path) -> Any:
        """The setting, with the path from `folder` of each file that lies there."""
        if isinstance(value, list):
            return [self.located(key, item, folder) for item in value]
        if key.rpartition(".")[2] != "quotes" and isinstance(value, dict):
            return {name: self.located(str(name), item, folder) for name, item in value.items()}
        if key.rpartition(".")[2] == "quotes" and isinstance(value, str):
            self.paths.append(str(folder / value) if isfile(folder / value) else value)
            return self.paths[-1]
        return value

    def in_flag(self, key: str, text: str, folder: Path) -> str:
        """The same for a flag's value, which may spell out a list."""
        if not (key.endswith(".quotes") and text.lstrip().startswith("[")):
            return self.located(key, text, folder)
        require_small(key, text)
        with suppress(yaml.YAMLError, TypeError):
            return json.dumps(self.located(key, yaml.load(text, SafeLoader), folder))
        return text

    def digests(self) -> list[str]:
        """They change when a file does."""
        found = []
        for path in self.paths:
            with suppress(SettingError, OSError):  # The market says so, if it needs that file.
                found.append(hashlib.sha256(read_text("quotes", path).encode()).hexdigest())
        return found
