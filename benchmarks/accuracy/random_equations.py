"""Random equations against their manufactured solutions: the second half of make crosscheck"""

import argparse
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

import lightning_fbsde as fbsde
from benchmarks.cases.equations import Equation
from benchmarks.cases.manufactured import Draw, manufactured
from benchmarks.cases.manufactured_feedback import FeedbackDraw, with_feedback
from benchmarks.pages import publish, table

TOLERANCE = 0.002


class Family(NamedTuple):
    table: str
    draws: int
    equation: Callable[[int], Equation]
    draw: Callable[[int], Draw]


PLAIN = Family("random-equations", 200, manufactured, Draw)
FEEDBACK = Family("random-feedback", 40, with_feedback, FeedbackDraw)


class Outcome(NamedTuple):
    """Attributes:
    miss: how far the true value lies outside the interval, in half-widths.
    width: half the interval, as a share of the size of the solution.
    """

    trusted: bool
    miss: float
    width: float
    seconds: float
    text: str


def compared(seed: int, tolerance: float = TOLERANCE, family: Family = PLAIN) -> Outcome:
    """A value near zero is asked for to the tolerance of a tenth of the solution's size."""
    (problem, true, *_), draw = family.equation(seed), family.draw(seed)
    least, started = draw.size / 10, time.process_time()
    with warnings.catch_warnings(action="ignore"):
        options = {"hedge_paths": 0, "absolute_tolerance": tolerance * least}
        estimate = fbsde.solve(problem, tolerance, seed, progress=False, **options).estimate
    low, high = estimate.ci95
    half = (high - low) / 2
    return Outcome(
        estimate.trusted,
        max(low - true, true - high, 0) / half,
        half / max(abs(true), least),
        time.process_time() - started,
        "; ".join([f"{draw}: true {true:.6g}, ours [{low:.6g}, {high:.6g}]", *estimate.warnings]),
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, help="200, or 40 with feedback")
    parser.add_argument("--feedback", action="store_true", help="draw couplings and controls")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    options, context, outcomes = parser.parse_args(), multiprocessing.get_context("spawn"), []
    family = FEEDBACK if options.feedback else PLAIN
    seeds = range(options.first, options.first + (options.draws or family.draws))
    with ProcessPoolExecutor(options.jobs, context, torch.set_num_threads, (1,)) as pool:
        runs = [pool.submit(compared, seed, options.tolerance, family) for seed in seeds]
        for seed, run in zip(seeds, runs, strict=True):
            if error := run.exception():
                print(f"{seed} failed: {family.draw(seed)}: {error!r}", flush=True)
                continue
            outcomes.append(each := run.result())
            verdict = f"miss {each.miss:.1f}" if each.trusted else f"not trusted ({each.miss:.1f})"
            print(f"{seed}: {verdict}, {each.seconds:.0f} s; {each.text}", flush=True)

    trusted = [each for each in outcomes if each.trusted]
    held, worst = sum(not each.miss for each in trusted), max(each.miss for each in trusted)
    widths, seconds = [each.width for each in trusted], [each.seconds for each in outcomes]
    rows = [
        ("equations", len(seeds)),
        ("ended with an error", len(seeds) - len(outcomes)),
        ("trusted", len(trusted)),
        ("of those, hold the true value", held),
        ("worst miss, in half-widths beyond the interval", f"{worst:.2f}"),
        ("half-width: median, widest", f"{statistics.median(widths):.2%}, {max(widths):.2%}"),
        ("CPU seconds: median, most", f"{statistics.median(seconds):.0f}, {max(seconds):.0f}"),
    ]
    text, keys = table(["quantity", "result"], rows), ("draws", "first", "tolerance")
    if all(getattr(options, key) == parser.get_default(key) for key in keys):
        publish(family.table, text)
    else:
        print(text)
    sound = len(outcomes) == len(seeds) and held >= 0.93 * len(trusted) and worst <= 1
    return int(not (sound and len(trusted) >= 0.9 * len(seeds)))


if __name__ == "__main__":
    raise SystemExit(main())
