"""What the speed benchmarks share."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer

from lightning_fbsde import PathDataModule, SigSolver
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI


def seconds(task: Callable[[], object]) -> float:
    started = time.perf_counter()
    task()
    return time.perf_counter() - started


def build(config: str) -> tuple[SigSolver, PathDataModule]:
    """A config's name, followed by any overrides."""
    cli = SolverCLI(Arguments.prepare(["--config", *config.split()]))
    return cli.model, cli.datamodule


def bare_trainer(**options: Any) -> Trainer:
    return Trainer(
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        limit_val_batches=0,
        **options,
    )


@cache
def whole_run(config: str, checkout: str | None = None) -> tuple[dict[str, Any], float]:
    """The command's result, and its time from start to exit, imports included.

    checkout: the folder of another release.
    """
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "lightning_fbsde", "--output_dir", folder, "--config"]
        elapsed = seconds(
            lambda: subprocess.run(
                [*command, *config.split()], check=True, capture_output=True, cwd=checkout
            )
        )
        return json.loads(Path(folder, "result.json").read_text()), elapsed
