"""Rerun the speed tables of docs/benchmarks.md: python -m benchmarks.speed [TABLE ...]"""

import argparse

from benchmarks.pages import hardware, publish
from benchmarks.speed import (
    answers,
    backends,
    book,
    choices,
    feedback,
    greeks,
    kernels,
    paths,
    portfolio,
    processes,
    rivals,
    scaling,
    scripts,
    step,
    stepped,
)
from benchmarks.targets import exit_code

TABLES = {
    "answers": answers.measure,
    "stepped": stepped.measure,
    "paths": paths.measure,
    "compilers": kernels.compilers,
    "perceptrons": kernels.perceptrons,
    "step": step.measure,
    "rivals": rivals.measure,
    "greek-times": greeks.measure,
    "book": book.measure,
    "portfolio": portfolio.measure,
    "ageing": portfolio.from_yesterday,
    "restated": scripts.beside_classes,
    "script-dates": scripts.by_dates,
    "modes": choices.measure,
    "feedback": feedback.measure,
    "deep-bsde": feedback.beside_deep_bsde,
    "backends": backends.measure,
    "scaling": scaling.measure,
    "processes": processes.measure,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=f"of: {', '.join(TABLES)}")
    names = parser.parse_args().tables or list(TABLES)
    if unknown := set(names) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    for name in names:
        publish(name, TABLES[name]())
    publish("speed-hardware", f"Hardware: {hardware()}.")
    return exit_code()


if __name__ == "__main__":
    raise SystemExit(main())
