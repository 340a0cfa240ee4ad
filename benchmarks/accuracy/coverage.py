"""How often the interval holds the true value: python -m benchmarks.accuracy.coverage"""

import argparse
import math
import multiprocessing
import os
import statistics
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import numpy as np
import torch

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.cases.sheets import (
    ACCUMULATOR,
    BIASED,
    TERM_SHEETS,
    Sheet,
    heston,
    hjb,
    part,
    problem,
    script,
    stock,
    vanilla,
)
from benchmarks.pages import publish, table
from lightning_fbsde.parts.component import rebuild

TOLERANCE = 0.002


def sheets() -> list[Sheet]:
    listed = {sheet.name: sheet for sheet in (*TERM_SHEETS, *BIASED)}
    market, known = stock(100, 0.2, 0.03), oracles.market(100, 0.2, 0.03)
    # The continuous geometric average is lognormal, with a third of the variance.
    geometric = oracles.market(100, 0.2 / 3**0.5, 0.03, (0.03 + 0.2**2 / 6) / 2)
    rough = part("RoughBergomi", forward_variance=0.04, hurst=0.2, eta=1.0, rho=0)
    diffusion = part("BrownianMotion", dimension=100, volatility=2**0.5)
    short_rate = part("BrownianMotion", volatility=0.3, start=0.05)
    issuers = oracles.stopped(36, 0.2, 0.06, lambda s: np.maximum(50 - s, 0), 5, -1)
    return [
        Sheet(
            "put, 5 iterations",
            problem(market, vanilla("put", 100)),
            oracles.vanilla(known, "put", 100).NPV(),
            settings={"max_steps": 5, "tolerance": 0.004, "points": "random"},
        ),
        Sheet(
            "call struck at 170",
            problem(market, vanilla("call", 170)),
            oracles.vanilla(known, "call", 170).NPV(),
            settings={"tolerance": 0.02},
        ),
        Sheet(
            "call, on Sobol points",
            problem(market, vanilla("call", 100)),
            oracles.vanilla(known, "call", 100).NPV(),
            settings={"tolerance": 2e-5, "points": "sobol"},
        ),
        Sheet(
            "digital, on Sobol points",
            problem(market, script("pay(1 if S > 100 else 0)")),
            math.exp(-0.03) * statistics.NormalDist().cdf(0.01 / 0.2),
            settings={"tolerance": 1e-4, "points": "sobol"},
        ),
        Sheet(
            "accumulator, on Sobol points",
            problem(stock(100, 0.25, 0.03), script(ACCUMULATOR, 12)),
            oracles.accumulator(),
            settings={"tolerance": 0.04, "points": "sobol"},
        ),
        Sheet("lookback", problem(stock(1, 1, 0.01), part("FloatingLookback")), 0.582817),
        listed["Asian call, two past fixings"],
        listed["down-and-in call, rebate"],
        replace(listed["double knock-out call"], settings={"tolerance": 0.006}),
        Sheet(
            "a user's geometric Asian",
            problem(market, part("benchmarks.cases.own.GeometricAsianCall")),
            oracles.vanilla(geometric, "call", 100).NPV(),
        ),
        listed["autocallable, 3 assets"],
        listed["put on curves, four exercise dates"],
        Sheet(
            "put ended by its issuer",
            problem(
                stock(36, 0.2, 0.06), vanilla("put", 50), exercise_dates=5, exercised_by="issuer"
            ),
            issuers,
        ),
        listed["American put"],
        listed["American call, cash dividend"],
        Sheet("Heston call", problem(heston(), vanilla("call", 100)), 8.80266),
        listed["CEV put by Euler steps"],
        replace(listed["lognormal put by Euler steps"], settings={"tolerance": 0.003}),
        Sheet(
            "rough Bergomi call",
            problem(rough, vanilla("call", 1)),
            *oracles.rough_call(0.2, 1.0, 0.04),
        ),
        Sheet(
            "call on fractional Brownian motion",
            problem(part("FractionalBrownianMotion", hurst=0.3), vanilla("call", 0), 2),
            2**0.3 / math.sqrt(2 * math.pi),
        ),
        Sheet(
            "squared integral, no driver",
            problem(
                part("BrownianMotion", dimension=3),
                part("SquaredIntegral"),
                driver=part("ZeroDriver"),
            ),
            1,
        ),
        listed["call spread, two funding rates"],
        Sheet("HJB, 10 dimensions", hjb(2, 10), oracles.hjb(2, 10)),
        Sheet(
            "Allen-Cahn, 100 dimensions",
            problem(diffusion, part("InverseSquaredNorm"), 0.3, driver=part("AllenCahn")),
            0.05278,
            5e-6,
        ),
        Sheet(
            "a user's short-rate driver",
            problem(
                short_rate,
                part("benchmarks.cases.own.Unit"),
                driver=part("benchmarks.cases.own.ShortRate"),
            ),
            math.exp(0.09 / 6 - 0.05),
        ),
    ]


def trial(sheet: Sheet, seed: int) -> tuple[bool, bool, float]:
    """Whether it is trusted, whether it holds the true value, and its half-width in tolerances."""
    torch.set_num_threads(1)
    settings = {"tolerance": TOLERANCE, **sheet.settings}
    with warnings.catch_warnings(action="ignore"):
        solver = fbsde.solve(
            fbsde.Problem(**rebuild(sheet.problem)),
            seed=seed,
            progress=False,
            hedge_paths=0,
            **settings,
        )
    low, high = solver.estimate.ci95
    width = (high - low) / 2 / abs(sheet.value) / settings["tolerance"]
    return solver.estimate.trusted, low <= sheet.value <= high, width


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    options, rows, every, worst = parser.parse_args(), [], [], 1.0
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        started = [
            (s, [pool.submit(trial, s, seed) for seed in range(options.seeds)]) for s in sheets()
        ]
        for sheet, runs in started:
            results = [run.result() for run in runs]
            rows.append([sheet.name, sheet.settings.get("tolerance", TOLERANCE), *_scores(results)])
            print(*rows[-1], sep=" | ", flush=True)
            worst = min(worst, statistics.mean(trusted and held for trusted, held, _ in results))
            every += results
    header = [
        "problem",
        "tolerance",
        "runs",
        "trusted",
        "of those, hold the truth",
        "median half-width / tolerance",
    ]
    publish("coverage", table(header, [["**all**", "", *_scores(every)], *rows]))
    held = [held for trusted, held, _ in every if trusted]
    narrow = statistics.median(width for *_, width in every) <= 4
    return int(
        not (
            statistics.mean(held) >= 0.92
            and len(held) >= 0.9 * len(every)
            and worst >= 0.7
            and narrow
        )
    )


def _scores(results: list[tuple[bool, bool, float]]) -> list[object]:
    held = [held for trusted, held, _ in results if trusted]
    return [
        len(results),
        len(held),
        sum(held),
        f"{statistics.median(w for *_, w in results):.1f}",
    ]


if __name__ == "__main__":
    raise SystemExit(main())
