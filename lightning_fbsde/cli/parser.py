"""The LightningCLI: how settings become objects."""

import argparse
import json
import secrets
from functools import partial
from typing import Any

import torch
from jsonargparse import ArgumentParser, Namespace
from pytorch_lightning import seed_everything
from pytorch_lightning.cli import LightningArgumentParser, LightningCLI

from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.long_values import dumped, parsed
from lightning_fbsde.cli.messages import explain
from lightning_fbsde.cli.options import DEFAULT_SOLVER, settings_parser, trainer_defaults
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.launch import accelerator
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, count
from lightning_fbsde.solvers.presets import presets
from lightning_fbsde.solvers.solver import Solver


class SolverCLI(LightningCLI):
    """Parses the settings and builds `model` and `datamodule`. `run` does the rest.

    parser: a `settings_parser` to use again, since building one takes a while.
    """

    model: Solver
    datamodule: PathDataModule

    def __init__(self, arguments: Arguments, parser: LightningArgumentParser | None = None) -> None:
        self.arguments, self.parser = arguments, parser or settings_parser()
        super().__init__(
            Solver,
            PathDataModule,
            save_config_callback=None,
            trainer_defaults=trainer_defaults(),
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def setup_parser(self, *args: Any, **kwargs: Any) -> None:
        """It is set up already."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        argv = self.arguments.argv
        if chosen := self._choices():
            argv = [f"--config={json.dumps(chosen)}", *argv]
        self.config = self._parse(argv)
        if (
            "--print_config" in argv
        ):  # Not the parser's own, which would print long lists cut short.
            print(self.parser.dump(self.config, skip_unset=False, skip_validation=True), end="")
            raise SystemExit(0)
        self.config.import_paths = self.arguments.import_paths
        count("runs", self.config.runs)
        count("trainer.max_steps", self.config.trainer.max_steps, low=-1)
        if not isinstance(self.config.seed_everything, bool):
            count("seed_everything", self.config.seed_everything, 0, 2**32 - self.config.runs)

    def _choices(self) -> dict[str, Any]:
        """The sections that no config states. They depend on the problem, so they take a pass of
        their own, and they yield to any flag."""
        argv, unstated = self.arguments.argv, {"data", "model"} - self.arguments.sections
        if not unstated and self.arguments.names_solver:
            return {}
        given = self._parse([item for item in argv if not item.startswith("--print_config")])
        data = {
            key: given.data[key]
            for key in ("steps", "substeps", "depth", "memory")
            if given.data[key] != self.parser.get_default(f"data.{key}")
            or any(item.startswith(f"--data.{key}") for item in argv)
        }
        model, path_values = vars(given.model.init_args), given.evaluation.path_values
        chosen = presets(problem := self._problem(given), data, model, path_values)
        # The default solver would refuse it.
        solver = (
            {"model": {"class_path": chosen["model"]["class_path"]}} if problem.has_feedback else {}
        )
        return solver | {section: chosen[section] for section in unstated}

    def _parse(self, argv: list[str]) -> Any:
        argv = [DEFAULT_SOLVER, *argv]
        try:
            if any(item.startswith("--print_config=") for item in argv):
                return self.parser.parse_args(argv)
            return parsed(self.parser.parse_args, [a for a in argv if a != "--print_config"])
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
        # What was read from files takes their place.
        self.config.evaluation.scenarios = self.datamodule.evaluation.scenarios
        process = self.model.problem.market
        for name, value in type(process).file_contents(process).items():
            if name in self.config.problem.process.init_args:
                self.config.problem.process.init_args[name] = value

    def _instantiate(self, parser: ArgumentParser, config: Any) -> Any:
        try:
            return parser.instantiate(config)
        except (ValueError, TypeError) as error:
            cause: BaseException | None = error
            while cause is not None and not isinstance(cause, SettingError):
                cause = cause.__cause__
            raise cause or SettingError(explain(str(error), self.parser)) from None

    def use_one_device(self, index: int) -> None:
        """Whatever devices the settings name, take this one of the node's."""
        trainer = self.config.trainer
        on_cpu = trainer.accelerator == "cpu" or accelerator() == "cpu"
        # A task may be shown its own GPU alone, as under srun's --gpus-per-task=1.
        trainer.devices = 1 if on_cpu else [index % torch.cuda.device_count()]
        trainer.num_nodes, trainer.strategy = 1, "auto"
        self.instantiate_classes()

    def resolved_config(self) -> str:
        """YAML that repeats this run from the start, in a folder of its own."""
        config = self.config.clone()
        config.output_dir = config.ckpt_path = None
        config.evaluate_only = config.evaluate_only and config.weights_from is not None
        return dumped(partial(self.parser.dump, skip_unset=False, skip_validation=True), config)
