"""The time to an answer, beside that of the first release."""

import io
import subprocess
import tarfile
import tempfile
from pathlib import Path

from benchmarks.pages import table
from benchmarks.timing import whole_run

FIRST = "2b50b5b"
ROOT = Path(__file__).parents[1]
# The command, the gap or else the standard error that it must reach, and the speed-up aimed for.
CASES = (
    ("lookback", 5e-4, 6),
    ("amerasian_d5", 1.5e-3, 4),
    ("amerasian_d100", 5e-4, 8),
    ("barrier --evaluation.tolerance 1e-4", 1e-4, 5),
)


def reached(result: dict) -> float:
    if result["lower"] is None:
        return result["stderr"] / result["y0"]
    return (result["upper"]["value"] - result["lower"]["value"]) / result["y0"]


def measure() -> str:
    rows = []
    with tempfile.TemporaryDirectory() as first:
        archive = subprocess.run(
            ["git", "archive", FIRST], cwd=ROOT, check=True, capture_output=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(first, filter="data")
        for config, aim, factor in CASES:
            # Its work is fixed, so one seed serves.
            before = whole_run(config, first)
            runs = [whole_run(f"{config} --seed_everything {seed}") for seed in range(3)]
            now, peak = (max(run[key] for run in runs) for key in ("time", "peak"))
            worst = f"{max(map(reached, runs)):.3%}"
            kind = "standard error" if runs[0]["lower"] is None else "gap"
            rows.append(
                [
                    f"`{config.split()[0]}`",
                    f"{kind} {aim:.2%}",
                    worst,
                    f"{before['time']:.1f}",
                    f"{now:.1f}",
                    f"{before['time'] / now:.1f}",
                    factor,
                    f"{before['peak'] / 1e9:.2f}, {peak / 1e9:.2f}",
                ]
            )
    header = ["config", "asked", "reached", "first release, s", "now, s", "times as fast", "aim"]
    return table([*header, "peak GB, then and now"], rows)
