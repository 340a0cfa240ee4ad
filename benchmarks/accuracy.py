"""Rerun the accuracy tables of docs/benchmarks.md: python -m benchmarks.accuracy [GROUP ...]"""

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import shutil
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from benchmarks.cases import GROUPS, ROUGH_INTERVAL, Case, Known, Result
from benchmarks.pages import hardware, publish, table
from lightning_fbsde.cli.main import main as command

HEADER = ("config", "reference", "paper", "result", "error or gap", "CPU seconds", "target met")


def solve(config: str, overrides: dict[str, object], folder: Path) -> Result:
    """Run the command on one core, unless `folder` already holds its result."""
    clock = folder / "cpu_seconds"
    if not clock.exists():
        started = time.process_time()
        shutil.rmtree(folder, ignore_errors=True)
        torch.set_num_threads(1)
        settings = {**overrides, "output_dir": folder, "trainer.enable_progress_bar": "false"}
        with contextlib.redirect_stdout(io.StringIO()):
            if command(["--config", config, *(f"--{k}={v}" for k, v in settings.items())]):
                raise RuntimeError(f"{folder} failed")
        clock.write_text(str(time.process_time() - started))
        print("finished", folder, flush=True)
    return {**json.loads((folder / "result.json").read_text()), "cpu": float(clock.read_text())}


def row(case: Case, results: list[Result]) -> tuple[list[object], bool]:
    """The first seed's result, the worst error or gap over the seeds, and whether all passed."""
    first = results[0]
    known: Known = case.known() if case.known else (first["reference"], 0.0)
    reference = "[{}, {}]".format(*ROUGH_INTERVAL) if known[0] is None else f"{known[0]:.6g}"
    reference += f" ± {known[1]:.1g}" if known[1] else ""
    if first["lower"] is None:
        shown = f"{first['y0']:.6g} ± {first['stderr']:.2g}"
        worst = max(abs(result["y0"] / known[0] - 1) for result in results)
    else:
        lower, upper = first["lower"], first["upper"]
        shown = f"[{lower['value']:.5g}, {upper['value']:.5g}] ± {first['stderr']:.1g}"
        worst = max((r["upper"]["value"] - r["lower"]["value"]) / r["y0"] for r in results)
    met = sum(case.target(result, known) for result in results)
    seconds = statistics.median(result["cpu"] for result in results)
    name = f"`{case.config}`" + (f", {case.change}" if case.change else "")
    cells = [name, reference, case.paper, shown, f"{worst:.3%}", f"{seconds:.0f}"]
    return [*cells, f"{met} of {len(results)}"], met == len(results)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path("runs", time.strftime("accuracy_%Y%m%d_%H%M%S")),
        help="name an earlier folder to carry on where it stopped",
    )
    options = parser.parse_args()
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    groups = {name: GROUPS[name]() for name in options.groups or GROUPS}

    passed = True
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        runs = {
            (case.name, seed): pool.submit(
                solve,
                case.config,
                {**case.overrides, "seed_everything": seed},
                options.folder / f"{case.name}_seed{seed}",
            )
            for cases in groups.values()
            for case in cases
            for seed in case.seeds
        }
        for name, cases in groups.items():
            rows = [row(c, [runs[c.name, seed].result() for seed in c.seeds]) for c in cases]
            passed &= all(met for _, met in rows)
            kept = [i for i in range(len(HEADER)) if any(cells[i] for cells, _ in rows)]
            text = table([HEADER[i] for i in kept], ([cells[i] for i in kept] for cells, _ in rows))
            publish(name, text)
    publish("accuracy-hardware", f"Hardware: {hardware()}; one core for each run.")
    return 0 if passed else 1


if __name__ == "__main__":
    raise SystemExit(main())
