"""Every Greek of random notes on a geometric basket, against Black's formula: make crosscheck"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import torch
from scipy.stats import norm

import lightning_fbsde as fbsde
from benchmarks.accuracy.crosscheck import GREEK_PATHS, TOLERANCE, WORST_MISS
from benchmarks.pages import publish, table

DRAWS = 24
_EACH_ASSET = {"delta": "spot", "vega": "volatility", "dividend": "dividend"}


class Basket:
    """On each of some dates it pays a digital and a put on a product of powers of the prices.
    That product is lognormal."""

    def __init__(self, seed: int) -> None:
        rng = np.random.default_rng(seed)
        assets, self.maturity = int(rng.choice([2, 3, 5])), float(rng.choice([0.25, 1, 3]))
        loadings = rng.normal(size=(assets, assets + 3)) + rng.uniform(0, 1)
        self.market = {
            "spot": rng.uniform(20, 200, assets).round(),
            "volatility": rng.uniform(0.1, 0.5, assets),
            "dividend": rng.uniform(0, 0.05, assets),
            "rate": np.array(rng.uniform(-0.01, 0.08)),
            "correlation": np.corrcoef(loadings),
        }
        self.powers = rng.uniform(-0.3, 1, assets).round(2)
        self.level = float(self.powers @ np.log(self.market["spot"]))
        count = int(rng.choice([1, 2, 4]))
        self.dates = self.maturity * np.arange(1, count + 1) / count
        self.strike, self.coupon = rng.uniform(0.85, 1.15), rng.choice([0, 5, 20])

    def problem(self) -> fbsde.Problem:
        logs = " + ".join(f"({power}) * log(S[{i}])" for i, power in enumerate(self.powers))
        level = f"exp({logs} - ({self.level}))"
        paid = f"{self.coupon} if {level} > {self.strike} else 100 * ({self.strike} - {level})"
        script = fbsde.Script([{"dates": self.dates.tolist(), "do": f"pay({paid})"}])
        market = fbsde.BlackScholes(**{name: each.tolist() for name, each in self.market.items()})
        return fbsde.Problem(market, script, maturity=self.maturity)

    def price(self, passed: float = 0.0, **moves: np.ndarray) -> float:
        spot, volatility, dividend, rate, correlation = (
            value + moves.get(name, 0) for name, value in self.market.items()
        )
        t, risk = self.dates - passed, self.powers * volatility
        spread = np.sqrt(risk @ correlation @ risk * t)
        drift = self.powers @ (rate - dividend - volatility**2 / 2)
        mean = self.powers @ np.log(spot) - self.level + drift * t
        above = (mean - np.log(self.strike)) / spread
        put = self.strike * norm.cdf(-above) - np.exp(mean + spread**2 / 2) * norm.cdf(
            -above - spread
        )
        return float(np.exp(-rate * t) @ (self.coupon * norm.cdf(above) + 100 * put))

    def greeks(self) -> dict[str, np.ndarray]:
        def slope(name: str, unit: np.ndarray | float = 1.0, h: float = 1e-5) -> float:
            return (self.price(**{name: h * unit}) - self.price(**{name: -h * unit})) / (2 * h)

        def bend(i: np.ndarray, j: np.ndarray, h: float = 0.005) -> float:
            corners = product((-1, 1), repeat=2)
            return sum(a * b * self.price(spot=h * (a * i + b * j)) for a, b in corners) / (
                4 * h * h
            )

        axes = np.eye(len(self.powers))
        found = {greek: [slope(name, i) for i in axes] for greek, name in _EACH_ASSET.items()}
        pairs = [
            [slope("correlation", np.outer(i, j) + np.outer(j, i)) for i in axes] for j in axes
        ]
        return {name: np.array(each) for name, each in found.items()} | {
            "rho": np.array(slope("rate")),
            "theta": np.array(slope("passed")),
            "correlation": pairs * (1 - axes),
            "cross_gamma": np.array([[bend(i, j) for i in axes] for j in axes]),
        }


def compared(seed: int, tolerance: float = TOLERANCE) -> dict[str, np.ndarray]:
    """By how many of its stated errors each entry of each Greek misses. A pair counts once."""
    basket, misses = Basket(seed), {}
    true = basket.greeks()
    with warnings.catch_warnings(action="ignore"):
        options = {"greeks": [*true], "max_paths": GREEK_PATHS, "hedge_paths": 0}
        found = fbsde.solve(
            basket.problem(), tolerance, seed, False, 100, **options
        ).estimate.greeks
    for name, value in true.items():
        miss = abs(found[name]["value"] - value) / np.maximum(found[name]["stderr"], 1e-300)
        own = np.triu_indices(len(miss), name == "correlation") if miss.ndim == 2 else ...
        misses[name] = np.ravel(miss[own])
    return misses


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=DRAWS)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs side by side")
    options, context, outcomes = parser.parse_args(), multiprocessing.get_context("spawn"), []
    seeds = range(options.first, options.first + options.draws)
    with ProcessPoolExecutor(options.jobs, context, torch.set_num_threads, (1,)) as pool:
        found = pool.map(compared, seeds, [options.tolerance] * len(seeds))
        for seed, each in zip(seeds, found, strict=True):
            outcomes.append(each)
            print(f"{seed}:", ", ".join(f"{k} {v.max():.1f}" for k, v in each.items()), flush=True)

    misses = {name: np.concatenate([each[name] for each in outcomes]) for name in outcomes[0]}
    rows = [
        (f"`{k}`", len(v), f"{np.mean(v <= 2):.1%}", f"{v.max():.1f}") for k, v in misses.items()
    ]
    text = table(["Greek", "entries", "within two stated errors", "worst"], rows)
    keys = ("draws", "first", "tolerance")
    if all(getattr(options, key) == parser.get_default(key) for key in keys):
        publish("random-baskets", text)
    else:
        print(text)
    every = np.concatenate(list(misses.values()))
    return int(np.mean(every <= 2) < 0.93 or every.max() > WORST_MISS)


if __name__ == "__main__":
    raise SystemExit(main())
