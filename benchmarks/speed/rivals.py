"""The whole time to a price, beside QuantLib's engines and plain NumPy."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import median

import numpy as np
import QuantLib as ql
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from benchmarks import oracles
from benchmarks.cases.choices import BASKET, SWING
from benchmarks.cases.sheets import BIASED
from benchmarks.pages import table
from benchmarks.speed.timing import whole_run
from benchmarks.targets import expect

TOLERANCES = (5e-4, 1e-4)
CORES = 2
FIXINGS = 40
# A value and its standard error, which is zero for finite differences.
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


def sobol_asian(assets: int, points: int = 4096, replicates: int = 16) -> Price:
    """Scrambled Sobol points through a Brownian bridge. The error is that between replicates."""
    t = np.arange(1, FIXINGS + 1) / FIXINGS
    order, spans = [FIXINGS - 1], [(-1, FIXINGS - 1)]
    for left, right in spans:
        if right - left > 1:
            order.append((left + right) // 2)
            spans += [(left, order[-1]), (order[-1], right)]
    # Cholesky's factor, with the dates in the order of bisection, is the bridge.
    bridge = np.linalg.cholesky(np.minimum.outer(t[order], t[order]))[np.argsort(order)]
    weights = np.append(np.ones(FIXINGS - 1), 0.5)
    means = []
    for seed in range(replicates):
        normal = ndtri(qmc.Sobol(FIXINGS * assets, seed=seed).random(points).clip(1e-12))
        logs = (0.05 - 0.15**2 / 2) * t[:, None] + 0.15 * bridge @ normal.reshape(
            points, FIXINGS, assets
        )
        average = 100 * (0.5 + np.exp(logs).mean(2) @ weights) / FIXINGS
        means.append(math.exp(-0.05) * np.maximum(average - 100, 0).mean())
    return float(np.mean(means)), float(np.std(means, ddof=1) / math.sqrt(replicates))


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


def quantlib_heston(steps: int = 160) -> Price:
    """The 10-year call of `BIASED` by the same scheme as ours, with antithetic paths."""
    spot, scheme = (
        ql.QuoteHandle(ql.SimpleQuote(100)),
        ql.HestonProcess.QuadraticExponentialMartingale,
    )
    model = ql.HestonProcess(
        oracles.curve(0), oracles.curve(0), spot, 0.04, 0.5, 0.04, 1, -0.9, scheme
    )
    option = ql.VanillaOption(oracles.payoff("call", 100), oracles.european(10))
    engine = ql.MCEuropeanHestonEngine(
        model, "pr", timeSteps=steps, antitheticVariate=True, requiredSamples=30_000, seed=1
    )
    return oracles.priced(option, engine).NPV(), option.errorEstimate()


def numpy_heston_barrier(steps: int = 400, paths: int = 20_000) -> Price:
    """The up-and-out call of `BIASED`, by Andersen's scheme with a bridge's chance of a touch."""
    rate, kappa, theta, xi, rho, dt = 0.03, 1.5, 0.04, 0.5, -0.7, 1 / steps
    random, decay = np.random.default_rng(0), math.exp(-kappa * dt)
    room, v, alive = np.full(paths, math.log(1.2)), np.full(paths, 0.04), np.ones(paths)
    for _ in range(steps):
        first, second = random.standard_normal((2, paths))
        mean = theta + (v - theta) * decay
        psi = xi**2 * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
        inverse = 2 / np.minimum(psi, 1.5)
        b2 = inverse - 1 + np.sqrt(inverse * (inverse - 1))
        later, low = mean / (1 + b2) * (np.sqrt(b2) + first) ** 2, psi > 1.5
        chance = 2 / (psi[low] + 1)
        later[low] = np.log(chance / ndtr(-first[low])).clip(0) * mean[low] / chance
        area = (v + later) * (dt / 2)
        along = rho / xi * (later - v - kappa * (theta * dt - area))
        move = rate * dt - area / 2 + along + np.sqrt((1 - rho**2) * area) * second
        alive *= -np.expm1(-2 * room.clip(0) * (room - move).clip(0) / (area + 1e-300))
        room, v = room - move, later
    return _mean(math.exp(-rate) * alive * (120 * np.exp(-room) - 100).clip(0))


def quantlib_swing() -> Price:
    """`SWING`, on a grid that is fine enough for the first tolerance."""
    dates = ql.SwingExercise([oracles.date(n / 12) for n in range(1, 13)])
    option = ql.VanillaSwingOption(oracles.payoff("put", 30), dates, 0, 6)
    engine = ql.FdSimpleBSSwingEngine(oracles.market(30, 0.4, 0.14, 0.02), 120, 200)
    value = oracles.priced(option, engine).NPV()
    expect(
        abs(value / SWING.value - 1) <= TOLERANCES[0], "QuantLib's swing is within the tolerance"
    )
    return value, 0.0


def numpy_swing(paths: int = 1_000_000, to_fit: int = 100_000) -> Price:
    """`BASKET` by Longstaff and Schwartz: one regression for each number of rights, on powers of
    the geometric mean. The rule is valued on fresh paths."""
    generator, rights, h = np.random.default_rng(0), 3, 1 / 12
    root = np.linalg.cholesky(0.4 + 0.6 * np.eye(20, dtype=np.float32)).T * 0.3 * h**0.5
    fits: dict[int, np.ndarray] = {}
    for size in (to_fit, paths):
        logs, means = np.zeros((size, 20), np.float32), []
        for _ in range(12):
            logs += (0.05 - 0.3**2 / 2) * h + generator.standard_normal(
                logs.shape, logs.dtype
            ) @ root
            means.append(np.exp(logs.mean(1, dtype=float)))
        values = np.zeros((size, rights + 1))
        for n in reversed(range(12)):
            paying = np.flatnonzero(means[n] < 1)
            gain, held = 100 * (1 - means[n][paying, None]), values[paying]
            basis = np.vander(1 - means[n][paying], 5)
            if n not in fits:
                fits[n] = np.linalg.lstsq(basis, np.diff(held), rcond=None)[0]
            values[paying, 1:] = np.where(gain > basis @ fits[n], gain + held[:, :-1], held[:, 1:])
            values *= math.exp(-0.05 * h)
    return _mean(values[:, -1])


EUROPEAN = " --problem.exercise_dates null"
PROBLEMS = {sheet.name: sheet.problem for sheet in BIASED}
# The label, our config or problem, and the rivals.
RACES: list[tuple[str, str | dict, dict[str, Callable[[], Price]]]] = [
    ("lookback", "lookback", {"NumPy, one exact step": numpy_lookback}),
    (
        "Asian, 1 asset",
        "amerasian_d1" + EUROPEAN,
        {
            "NumPy": partial(numpy_asian, 1),
            "Sobol with a bridge": partial(sobol_asian, 1),
            "QuantLib, geometric control": partial(quantlib_asian, True),
        },
    ),
    (
        "Asian, 20 assets",
        "amerasian_d20" + EUROPEAN,
        {"NumPy": partial(numpy_asian, 20), "Sobol with a bridge": partial(sobol_asian, 20)},
    ),
    (
        "Amerasian, 5 assets",
        "amerasian_d5",
        # About the paths that the tolerance needs, so that its fit is not scaled up too.
        {"NumPy Longstaff-Schwartz": partial(oracles.amerasian, 5, paths=350_000)},
    ),
    (
        "max-call, 5 assets",
        "max_call_d5",
        {"QuantLib American basket": partial(quantlib_max_call, 5)},
    ),
    ("swing, 6 rights", SWING.problem, {"QuantLib finite differences": quantlib_swing}),
    ("swing, 20 assets", BASKET.problem, {"NumPy regression": numpy_swing}),
    *(
        (name, PROBLEMS[name], rival)
        for name, rival in (
            ("Heston call, 10 years", {"QuantLib, 160 steps": quantlib_heston}),
            ("Heston up-and-out call", {"NumPy, 400 steps": numpy_heston_barrier}),
        )
    ),
]
# The least that a rival's time over ours should be, at the first tolerance.
LEADS = {
    ("Asian, 1 asset", "NumPy"): 2,
    ("Asian, 20 assets", "NumPy"): 10,
    ("Heston call, 10 years", "QuantLib, 160 steps"): 5,
    ("Heston up-and-out call", "NumPy, 400 steps"): 5,
}


def race(
    config: str | dict, rivals: dict[str, Callable[[], Price]], tolerances: Sequence[float]
) -> Iterator[list[str]]:
    """Each side's median time over three rounds, in turn, since the machine's speed moves."""
    ours, theirs, prices = defaultdict(list), defaultdict(list), {}
    for seed in range(3):
        for name, rival in rivals.items():
            started = time.perf_counter()
            prices[name] = rival()
            theirs[name].append((time.perf_counter() - started) / CORES)
        for tolerance in tolerances:
            flags = f"--evaluation.tolerance {tolerance} --seed_everything {seed}"
            stated = isinstance(config, dict)
            result = whole_run(flags, problem=config) if stated else whole_run(f"{config} {flags}")
            ours[tolerance].append(result["time"])
    price = result["lower"] or {"value": result["y0"], "stderr": result["stderr"]}
    for name, (value, stderr) in prices.items():
        ratios = [""] * len(TOLERANCES)
        for i, tolerance in enumerate(tolerances):
            needed = median(theirs[name]) * ((stderr / value / tolerance) ** 2 or 1)
            ratios[i] = f"{needed / median(ours[tolerance]):.2g}"
        yield [
            "{value:.5g} ± {stderr:.1g}".format(**price),
            name,
            f"{value:.5g}" + f" ± {stderr:.1g}" * bool(stderr),
            *ratios,
        ]


def measure() -> str:
    rows = [
        [label, *row]
        for label, config, rivals in RACES
        for row in race(config, rivals, TOLERANCES if label.startswith("Asian") else TOLERANCES[:1])
    ]
    for label, _, rival, _, ratio, _ in rows:
        least = LEADS.get((label, rival), 0)
        expect(float(ratio) >= least, f"{label}: {least} times as fast as {rival}")
    ratios = [f"its time / ours, to {tolerance:.2%}" for tolerance in TOLERANCES]
    return table(["contract", "ours", "rival", "its price", *ratios], rows)
