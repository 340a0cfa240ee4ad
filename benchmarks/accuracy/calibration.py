"""The fit to a smile, and the hedge of jumps: python -m benchmarks.accuracy.calibration"""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import lightning_fbsde as fbsde
from benchmarks.accuracy.risk import Row, report
from benchmarks.cases.markets import CRASHES, KNOCK_IN, SMILE
from benchmarks.cases.sheets import part, problem, vanilla
from benchmarks.oracles.smiles import SSVI
from benchmarks.speed.timing import seconds
from lightning_fbsde.parts.component import rebuild

NOISY_SURFACES = 8


def solved(sheet: dict[str, Any], seed: int = 0, **evaluation: Any) -> fbsde.Estimate:
    with warnings.catch_warnings(action="ignore"):
        own = fbsde.Problem(**rebuild(sheet))
        return fbsde.solve(own, seed=seed, progress=False, hedge_paths=0, **evaluation).estimate


def fit() -> Iterator[Row]:
    market = rebuild(SMILE)
    took, (own,) = seconds(market.calibrations), market.calibrations()
    yield "the fit to 144 quotes: seconds", "", f"{took:.1f}", took <= 3
    middle = (own.expiry > 0.24) & (abs(own.strike - 100) <= 30)
    worst = 100 * abs(own.fitted - own.quoted)[middle].max()
    name = "its worst miss in points, at strikes 70 to 130 from three months on"
    yield name, "", f"{worst:.2g}", worst <= 0.05


def scaling() -> Iterator[Row]:
    def took(expiries: int, seed: int) -> float:
        generator, times = np.random.default_rng(seed), np.linspace(0, 2, expiries + 1)[1:].tolist()
        strikes = {t: (100 * np.exp(np.linspace(-0.6, 0.4, 60) * t**0.5)).tolist() for t in times}
        quotes = {
            t: {strike: value + 0.002 * generator.normal() for strike, value in row.items()}
            for t, row in SSVI().quotes(lambda t: 100.0, strikes).items()
        }
        return seconds(fbsde.LocalVolatility(100, quotes).calibrations)

    few, many = (sum(took(expiries, seed) for seed in range(3)) for expiries in (8, 80))
    name = "the time of a fit to 80 expiries over that of 8, with 60 noisy quotes at each"
    yield name, "", f"{many / few:.1f}", many <= 12 * few


def dividends() -> Iterator[Row]:
    quotes = {5: {40: 0.47, 60: 0.41, 80: 0.37, 100: 0.35, 130: 0.33}}
    paid = {k + 0.5: 5 for k in range(5)}
    market = part("LocalVolatility", spot=100, quotes=quotes, rate=0.03, cash_dividends=paid)
    claims = {"its put at 60": (vanilla("put", 60), 12.035)}
    claims["the share"] = (part("Script", exercise="S"), 76.786)
    for name, (payoff, true) in claims.items():
        low, high = solved(problem(market, payoff, 5)).ci95
        name = f"a smile at five years, with a cash dividend of 5% of the spot in each: {name}"
        yield name, f"{true}", f"[{low:.3f}, {high:.3f}]", low <= true <= high


def greeks() -> Iterator[Row]:
    exact = {"delta": -0.2645, "vega": 32.56}
    found = solved(problem(SMILE, vanilla("put", 90)), greeks=list(exact)).greeks
    for name, true in exact.items():
        (value,), (stderr,) = found[name].values()
        met = math.isclose(value, true, rel_tol=0.01)
        yield f"the put at 90: {name}", f"{true}", f"{value:.4g} ± {stderr:.1g}", met


def noise() -> Iterator[Row]:
    clean, terms, moves = solved(KNOCK_IN).y0, SMILE["init_args"], []
    for generator in map(np.random.default_rng, range(NOISY_SURFACES)):
        quotes = {
            t: {strike: value + 0.005 * generator.normal() for strike, value in row.items()}
            for t, row in terms["quotes"].items()
        }
        market = part("LocalVolatility", **{**terms, "quotes": quotes})
        moves.append(abs(solved({**KNOCK_IN, "process": market}).y0 / clean - 1))
    name = (
        f"the down-and-in put, with half a point of noise on the quotes: worst move of {len(moves)}"
    )
    yield name, "", f"{max(moves):.1%}", max(moves) < 0.02


def hedge() -> Iterator[Row]:
    runs = [solved(problem(CRASHES, vanilla("call", 100), 0.25), seed) for seed in range(3)]
    cut = min(each.payoff_variance / each.residual_variance for each in runs)
    name = "the Merton call: its variance over that with the hedge, the worst of three seeds"
    yield name, "", f"{cut:.0f}", cut >= 50


def main() -> int:
    return report("calibration", [*fit(), *scaling(), *dividends(), *greeks(), *noise(), *hedge()])


if __name__ == "__main__":
    raise SystemExit(main())
