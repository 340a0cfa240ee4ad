"""Random term sheets against finite differences and a lattice, and identities: make crosscheck"""

import argparse
import math
import multiprocessing
import os
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

import lightning_fbsde as fbsde
from benchmarks.cases.choice_draws import choice_sheet
from benchmarks.cases.draws import Draw, term_sheet
from benchmarks.cases.sheets import part, problem
from benchmarks.oracles import finite_differences, lattice
from benchmarks.pages import publish, table
from lightning_fbsde.parts.component import rebuild

TOLERANCE, ABSOLUTE_TOLERANCE = 0.002, 0.001
GREEK_PATHS = 16_000
# The most standard errors by which anything may miss, and the most tolerances to each side.
WORST_MISS, WIDEST = 5, 8


class Family(NamedTuple):
    """Attributes:
    error: the oracle's own: in money, and in the unit of each Greek that is compared.
    """

    table: str
    draws: int
    sheet: Callable[[int], dict[str, Any]]
    oracle: Callable[[dict[str, Any]], finite_differences.Solution]
    error: dict[str, float]


_ERROR = {"price": 2e-4, "delta": 2e-4, "gamma": 1e-4}
# The oracle gives these by solving again, with that argument of a market with no smile moved.
_BY_BUMPS, _BUMPED, _BUMP = {"vega": 0.02, "dividend": 0.02}, {"vega": "volatility"}, 0.004
CLASSES = Family("crosscheck", 300, term_sheet, finite_differences.solve, _ERROR | _BY_BUMPS)
CHOICES = Family("crosscheck-choices", 200, choice_sheet, lattice.solve, _ERROR | {"price": 1e-3})


class Outcome(NamedTuple):
    """Attributes:
    miss: how many standard errors the true price lies outside the interval.
    width: half the interval, in tolerances.
    greeks: by how many of their stated errors the Greeks miss; empty if they carry a warning.
    """

    trusted: bool
    miss: float
    width: float
    greeks: dict[str, float]
    text: str


def solved(
    sheet: dict[str, Any], seed: int, tolerance: float = TOLERANCE, scale: float = 1
) -> fbsde.SigSolver:
    with warnings.catch_warnings(action="ignore"):
        return fbsde.solve(
            fbsde.Problem(**rebuild(sheet)),
            tolerance,
            seed,
            progress=False,
            hedge_paths=0,
            absolute_tolerance=scale * ABSOLUTE_TOLERANCE * tolerance / TOLERANCE,
        )


def compared(seed: int, tolerance: float = TOLERANCE, family: Family = CLASSES) -> Outcome:
    sheet, started = family.sheet(seed), time.process_time()
    exact, solver = family.oracle(sheet), solved(sheet, seed, tolerance)
    estimate, evaluation = solver.estimate, solver.data.evaluation
    low, high = estimate.ci95
    outside = max(low - exact.price, exact.price - high, 0) - family.error["price"]
    unit = max(tolerance * abs(exact.price), evaluation.absolute_tolerance)
    text = f"true {exact.price:.6g}, ours [{low:.6g}, {high:.6g}]"

    truth = {"delta": exact.delta, "gamma": exact.gamma}
    if "quotes" not in sheet["process"]["init_args"]:
        truth |= {name: _by_bumps(sheet, name) for name in _BY_BUMPS if name in family.error}
    asked = replace(evaluation, greeks=[*truth], max_paths=GREEK_PATHS)
    with warnings.catch_warnings(action="ignore"):
        risk = fbsde.evaluate(solver.model, solver.data.sampler, asked, seed)
    greeks = {}
    for name, greek in risk.greeks.items():
        (value,), (stderr,), true = greek["value"], greek["stderr"], truth[name]
        text += f"; {name} {true:.4g}, ours {value:.4g} +- {stderr:.1g}"
        greeks[name] = abs(value - true) / math.hypot(stderr, family.error[name])
    doubts = [each for each in risk.warnings if each.startswith("evaluation.greeks")]
    return Outcome(
        estimate.trusted,
        max(outside, 0) / max(estimate.stderr, 1e-12),
        (high - low) / 2 / unit,
        {} if doubts else greeks,
        "; ".join([text, f"{time.process_time() - started:.0f} s", *estimate.warnings, *doubts]),
    )


def _by_bumps(sheet: dict[str, Any], greek: str) -> float:
    def price(size: float) -> float:
        market, name = sheet["process"]["init_args"], _BUMPED.get(greek, greek)
        own = market[name]
        moved = {t: x + size for t, x in own.items()} if isinstance(own, dict) else own + size
        process = {**sheet["process"], "init_args": {**market, name: moved}}
        return finite_differences.solve({**sheet, "process": process}, points=1200).price

    return (price(_BUMP) - price(-_BUMP)) / (2 * _BUMP)


def in_plus_out(seed: int, tolerance: float = TOLERANCE) -> float:
    """Each identity gives the standard errors by which its intervals break it."""
    draw = Draw(seed)
    market, terms = draw.market(), {**draw.barrier(), "rebate": 0.0}
    option = {key: terms[key] for key in ("kind", "strike")}
    payoffs = (part("KnockIn", **terms), part("KnockOut", **terms), part("Vanilla", **option))
    sheets = (problem(market, payoff, draw.maturity) for payoff in payoffs)
    return _excess([solved(s, seed, tolerance).estimate for s in sheets], [1, 1, -1], both=True)


def more_rights(seed: int, tolerance: float = TOLERANCE) -> float:
    draw = Draw(seed)
    sheet, by = problem(draw.market(), _path_payoff(draw), draw.maturity), draw.pick(1, 1, -1)
    some = draw.schedule(0)
    rights = draw.pick(([draw.maturity], some), (some[:1], some), (some, "american"))
    sheets = (
        {**sheet, "exercise_dates": dates, "exercised_by": "holder" if by > 0 else "issuer"}
        for dates in rights
    )
    return _excess([solved(s, seed, tolerance).estimate for s in sheets], [by, -by])


def scaling(seed: int, tolerance: float = TOLERANCE) -> float:
    draw = Draw(seed)
    sheet, factor = draw.sheet(_path_payoff(draw)), draw.pick(0.01, 37.0)
    estimates = [
        solved(sheet, seed, tolerance).estimate,
        solved(_scaled(sheet, factor), seed + 1, tolerance, factor).estimate,
    ]
    return _excess(estimates, [factor, -1], both=True)


IDENTITIES = {
    "in plus out is the vanilla": in_plus_out,
    "more rights are worth no less": more_rights,
    "scaling every amount scales the price": scaling,
}


def _path_payoff(draw: Draw) -> dict[str, Any]:
    """These include the contracts that have more than one dimension."""
    option, watched = draw.option(), draw.pick("continuous", draw.schedule())
    return draw.pick(
        part("BasketAsian", **option, fixings=draw.pick(None, draw.schedule())),
        part("FloatingLookback", kind=option["kind"], monitoring=watched),
        part("FixedLookback", **option, monitoring=watched),
        draw.payoff("KnockOut"),
    )


def _scaled(value: Any, factor: float, money: bool = False) -> Any:
    amounts = ("spot", "strike", "barrier", "rebate", "cash_dividends")
    if isinstance(value, dict):
        return {k: _scaled(v, factor, money or k in amounts) for k, v in value.items()}
    return (factor * np.array(value)).tolist() if money else value


def _excess(estimates: list[fbsde.Estimate], weights: list[float], both: bool = False) -> float:
    """How far the weighted sum's interval lies above zero or, if `both`, to either side of it."""
    ends = np.sort([w * np.array(e.ci95) for w, e in zip(weights, estimates, strict=True)]).sum(0)
    stderr = np.linalg.norm([w * e.stderr for w, e in zip(weights, estimates, strict=True)])
    rounding = 1e-6 * abs(weights[0] * estimates[0].y0)
    return max(ends[0] - rounding, -ends[1] * both - rounding, 0) / max(stderr, 1e-12)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, help="300, or 200 with choices")
    parser.add_argument("--choices", action="store_true", help="draw scripts with choices")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    options = parser.parse_args()
    family, identities = (CHOICES, {}) if options.choices else (CLASSES, IDENTITIES)
    seeds, context = (
        range(options.first, options.first + (options.draws or family.draws)),
        multiprocessing.get_context("spawn"),
    )

    outcomes, broken = [], {}
    with ProcessPoolExecutor(options.jobs, context, torch.set_num_threads, (1,)) as pool:
        runs = [pool.submit(compared, seed, options.tolerance, family) for seed in seeds]
        checks = {
            name: [pool.submit(identity, seed, options.tolerance) for seed in seeds[::30]]
            for name, identity in identities.items()
        }
        for seed, run in zip(seeds, runs, strict=True):
            if run.exception():
                print(f"{seed} failed: {family.sheet(seed)}")
                pool.shutdown(cancel_futures=True)
            outcomes.append(each := run.result())
            greek = max(each.greeks.values(), default=0)
            print(
                f"{seed}: miss {each.miss:.1f}, width {each.width:.1f}, Greeks {greek:.1f};",
                each.text,
                flush=True,
            )
            if each.miss > WORST_MISS or greek > WORST_MISS or not each.trusted:
                print(f"    {family.sheet(seed)}")
        broken = {name: [check.result() for check in each] for name, each in checks.items()}

    trusted = [each for each in outcomes if each.trusted]
    held, stated = sum(not each.miss for each in trusted), [e.greeks for e in trusted if e.greeks]
    worst, widest = max(e.miss for e in trusted), max(e.width for e in trusted)
    median = statistics.median(each.width for each in trusted)
    rows = [
        ("term sheets", len(outcomes)),
        ("trusted", len(trusted)),
        ("of those, hold the true price", held),
        ("worst miss, in standard errors beyond the interval", f"{worst:.1f}"),
        ("half-width, in tolerances: median, widest", f"{median:.1f}, {widest:.1f}"),
        ("Greeks with no warning", len(stated)),
    ]
    misses = []
    for name in (name for name in family.error if name != "price"):
        errors = [greeks[name] for greeks in stated if name in greeks]
        within = f"{sum(error <= 2 for error in errors)} of {len(errors)}; {max(errors):.1f}"
        rows.append((f"of those, {name} within two stated errors; worst", within))
        misses += errors
    for name, errors in broken.items():
        rows.append((f"{name}: breaches in {len(errors)} draws", len(errors) - errors.count(0)))
        misses += errors
    text = table(["quantity", "result"], rows)
    if all(
        getattr(options, key) == parser.get_default(key) for key in ("draws", "first", "tolerance")
    ):
        publish(family.table, text)
    else:
        print(text)
    sound = held >= 0.93 * len(trusted) and max(worst, *misses) <= WORST_MISS and widest <= WIDEST
    return int(not (sound and len(trusted) >= 0.95 * len(outcomes)))


if __name__ == "__main__":
    raise SystemExit(main())
