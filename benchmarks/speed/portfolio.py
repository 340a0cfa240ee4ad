"""Portfolios of mixed trades on ten assets, and trades that start from yesterday's weights."""

import csv
import json
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import lightning_fbsde as fbsde
from benchmarks.cases.sheets import part
from benchmarks.oracles.exposure import European, netted_europeans
from benchmarks.pages import table
from benchmarks.speed.timing import peak_bytes, whole_run
from benchmarks.targets import expect
from lightning_fbsde.sampling.market_paths import MarketDraws

EXAMPLE = Path(__file__).parents[2] / "examples" / "portfolio"
NAMES, RATE, CORRELATION, SPREAD = list("ABCDEFGHIJ"), 0.03, 0.4, 0.02
VOLATILITY = np.linspace(0.18, 0.36, len(NAMES)).round(2).tolist()
MARKET = {
    "problem": {
        "names": NAMES,
        "process": part("BlackScholes", volatility=VOLATILITY, rate=RATE, correlation=CORRELATION),
    },
    "evaluation": {"greeks": ["delta", "vega", "rho", "dividend", "correlation"], "exposure": True},
}
SIZES, MOST_SECONDS, MOST_BYTES = (10, 100), 600, 2e9
RANKS = 2
_TORCHRUN = f"-m torch.distributed.run --nproc_per_node={RANKS} --master_addr=127.0.0.1 -m".split()
# Each ten trades: the payoff, its assets and its terms.
_MIX: list[tuple[str, int, dict[str, Any]]] = [
    ("Vanilla", 1, {"payoff.kind": "call"}),
    ("Vanilla", 1, {"payoff.kind": "put"}),
    ("Vanilla", 1, {"payoff.kind": "call"}),
    ("Vanilla", 1, {"payoff.kind": "put", "exercise_dates": 4}),
    ("KnockOut", 1, {"payoff.kind": "call", "payoff.barrier": 75}),
    ("KnockIn", 1, {"payoff.kind": "put", "payoff.barrier": 80}),
    ("BasketAsian", 1, {"payoff.fixings": 12}),
    ("Basket", 3, {}),
    ("MaxCall", 2, {}),
    ("Autocallable", 3, {"payoff.coupon": 2, "payoff.coupon_barrier": 0.7}),
]


def trades(count: int) -> Iterator[dict[str, Any]]:
    """Europeans have a netting set of their own, so that formulas can check it."""
    random = np.random.default_rng(0)
    for n in range(count):
        payoff, assets, terms = _MIX[n % len(_MIX)]
        european = payoff == "Vanilla" and "exercise_dates" not in terms
        strike = {} if payoff == "Autocallable" else {"payoff.strike": random.integers(90, 111)}
        stated = {"payoff": payoff, "maturity": random.integers(2, 9) / 4, **strike, **terms}
        stated["assets"] = f"[{', '.join(random.choice(NAMES, assets, replace=False))}]"
        yield {
            "name": f"trade_{n}",
            "netting_set": "europeans" if european else f"others_{n % 3}",
            "counterparty_spread": SPREAD,
            "quantity": random.choice([-2, -1, 1, 2, 3]),
            **{f"problem.{key}": value for key, value in stated.items()},
        }


def measure() -> str:
    rows, per_trade = [], []
    for count in SIZES:
        with tempfile.TemporaryDirectory() as name:
            folder, book = Path(name), list(trades(count))
            (folder / "market.yaml").write_text(yaml.safe_dump(MARKET))
            with (folder / "trades.csv").open("w") as file:
                writer = csv.DictWriter(file, list({key: 0 for row in book for key in row}))
                writer.writeheader()
                writer.writerows(book)
            paths = {"book": "trades.csv", "config": "market.yaml", "output_dir": "out"}
            flags = [f"--{key}={folder / path}" for key, path in paths.items()]
            started = time.perf_counter()
            peak = RANKS * peak_bytes([sys.executable, *_TORCHRUN, "lightning_fbsde", *flags])
            per_trade.append((seconds := time.perf_counter() - started) / count)
            europeans, *_, whole = _rows(folder / "out" / "totals.csv")
            exact, worst = _by_formula(book, folder / "out")
        expect(seconds <= MOST_SECONDS and peak <= MOST_BYTES, f"{count} trades: time and memory")
        expect(abs(float(europeans["cva"]) / exact - 1) <= 0.01, f"{count} trades: cva within 1%")
        expect(whole["trusted"] == "true", f"{count} trades: all are trusted")
        cvas = ("{:.4f} ± {:.1g}".format(*_cva(each)) for each in (whole, europeans))
        rows.append([count, f"{seconds:.0f}", f"{peak / 1e9:.1f}", *cvas, f"{exact:.4f}", worst])
    expect(per_trade[1] <= 1.2 * per_trade[0], "a book's time is linear in its trades")
    header = ["trades", "seconds", "GB", "cva, all", "cva, Europeans", "by formula"]
    return table([*header, "worst date"], rows)


def _rows(path: Path) -> list[dict[str, str]]:
    with path.open() as file:
        return list(csv.DictReader(file))


def _cva(total: dict[str, str]) -> tuple[float, float]:
    return float(total["cva"]), float(total["cva_stderr"])


def _by_formula(book: list[dict[str, Any]], folder: Path) -> tuple[float, str]:
    """The Europeans' cva on the very paths of their exposure; and the largest miss of the mean
    positive value, as a share of its peak."""
    options = [
        European(
            row["quantity"],
            NAMES.index(row["problem.assets"].strip("[]")),
            1 if row["problem.payoff.kind"] == "call" else -1,
            row["problem.payoff.strike"],
            row["problem.maturity"],
        )
        for row in book
        if row["netting_set"] == "europeans"
    ]
    profile = _rows(folder / "netting_sets" / "europeans" / "exposure.csv")
    t, ours = (np.array([float(row[key]) for row in profile]) for key in ("t", "mean_positive"))
    solver = fbsde.Solver.load_from_checkpoint(folder / "trade_0" / "checkpoints" / "last.ckpt")
    market, grid = solver.problem.market, fbsde.TimeGrid(t[-1], len(t) - 1, 1, tuple(t))
    draws = MarketDraws(market, grid, solver.data.source, solver.data.evaluation.max_paths)
    root, sigma = market.correlation_root.values.numpy(), np.array(VOLATILITY)
    after, before = np.zeros((2, len(t)))
    for paths in (each for _, turn in draws.in_turns() for each in turn):
        for k, w in enumerate(paths.w.numpy()):
            prices = 100 * np.exp((RATE - sigma**2 / 2) * t[k] + sigma * (w.T @ root))
            for sums, when in ((after, t[k]), (before, t[k] - 2e-6)):
                value = netted_europeans(options, prices, when, VOLATILITY, RATE)
                sums[k] += value.clip(0).mean() / draws.count
    discounts, defaults = np.exp(-RATE * t), -np.diff(np.exp(-SPREAD * t))
    cva = ((after * discounts)[:-1] + (before * discounts)[1:]) @ defaults / 2
    return float(cva), f"{abs(ours - after).max() / after.max():.2%}"


# The trades of the example whose dates pass overnight, or that remember their past.
_AGED = {
    "Phoenix": f"--config {EXAMPLE}/phoenix.yaml --problem.maturity 2Y",
    "Asian": "--problem.assets B --problem.payoff BasketAsian --problem.payoff.strike 50 "
    f"--problem.payoff.fixings {json.dumps({'every': '1M'}, separators=(',', ':'))}",
    "knock-in": "--problem.assets A --problem.payoff KnockIn --problem.payoff.kind put "
    "--problem.payoff.barrier 80",
}


def from_yesterday() -> str:
    rows = []
    for label, trade in _AGED.items():
        monday = f"{EXAMPLE}/monday.yaml --problem.start 2027-01-05 --problem.maturity 1Y {trade}"
        monday += " --evaluation.greeks [] --evaluation.exposure false"
        tuesday = f"{monday} --config {EXAMPLE}/tuesday.yaml"
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "lightning_fbsde", f"--output_dir={folder}/run"]
            peak_bytes([*command, "--config", *monday.split()])
            reused = f"{tuesday} --weights_from {folder}/run"
            rounds = [[whole_run(each)["time"] for each in (tuesday, reused)] for _ in range(3)]
        fresh, again = np.median(rounds, 0)
        expect(again <= fresh / 3, f"{label}: a third of the time from yesterday's weights")
        rows.append([label, f"{fresh:.1f}", f"{again:.1f}", f"{again / fresh:.2f}"])
    return table(["trade", "fresh, s", "from yesterday's weights, s", "ratio"], rows)
