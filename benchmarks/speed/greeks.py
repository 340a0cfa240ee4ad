"""What Greeks add to the time of a price, and how precise they are."""

from collections.abc import Iterator

import numpy as np

from benchmarks.pages import table
from benchmarks.speed.timing import whole_run
from benchmarks.targets import expect

FIRST_ORDER = "delta,vega,rho,dividend,correlation"
THREE = "autocallable --problem.process.volatility [0.2,0.25,0.3]"
TEN = f"autocallable --problem.process.volatility [{'0.2,0.25,' * 4}0.2,0.3]"
# The label, the config and its Greeks.
CASES = [
    ("note on 3 assets", THREE, FIRST_ORDER),
    ("note on 10 assets", TEN, FIRST_ORDER),
    (
        "`smile_autocallable`",
        "smile_autocallable",
        "delta,gamma,vega,dividend,correlation,cross_gamma,quote_vega",
    ),
]
# The relative errors that `smile_autocallable` should reach.
AIMS = {"delta": 0.02, "vega": 0.02, "gamma": 0.1}
SEEDS = range(3)


def _rows() -> Iterator[list[object]]:
    for label, config, names in CASES:
        alone, runs = (
            [whole_run(f"{config} --seed_everything {seed}{more}") for seed in SEEDS]
            for more in ("", f" --evaluation.greeks [{names}]")
        )
        price, whole = (max(run["time"] for run in each) for each in (alone, runs))
        errors = {
            name: max(_relative(run["greeks"][name]) for run in runs)
            for name in AIMS
            if name in runs[0]["greeks"]
        }
        expect(whole <= max(5 * price, 30), f"{label}: Greeks in 5 times the price's time, or 30 s")
        for name in AIMS if config == "smile_autocallable" else ():
            expect(errors[name] <= AIMS[name], f"{label}: {name} to {AIMS[name]:.0%}")
        numbers = sum(np.size(greek["value"]) for greek in runs[0]["greeks"].values())
        shown = (f"{errors[name]:.1%}" if name in errors else "" for name in AIMS)
        yield [label, numbers, f"{price:.1f}", f"{whole:.1f}", *shown]


def _relative(greek: dict[str, list[float]]) -> float:
    return float(np.abs(np.divide(greek["stderr"], greek["value"])).max())


def measure() -> str:
    header = ["contract", "numbers", "price, s", "with Greeks, s", *AIMS]
    return table(header, list(_rows()))
