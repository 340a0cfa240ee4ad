"""Preparing the command line for the parser."""

import sys
from copy import deepcopy
from dataclasses import dataclass, field
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

import yaml

from lightning_fbsde.callbacks.checkpoints import CONFIG_KEY
from lightning_fbsde.cli.command_line import CommandLine
from lightning_fbsde.cli.config_files import TEXT_KEYS, clean, require_small
from lightning_fbsde.cli.quote_files import flag_with_quote_paths, with_quote_paths
from lightning_fbsde.cli.shipped import shipped_configs
from lightning_fbsde.cli.untrusted import names_code, require_no_imports
from lightning_fbsde.io.yaml_limits import SafeDumper, SafeLoader
from lightning_fbsde.launch import MACHINE_KEYS
from lightning_fbsde.solvers.checkpoint import description, read_checkpoint


@dataclass
class Arguments:
    """The command line with each config file read, checked and put in its place as text.

    Attributes:
        name: the first config's name, for the default run folder.
        import_paths: folders that hold the user's own classes.
        sections: those that a config or checkpoint states.
        names_solver: whether one of them has a `model.class_path`.
    """

    argv: list[str] = field(default_factory=list)
    name: str = "run"
    import_paths: list[str] = field(default_factory=list)
    sections: set[str] = field(default_factory=set)
    names_solver: bool = False
    _checkpoints: dict[str, dict[str, Any]] = field(default_factory=dict)

    def checkpoint(self, setting: str, path: str) -> dict[str, Any]:
        """The content of `ckpt_path` or `weights_from`. Each file is read once."""
        if path not in self._checkpoints:
            self._checkpoints[path] = read_checkpoint(path, setting)
        return self._checkpoints[path]

    @classmethod
    def prepare(cls, argv: list[str]) -> "Arguments":
        return cls.of(CommandLine.read(argv))

    @classmethod
    def of(cls, line: CommandLine, folder: Path = Path()) -> "Arguments":
        """folder: where the classes and files that flags name are looked for first."""
        self, guarded = cls(), line.guarded
        files, configs = [f for f, _ in line.configs], [deepcopy(c) for _, c in line.configs]
        if files:
            self.name = (
                files[0].resolve().parent.name if files[0].stem == "config" else files[0].stem
            )
        for key, name in (("ckpt_path", "resumed"), ("weights_from", "repriced")):
            if not (path := line.stated(key)):
                continue
            checkpoint = self.checkpoint(key, str(path))
            if any("problem" in config for config in configs):
                for file, config in zip(files, configs, strict=True):
                    if file.resolve() in shipped_configs().values():
                        _yield_to(description(checkpoint), config)
                # The weights fit the settings that they were trained with, not our choices.
                unstated = [s for s in ("data", "model") if all(s not in c for c in configs)]
                stored = {section: description(checkpoint)[section] for section in unstated}
            else:
                self.name, stored = name, _stored_config(checkpoint)
            self._add(stored, Path.cwd(), guarded)
            break
        # Configs go first, so that an override wins wherever it stands.
        for file, config in zip(files, configs, strict=True):
            self._add(config, file.resolve().parent, guarded)
        for key, value in line.options:
            if value is None:
                self.argv.append(key)
            else:
                name = key.lstrip("-")
                # A file's name must not open its folder to imports.
                if not guarded or names_code(name, value):
                    self._make_importable({"class_path": value}, folder)
                value = flag_with_quote_paths(name, value, folder)
                self.argv.append(f"{key}={value if name in TEXT_KEYS else clean(name, value)}")
        return self

    def _add(self, config: dict[str, Any], folder: Path, guarded: bool) -> None:
        if guarded:
            config.pop("import_paths", None)
            require_no_imports(config)
        else:
            listed = config.get("import_paths")
            for path in listed if isinstance(listed, list) else []:
                self._allow(folder / str(path))
            self._make_importable(config, folder)
        config = with_quote_paths("", config, folder)
        self.sections |= {str(key).partition(".")[0] for key in config}
        model = config.get("model", {})
        self.names_solver |= not isinstance(model, dict) or "class_path" in model
        if config:
            self.argv.append(f"--config={yaml.dump(config, Dumper=SafeDumper, sort_keys=False)}")

    def _make_importable(self, value: Any, folder: Path) -> None:
        """Let a `class_path` name a file beside its config, or in the working directory."""
        if isinstance(value, dict | list):
            for item in value.values() if isinstance(value, dict) else value:
                self._make_importable(item, folder)
        elif isinstance(value, str) and "." in value:
            module = value.partition(".")[0]
            if module.isidentifier() and module != __name__.partition(".")[0]:
                for place in (folder, Path.cwd()):
                    if PathFinder.find_spec(module, [str(place)]):
                        self._allow(place)
                        break

    def _allow(self, folder: Path) -> None:
        path = str(folder.resolve())
        if path not in self.import_paths:
            self.import_paths.append(path)
        if path not in sys.path:
            sys.path.append(path)


def _stored_config(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The config of the run that wrote a checkpoint, from the command line or from Python."""
    if CONFIG_KEY in checkpoint:
        require_small("the checkpoint's config", checkpoint[CONFIG_KEY])
        config = yaml.load(checkpoint[CONFIG_KEY], SafeLoader)
        for key in MACHINE_KEYS:
            config.get("trainer", {}).pop(key, None)
        # These belong to that one command.
        passing = ("history", "weights_from", "evaluate_only")
        return {key: value for key, value in config.items() if not key.startswith(passing)}
    saved = description(checkpoint)
    return {
        "seed_everything": saved["seed"],
        "problem": saved["problem"]["init_args"],
        "trainer": {"max_steps": checkpoint["global_step"]},
        **{section: saved[section] for section in ("data", "model", "evaluation")},
    }


def _yield_to(saved: dict[str, Any], shipped: dict[str, Any]) -> None:
    """Drop from one of our configs what may have been tuned since a checkpoint was written."""
    shipped.pop("data", None)
    shipped.pop("model", None)
    theirs = saved["problem"]["init_args"]["process"]["init_args"]
    if "forecasts" not in theirs:
        shipped.get("problem", {}).get("process", {}).get("init_args", {}).pop("forecasts", None)
