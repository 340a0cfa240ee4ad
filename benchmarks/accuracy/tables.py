"""Rerun the accuracy tables of the docs: python -m benchmarks.accuracy [GROUP ...]"""

import argparse
import contextlib
import io
import json
import multiprocessing
import os
import shutil
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import yaml

from benchmarks import cases
from benchmarks.cases import (
    Case,
    Known,
    Result,
    choices,
    drivers,
    gallery,
    markets,
    memory,
    paper,
    records,
)
from benchmarks.pages import hardware, publish, table
from benchmarks.targets import exit_code, expect
from lightning_fbsde.cli.main import main as command

GROUPS = {
    "headline": records.headline,
    "records": records.records,
    "sheets": cases.term_sheets,
    "biased": cases.biased,
    "markets": markets.cases,
    "gallery": gallery.cases,
    "choices": choices.cases,
    "drivers": drivers.nonlinear,
    "strengths": drivers.strengths,
    "memory": memory.chosen,
    "depths": memory.compared,
    "tuned": lambda: [*cases.tuned(), *cases.others()],
    "paper-lookback": paper.lookback,
    "paper-quadratic": paper.quadratic,
    "paper-amerasian": paper.amerasian,
    "changed": cases.changed,
}
# These have no table.
CHECKS = ("changed",)
HEADER = ("problem", "true value", "published", "ours", "gap", "CPU seconds")


def solve(config: str | Path | dict, overrides: dict[str, object], folder: Path) -> Result:
    """Run the command on one core, unless `folder` already holds its result."""
    clock = folder / "cpu_seconds"
    if not clock.exists():
        started = time.process_time()
        shutil.rmtree(folder, ignore_errors=True)
        torch.set_num_threads(1)
        if isinstance(config, dict):
            folder.parent.mkdir(parents=True, exist_ok=True)
            folder.with_suffix(".yaml").write_text(yaml.safe_dump({"problem": config}))
            config = str(folder.with_suffix(".yaml"))
        settings = {**overrides, "output_dir": folder, "trainer.enable_progress_bar": "false"}
        with contextlib.redirect_stdout(io.StringIO()):
            if command(["--config", str(config), *(f"--{k}={v}" for k, v in settings.items())]):
                raise RuntimeError(f"{folder} failed")
        clock.write_text(str(time.process_time() - started))
        print("finished", folder, flush=True)
    return {**json.loads((folder / "result.json").read_text()), "cpu": float(clock.read_text())}


def row(case: Case, results: list[Result]) -> list[object]:
    """The first seed's result. Every seed is checked against the target."""
    first, gap = results[0], ""
    known: Known = case.known() if case.known else (first["reference"], 0.0)
    for seed, result in zip(case.seeds, results, strict=False):
        expect(not case.target or case.target(result, known), f"{case.label}, seed {seed}")
    reference = f"{known[0]:.6g}" if known[0] is not None and case.exact else ""
    reference += f" ± {known[1]:.1g}" if known[1] else ""
    shown = "[{:.6g}, {:.6g}]".format(*first["ci95"])
    if first["lower"] and (case.interval or first["contract"]["exercise_dates"] != "american"):
        lower, upper = first["lower"]["value"], first["upper"]["value"]
        shown = shown if case.interval else f"[{lower:.5g}, {upper:.5g}] ± {first['stderr']:.1g}"
        gap = f"{(upper - lower) / first['y0']:.3%}" if first["y0"] > 0.01 else ""
    shown += "" if first["trusted"] else ", not trusted"
    return [case.label, reference, case.paper, shown, gap, f"{first['cpu']:.0f}"]


def render(rows: list[list[object]]) -> str:
    kept = [i for i in range(len(HEADER)) if any(cells[i] for cells in rows)]
    return table([HEADER[i] for i in kept], ([cells[i] for i in kept] for cells in rows))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of: {', '.join(GROUPS)}")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    parser.add_argument("--seeds", type=int, default=5, help="the most for one case")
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

    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        wanted = {
            (case.name, seed): case
            for group in groups.values()
            for case in group
            for seed in case.seeds[: options.seeds]
        }
        runs = {
            (name, seed): pool.submit(
                solve,
                case.config,
                {**case.overrides, "seed_everything": seed},
                options.folder / f"{name}_seed{seed}",
            )
            for (name, seed), case in wanted.items()
        }
        for name, group in groups.items():
            results = [
                (case, [runs[case.name, seed].result() for seed in case.seeds[: options.seeds]])
                for case in group
            ]
            rows = [row(*each) for each in results]
            if name not in CHECKS:
                publish(name, records.summary(results) if name == "headline" else render(rows))
    print(f"\nHardware: {hardware()}. For the curves: tensorboard --logdir {options.folder}")
    if not options.groups:
        publish("accuracy-hardware", f"Hardware: {hardware()}; one core for each run.")
    return exit_code()
