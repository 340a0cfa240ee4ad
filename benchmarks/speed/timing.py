"""What the speed benchmarks share."""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pytorch_lightning import Trainer

from lightning_fbsde import PathDataModule, SigSolver
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI

# A child's peak memory starts at its parent's, so a small parent goes between.
_WITH_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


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


def peak_bytes(command: list[str]) -> int:
    """Run it. The figure is right on Linux."""
    done = subprocess.run(
        [sys.executable, "-c", _WITH_PEAK, *command], check=True, capture_output=True
    )
    return 1024 * int(done.stdout.split()[-1])


def whole_run(config: str, problem: dict[str, Any] | None = None) -> dict[str, Any]:
    """The command's result, with its `time` to the answer and, on Linux, its `peak` bytes.

    config: a name, followed by any overrides. With a `problem` section, only the overrides.
    """
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "lightning_fbsde",
            f"--output_dir={folder}/run",
            "--config",
        ]
        if problem:
            Path(folder, "given.json").write_text(json.dumps({"problem": problem}))
            command.append(f"{folder}/given.json")
        peak = peak_bytes([*command, *config.split()])
        result = json.loads(Path(folder, "run", "result.json").read_text())
    return {**result, "time": sum(result["seconds"].values()), "peak": peak}
