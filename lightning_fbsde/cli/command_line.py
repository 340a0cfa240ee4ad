"""The command line as it was given, with its config files read."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lightning_fbsde.cli.config_files import find_config, read_config

Config = dict[str, Any]


@dataclass(frozen=True)
class CommandLine:
    """Attributes:
    configs: each file with its content, in order. Later ones win.
    options: the other flags, each with its value if it has one. They win over any config.
    """

    configs: list[tuple[Path, Config]]
    options: list[tuple[str, str | None]]

    @classmethod
    def read(cls, argv: list[str]) -> "CommandLine":
        configs, options = [], []
        for key, value in _options(argv):
            if key in ("-c", "--config") and value is not None:
                configs.append(located(find_config(value)))
            else:
                options.append((key, value))
        return cls(configs, options)

    def stated(self, key: str) -> Any:
        """A setting's value before it is parsed; None if nothing states it."""
        if (value := dict(self.options).get(f"--{key}")) is not None:
            return None if value == "null" else value
        section, _, rest = key.partition(".")
        for _, config in reversed(self.configs):
            value = config.get(key, config.get(section, {}).get(rest) if rest else None)
            if value is not None:
                return value
        return None

    @property
    def guarded(self) -> bool:
        """Whether `no_imports` is on."""
        if "--no_imports" in (given := dict(self.options)):
            return str(given["--no_imports"]).lower() not in ("false", "no")
        return any(config.get("no_imports") for _, config in self.configs)


def located(file: Path) -> tuple[Path, Config]:
    """A file and its content, in which the tables that lie beside it have their whole path."""
    config = read_config(file)
    for key in ("history", "book"):
        if isinstance(name := config.get(key), str) and (file.parent / name).is_file():
            config[key] = str((file.parent / name).resolve())
    return file, config


def _options(argv: list[str]) -> Iterator[tuple[str, str | None]]:
    """(option, value) pairs, from `--key value` and `--key=value` alike."""
    rest = list(argv)
    while rest:
        key = rest.pop(0)
        if key.startswith("-") and "=" in key:
            key, _, value = key.partition("=")
            yield key, value
        elif (
            key.startswith("-")
            and rest
            and not rest[0].startswith("--")
            and rest[0] not in ("-c", "-h")
        ):
            yield key, rest.pop(0)
        else:
            yield key, None
