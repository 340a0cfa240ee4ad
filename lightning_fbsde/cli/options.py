"""Which settings exist."""

import argparse
from importlib.metadata import version
from typing import Any

from jsonargparse import ActionConfigFile, ActionYesNo
from pytorch_lightning import Trainer
from pytorch_lightning.cli import LightningArgumentParser

import lightning_fbsde.public  # noqa: F401  The parser finds only loaded classes by bare name.
from lightning_fbsde.cli.shipped import shipped_configs
from lightning_fbsde.data import PathDataModule
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.launch import accelerator, launched
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.solvers.solver import Solver

# Settings that hold a class, with the kind that it is of.
CLASS_SETTINGS = {
    "problem.process": "Process",
    "problem.payoff": "Payoff",
    "problem.driver": "Driver",
    "model": "Solver",
}
# It comes before any other argument. As the parser's own default, it would hand its settings'
# defaults on to any solver that takes its place.
DEFAULT_SOLVER = '--config={"model": {"class_path": "lightning_fbsde.BackwardSigSolver"}}'
_PLAIN: tuple[tuple[str, Any, Any, str], ...] = (
    ("seed_everything", bool | int, 0, "Fixes the weights and the paths; true picks a seed."),
    ("output_dir", str | None, None, "The run folder; by default a new one under runs/."),
    ("ckpt_path", str | None, None, "Resume from this checkpoint."),
    ("weights_from", str | None, None, "Start from the weights of this run or checkpoint."),
    ("book", str | None, None, "A CSV of trades to price, with a column for each setting."),
    ("book_decimal", str | None, None, "Its decimal mark: point or comma."),
    ("history", str | None, None, "A CSV of dated prices to value and hedge along."),
    ("history_columns", list[str] | None, None, "Its columns, in the assets' order."),
    ("history_date_column", str | None, None, "Its column of dates."),
    ("history_day_first", bool | None, None, "Whether 03/04/2027 is in April."),
    ("history_decimal", str | None, None, "Its decimal mark: point or comma."),
    ("runs", int, 1, "Repeat over this many seeds, and report the mean."),
    ("loss_margin", float | None, None, "Stop training once the loss is below this."),
    ("checkpoint_every", int, 100, "Training steps between checkpoints."),
    ("import_paths", list[str], [], "Folders that hold your own classes."),
)
_SWITCHES = (
    ("evaluate_only", "Evaluate ckpt_path or weights_from without training."),
    ("no_imports", "Build only this package's classes from a config or checkpoint."),
)


class _ListConfigs(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *args: Any, **kwargs: Any) -> None:
        print("\n".join(shipped_configs()))
        parser.exit()


def settings_parser() -> LightningArgumentParser:
    parser = LightningArgumentParser(
        prog="lightning-fbsde",
        description="Solve a path-dependent forward-backward SDE with signatures. "
        "--config takes a file or the name of a shipped config, and may be repeated.",
        usage="%(prog)s --config FILE_OR_NAME [--section.key VALUE ...]",
        exit_on_error=False,
        allow_abbrev=False,
        version=version("lightning-fbsde"),
        dump_header=[f"lightning-fbsde {version('lightning-fbsde')}"],
    )
    parser.add_argument("-c", "--config", action=ActionConfigFile, help="A YAML or JSON file.")
    parser.add_argument(
        "--list_configs",
        action=_ListConfigs,
        nargs=0,
        default=argparse.SUPPRESS,
        help="List the shipped configs and exit.",
    )
    for key, kind, default, text in _PLAIN:
        parser.add_argument(f"--{key}", type=kind, default=default, help=text)
    for key, text in _SWITCHES:
        action = ActionYesNo(no_prefix="no_")
        parser.add_argument(f"--{key}", action=action, nargs="?", default=False, help=text)
    parser.add_class_arguments(Problem, "problem")
    parser.add_class_arguments(PathDataModule, "data", skip={"seed"})
    parser.add_subclass_arguments(Solver, "model")
    parser.add_class_arguments(Evaluation, "evaluation")
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in trainer_defaults().items()})
    parser.link_arguments("problem", "data.problem", apply_on="instantiate")
    parser.link_arguments("evaluation", "data.evaluation", apply_on="instantiate")
    parser.link_arguments("problem", "model.init_args.problem", apply_on="instantiate")
    return parser


def trainer_defaults() -> dict[str, Any]:
    return {
        "accelerator": accelerator(),
        "devices": 1,
        **launched(),
        "val_check_interval": 25,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": 5,
        "enable_model_summary": False,
    }
