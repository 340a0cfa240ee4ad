"""The whole time to a price, beside QuantLib's Monte Carlo engines and plain NumPy."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import QuantLib as ql

from benchmarks import oracles
from benchmarks.pages import table
from benchmarks.timing import whole_run

TOLERANCE = 5e-4
FIXINGS = 40
# A value and its standard error.
Price = tuple[float, float]


def _mean(samples: np.ndarray) -> Price:
    return float(samples.mean()), float(samples.std() / math.sqrt(len(samples)))


def numpy_lookback(paths: int = 2_000_000) -> Price:
    """One exact step with its bridge minimum. X_T's mean is known, so only the minimum is drawn."""
    generator = np.random.default_rng(0)
    end = generator.normal(0.01 - 0.5, 1, paths)
    minimum = (end - np.sqrt(end**2 + 2 * generator.exponential(size=paths))) / 2
    return _mean(1 - math.exp(-0.01) * np.exp(minimum))


def numpy_asian(assets: int, paths: int = 200_000) -> Price:
    generator, h = np.random.default_rng(0), 1 / FIXINGS
    logs, total = np.zeros((paths, assets), np.float32), np.full(paths, 0.5)
    for n in range(FIXINGS):
        noise = generator.standard_normal(logs.shape, np.float32)
        logs += (0.05 - 0.15**2 / 2) * h + 0.15 * math.sqrt(h) * noise
        total += np.exp(logs).mean(1) / (2 if n == FIXINGS - 1 else 1)
    return _mean(math.exp(-0.05) * np.maximum(100 * h * total - 100, 0))


def quantlib_asian(control: bool) -> Price:
    fixings = [oracles.date(n / FIXINGS) for n in range(FIXINGS + 1)]
    terms = (fixings, oracles.payoff("call", 100), oracles.european())
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, *terms)
    engine = ql.MCDiscreteArithmeticAPEngine(
        oracles.market(100, 0.15, 0.05),
        "pr",
        controlVariate=control,
        requiredSamples=100_000,
        seed=1,
    )
    return oracles.priced(option, engine).NPV(), option.errorEstimate()


def quantlib_max_call(assets: int) -> Price:
    markets = [oracles.market(100, 0.2, 0.05, 0.1)] * assets
    process = ql.StochasticProcessArray(markets, ql.Matrix(np.eye(assets).tolist()))
    # The engine exercises at each of its time steps.
    exercise = ql.AmericanExercise(oracles.TODAY, oracles.date(3))
    option = ql.BasketOption(ql.MaxBasketPayoff(oracles.payoff("call", 100)), exercise)
    engine = ql.MCAmericanBasketEngine(
        process,
        "pr",
        9,
        requiredSamples=200_000,
        seed=1,
        nCalibrationSamples=20_000,
        polynomOrder=3,
    )
    return oracles.priced(option, engine).NPV(), option.errorEstimate()


EUROPEAN = " --problem.exercise_dates null"
RACES: list[tuple[str, str, dict[str, Callable[[], Price]]]] = [
    ("lookback", "lookback", {"NumPy, one exact step": numpy_lookback}),
    (
        "Asian, 1 asset",
        "amerasian_d1" + EUROPEAN,
        {
            "NumPy": partial(numpy_asian, 1),
            "QuantLib": partial(quantlib_asian, False),
            "QuantLib, geometric control": partial(quantlib_asian, True),
        },
    ),
    ("Asian, 20 assets", "amerasian_d20" + EUROPEAN, {"NumPy": partial(numpy_asian, 20)}),
    (
        "Amerasian, 5 assets",
        "amerasian_d5",
        {"NumPy Longstaff-Schwartz": partial(oracles.amerasian, 5)},
    ),
    (
        "max-call, 5 assets",
        "max_call_d5",
        {"QuantLib American basket": partial(quantlib_max_call, 5)},
    ),
]


def measure() -> str:
    rows = []
    for label, config, rivals in RACES:
        result, ours = whole_run(config)
        price = result["lower"] or {"value": result["y0"], "stderr": result["stderr"]}
        for name, rival in rivals.items():
            started = time.perf_counter()
            value, stderr = rival()
            needed = (time.perf_counter() - started) * (stderr / value / TOLERANCE) ** 2
            shown = ("{value:.5g} ± {stderr:.1g}".format(**price), f"{value:.5g} ± {stderr:.1g}")
            rows.append([label, shown[0], name, shown[1], f"{needed / ours:.2g}"])
    return table(["contract", "ours", "rival", "its price", "rival's time / ours"], rows)
