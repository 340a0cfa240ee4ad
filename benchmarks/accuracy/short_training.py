"""Problems with feedback, trained too briefly: python -m benchmarks.accuracy.short_training"""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import torch

import lightning_fbsde as fbsde
from benchmarks.cases.feedback import SHEETS
from benchmarks.pages import publish, table
from benchmarks.targets import exit_code, expect
from lightning_fbsde.parts.component import rebuild

ITERATIONS = (10, 30, 100)


def judged(number: int, iterations: int) -> tuple[bool, bool]:
    """Whether the run is trusted, and whether its interval holds the true value."""
    sheet = SHEETS[number]
    with warnings.catch_warnings(action="ignore"):
        problem = fbsde.Problem(**rebuild(sheet.problem))
        estimate = fbsde.solve(problem, progress=False, max_steps=iterations).estimate
    print(f"{sheet.name}, {iterations}: true {sheet.value}, ours {estimate!r}", flush=True)
    return estimate.trusted, estimate.ci95[0] <= sheet.value <= estimate.ci95[1]


def main() -> int:
    context, rows = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(os.cpu_count(), context, torch.set_num_threads, (1,)) as pool:
        runs = {n: [pool.submit(judged, i, n) for i in range(len(SHEETS))] for n in ITERATIONS}
        for iterations, each in runs.items():
            found = [run.result() for run in each]
            kinds = ((True, True), (True, False), (False, True), (False, False))
            rows.append([iterations, *map(found.count, kinds)])
            expect((True, False) not in found, f"{iterations} iterations: none trusted and wrong")
    header = [
        "iterations",
        "trusted, holds",
        "trusted, misses",
        "flagged, holds",
        "flagged, misses",
    ]
    publish("short-training", table(header, rows))
    return exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
