"""The LightningCLI: which settings exist, and how they become objects."""

import argparse
import json
import secrets
from importlib.metadata import version
from typing import Any

from jsonargparse import ActionYesNo, ArgumentParser, Namespace
from pytorch_lightning import Trainer, seed_everything
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

import lightning_fbsde.public  # noqa: F401  The parser finds only loaded classes by bare name.
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.launch import launched
from lightning_fbsde.cli.messages import explain
from lightning_fbsde.cli.shipped import shipped_configs
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, count
from lightning_fbsde.solvers.base import SigSolver
from lightning_fbsde.solvers.choices import accelerator, data_section, model_section


class _ListConfigs(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *args: Any, **kwargs: Any) -> None:
        print("\n".join(shipped_configs()))
        parser.exit()


class SolverCLI(LightningCLI):
    """Parses the settings and builds `model` and `datamodule`. `run` does the rest."""

    model: SigSolver
    datamodule: PathDataModule

    def __init__(self, arguments: Arguments) -> None:
        self.arguments = arguments
        super().__init__(
            SigSolver,
            PathDataModule,
            save_config_callback=None,
            trainer_defaults={
                "accelerator": accelerator(),
                "devices": 1,
                **launched(),
                "val_check_interval": 25,
                "check_val_every_n_epoch": None,
                "num_sanity_val_steps": 0,
                "log_every_n_steps": 5,
                "enable_model_summary": False,
            },
            seed_everything_default=0,
            parser_kwargs={
                "prog": "lightning-fbsde",
                "description": "Solve a path-dependent forward-backward SDE with signatures. "
                "--config takes a file or the name of a shipped config, and may be repeated.",
                "usage": "%(prog)s --config FILE_OR_NAME [--section.key VALUE ...]",
                "exit_on_error": False,
                "allow_abbrev": False,
                "version": version("lightning-fbsde"),
                "dump_header": [f"lightning-fbsde {version('lightning-fbsde')}"],
            },
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(
            "--list_configs",
            action=_ListConfigs,
            nargs=0,
            default=argparse.SUPPRESS,
            help="List the shipped configs and exit.",
        )
        for key, kind, default, text in (
            ("output_dir", str | None, None, "The run folder; by default a new one under runs/."),
            ("ckpt_path", str | None, None, "Resume from this checkpoint."),
            ("weights_from", str | None, None, "Start from the weights of this run or checkpoint."),
            ("history", str | None, None, "A CSV of dated prices to value and hedge along."),
            ("history_columns", list[str] | None, None, "Its columns, in the assets' order."),
            ("history_date_column", str | None, None, "Its column of dates."),
            ("history_day_first", bool | None, None, "Whether 03/04/2027 is in April."),
            ("history_decimal", str | None, None, "Its decimal mark: point or comma."),
            ("runs", int, 1, "Repeat over this many seeds, and report the mean."),
            ("loss_margin", float | None, None, "Stop training once the loss is below this."),
            ("checkpoint_every", int, 100, "Training steps between checkpoints."),
            ("import_paths", list[str], [], "Folders that hold your own classes."),
        ):
            parser.add_argument(f"--{key}", type=kind, default=default, help=text)
        for key, text in (
            ("evaluate_only", "Evaluate ckpt_path or weights_from without training."),
            ("no_imports", "Build only this package's classes from a config or checkpoint."),
        ):
            action = ActionYesNo(no_prefix="no_")
            parser.add_argument(f"--{key}", action=action, nargs="?", default=False, help=text)
        parser.add_class_arguments(Problem, "problem")
        parser.add_class_arguments(PathDataModule, "data", skip={"seed"})
        parser.add_subclass_arguments(
            SigSolver, "model", default={"class_path": "lightning_fbsde.BackwardSigSolver"}
        )
        parser.add_class_arguments(Evaluation, "evaluation")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{k}": v for k, v in self.trainer_defaults.items()})
        parser.link_arguments("problem", "data.problem", apply_on="instantiate")
        parser.link_arguments("evaluation", "data.evaluation", apply_on="instantiate")
        parser.link_arguments("problem", "model.init_args.problem", apply_on="instantiate")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        argv = self.arguments.argv
        if chosen := self._choices():
            argv = [f"--config={json.dumps(chosen)}", *argv]
        self.config = self._parse(argv)
        self.config.import_paths = self.arguments.import_paths
        count("runs", self.config.runs)
        count("trainer.max_steps", self.config.trainer.max_steps, low=-1)
        if not isinstance(self.config.seed_everything, bool):
            count("seed_everything", self.config.seed_everything, 0, 2**32 - self.config.runs)

    def _choices(self) -> dict[str, Any]:
        """The sections that no config states. They depend on the problem, so they take a pass of
        their own, and they yield to any flag."""
        argv, unstated = self.arguments.argv, {"data", "model"} - self.arguments.sections
        if not unstated:
            return {}
        given = self._parse([item for item in argv if not item.startswith("--print_config")])
        problem, model = self._problem(given), given.model.init_args
        keep_signature = bool(model.get("embedding") or given.data.memory)
        keep_signature |= model.get("state_inputs") is False
        chosen = {"model": model_section(problem, keep_signature)} if "model" in unstated else {}
        if "data" in unstated:
            stated = {
                key: given.data[key]
                for key in ("steps", "substeps", "depth")
                if given.data[key] != self.parser.get_default(f"data.{key}")
                or any(item.startswith(f"--data.{key}") for item in argv)
            }
            chosen["data"] = data_section(problem, keep_signature, **stated)
        return chosen

    def _parse(self, argv: list[str]) -> Any:
        try:
            return self.parser.parse_args(argv)
        except argparse.ArgumentError as error:
            raise SettingError(explain(str(error), self.parser, argv)) from error

    def _problem(self, config: Any) -> Problem:
        parser = ArgumentParser(exit_on_error=False)
        parser.add_class_arguments(Problem, "problem")
        return self._instantiate(parser, Namespace(problem=config.problem)).problem

    def _set_seed(self) -> None:
        seed = self.config.seed_everything
        # Every run has a recorded seed, so true and false both mean a random one. Rank 0's counts.
        chosen = secrets.randbits(31) if isinstance(seed, bool) else seed
        self.config.seed_everything = seed_everything(chosen, verbose=False)

    def instantiate_classes(self) -> None:
        self.config_init = self._instantiate(self.parser, self.config)
        self.model, self.datamodule = self.config_init.model, self.config_init.data

    def _instantiate(self, parser: ArgumentParser, config: Any) -> Any:
        try:
            return parser.instantiate(config)
        except (ValueError, TypeError) as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, SettingError):
                cause = cause.__cause__
            raise cause or SettingError(explain(str(error), self.parser)) from None

    def resolved_config(self) -> str:
        """YAML that repeats this run from the start, in a folder of its own."""
        config = self.config.clone()
        config.output_dir = config.ckpt_path = None
        config.evaluate_only = config.evaluate_only and config.weights_from is not None
        return self.parser.dump(config, skip_unset=False)
