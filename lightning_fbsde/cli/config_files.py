"""Finding and reading config files, however they were saved."""

import math
import re
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from lightning_fbsde.cli.shipped import shipped_configs
from lightning_fbsde.io.encodings import decode
from lightning_fbsde.io.yaml_limits import MOST_BYTES, SafeLoader, require_within_limits
from lightning_fbsde.settings import SettingError, did_you_mean

_SCIENTIFIC = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
_COMMA = re.compile(r"[-+]?\d[\d.]*(,\d+)+(\.\d+)?([eE][-+]?\d+)?")
_PERCENT = re.compile(r"[-+]?[\d.,]+\s*%")
_SECTIONS = ("problem", "data", "model", "trainer", "evaluation")
# Settings whose values are names, which may look like numbers.
TEXT_KEYS = (
    "output_dir",
    "ckpt_path",
    "import_paths",
    "weights_from",
    "book",
    "book_decimal",
    "history",
    "history_columns",
    "history_date_column",
    "history_decimal",
)


def find_config(name: str, setting: str = "--config") -> Path:
    """A file, or else the shipped config of that name."""
    if Path(name).exists() and not Path(name).is_dir():
        return Path(name)
    shipped = shipped_configs()
    if name in shipped:
        return shipped[name]
    short = name.removeprefix("configs/").removesuffix(".yaml")
    hint = did_you_mean(short, shipped) or ". --list_configs shows the shipped ones."
    raise SettingError(f"{setting}: there is no file or shipped config {name}{hint}")


def read_config(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
        if len(raw) > MOST_BYTES:
            raise SettingError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
        require_within_limits(text := decode(raw))
        config = yaml.load(text, _Loader)
    except SettingError as error:
        raise SettingError(f"{path}: {error}") from error
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise SettingError(f"{path}, line {line}: not valid YAML: {error.problem}") from error
    except (OSError, UnicodeError, yaml.YAMLError) as error:
        raise SettingError(f"--config: cannot read {path}: {error}".splitlines()[0]) from error
    if not isinstance(config, dict):
        raise SettingError(f"{path} must hold sections such as `problem:` and `data:`")
    for section in _SECTIONS:
        if config.get(section) is None:
            config.pop(section, None)
        elif not isinstance(config[section], dict) and section != "model":
            raise SettingError(f"{path}: {section} must hold settings, got {config[section]!r}")
    return {k: _as_text(v) if k in TEXT_KEYS else clean(str(k), v) for k, v in config.items()}


def require_small(name: str, text: str) -> None:
    """The parser reads any text as YAML, so the limits of a file hold for it too."""
    if re.search(r"[\[{*]|[-:?]\s", text):
        try:
            with suppress(yaml.YAMLError):
                require_within_limits(text)
        except SettingError as error:
            raise SettingError(f"{name}: {error}") from error


def _as_text(value: Any) -> Any:
    return value if value is None or isinstance(value, list) else str(value)


def clean(name: str, value: Any) -> Any:
    """Read `1e6` as a whole number, and refuse numbers that could be misread."""
    if isinstance(value, dict):
        return {
            key: clean(name if key == "init_args" else f"{name}.{key}", item)
            for key, item in value.items()
        }
    if isinstance(value, list):
        return [clean(name, item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        raise SettingError(f"{name} must be a finite number, got {value}")
    if value is None and name.endswith("class_path"):
        raise SettingError(f"{name} is empty")
    if not isinstance(value, str):
        return value
    require_small(name, value)
    text = value.strip().replace("\N{MINUS SIGN}", "-")
    # Quotes may be in percent, and a scenario's change may be relative.
    if _PERCENT.fullmatch(text) and not (".quotes." in name or "evaluation.scenarios" in name):
        raise SettingError(f"{name}: {value} has a percent sign; write a fraction, as 0.05 for 5%")
    if _COMMA.fullmatch(text):
        raise SettingError(
            f"{name}: {value} has a decimal comma or a thousands separator; write 0.25 or 1000"
        )
    if _SCIENTIFIC.match(text):
        parsed = float(text)
        return int(parsed) if parsed.is_integer() else parsed
    return value


class _Loader(SafeLoader):
    """Refuses what plain YAML would silently misread."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise SettingError(
                    f"line {key.start_mark.line + 1}: a key must be a name or a time"
                )
            name, line = str(key.value), key.start_mark.line + 1
            if name in lines:
                raise SettingError(f"duplicate key {name}, on lines {lines[name]} and {line}")
            lines[name] = line
            _refuse_split_numbers(name, value)
        return super().construct_mapping(node, deep)

    def construct_decimal(self, node: yaml.ScalarNode) -> int:
        """YAML 1.1 reads 0100 as octal."""
        return int(node.value) if node.value.isdigit() else self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_decimal)
# Dates stay text until the calendar reads them, which can name the setting if one is impossible.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda _, node: node.value)


def _refuse_split_numbers(name: str, node: yaml.Node) -> None:
    """`[0,2, 0,3]` and `{rate: 0,05}` are valid YAML, but their commas were decimal ones."""
    if isinstance(node, yaml.MappingNode):
        split = any(str(key.value).isdigit() and value.value == "" for key, value in node.value)
    elif isinstance(node, yaml.SequenceNode):
        items = node.value
        touching = [b.start_mark.index - a.end_mark.index == 1 for a, b in pairwise(items)]
        digits = all(isinstance(i.value, str) and i.value.lstrip("-").isdigit() for i in items)
        split = digits and any(touching) and not all(touching)
    else:
        return
    if split:
        raise SettingError(f"{name}, line {node.start_mark.line + 1}: a decimal comma; write 0.25")
