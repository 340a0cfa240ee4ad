"""Running the command on a config given as a dict."""

import contextlib
import io
import json
import tempfile
import time
from pathlib import Path
from typing import Any

import yaml

from lightning_fbsde.cli.main import main as command

Result = dict[str, Any]


def run(config: dict[str, Any], *arguments: str, seed: int = 0) -> Result:
    """result.json, with `wall`: the seconds that the command took, imports aside."""
    with tempfile.TemporaryDirectory() as scratch:
        file, folder = Path(scratch, "case.yaml"), Path(scratch, "run")
        file.write_text(yaml.safe_dump({**config, "seed_everything": seed}))
        flags = [
            f"--config={file}",
            f"--output_dir={folder}",
            "--trainer.enable_progress_bar=false",
        ]
        started, said = time.perf_counter(), io.StringIO()
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(said):
            if command([*arguments, *flags]):
                raise RuntimeError(said.getvalue())
        result = json.loads((folder / "result.json").read_text())
        return {**result, "wall": time.perf_counter() - started}
