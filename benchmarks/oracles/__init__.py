"""Values from QuantLib and from plain NumPy, which share no code with the package.

Tests use them too. Maturities are whole numbers of days in a 360-day year.
"""

import math
from typing import Any

import numpy as np
import QuantLib as ql
from scipy import integrate, interpolate, sparse, special, stats

TODAY = ql.Date(1, 1, 2025)
ql.Settings.instance().evaluationDate = TODAY
DAYS = ql.Actual360()
KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}


def date(years: float) -> Any:
    return TODAY + round(360 * years)


def curve(rate: float) -> Any:
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def market(spot: float, volatility: float, rate: float = 0.0, dividend: float = 0.0) -> Any:
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS)
    return ql.BlackScholesMertonProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)),
        curve(dividend),
        curve(rate),
        ql.BlackVolTermStructureHandle(surface),
    )


def european(maturity: float = 1.0) -> Any:
    return ql.EuropeanExercise(date(maturity))


def bermudan(dates: int, maturity: float = 1.0) -> Any:
    return ql.BermudanExercise([date(maturity * (n + 1) / dates) for n in range(dates)])


def payoff(kind: str, strike: float) -> Any:
    return ql.PlainVanillaPayoff(KINDS[kind], strike)


def priced(option: Any, engine: Any) -> Any:
    option.setPricingEngine(engine)
    return option


def vanilla(process: Any, kind: str, strike: float, maturity: float = 1.0) -> Any:
    option = ql.VanillaOption(payoff(kind, strike), european(maturity))
    return priced(option, ql.AnalyticEuropeanEngine(process))


def bermudan_vanilla(process: Any, kind: str, strike: float, dates: int) -> Any:
    option = ql.VanillaOption(payoff(kind, strike), bermudan(dates))
    return priced(option, ql.FdBlackScholesVanillaEngine(process, 1000, 1000))


def floating_lookback(
    process: Any, kind: str, extreme: float | None = None, maturity: float = 1.0
) -> Any:
    terms = (extreme or process.x0(), ql.FloatingTypePayoff(KINDS[kind]), european(maturity))
    engine = ql.AnalyticContinuousFloatingLookbackEngine(process)
    return priced(ql.ContinuousFloatingLookbackOption(*terms), engine)


def amerasian(
    assets: int,
    spot: float = 100.0,
    strike: float = 100.0,
    volatility: float = 0.15,
    rate: float = 0.05,
    dividend: float = 0.0,
    kind: str = "call",
    maturity: float = 1.0,
    paths: int = 100_000,
) -> tuple[float, float]:
    """A lower bound on the 20-date basket Amerasian, and its standard error.

    Longstaff-Schwartz on (basket, average), fitted on other paths than it is valued on, with the
    stopped basket as a control variate.
    """
    dates, substeps, fitted = 20, 2, 40_000
    h, total = maturity / (dates * substeps), fitted + paths
    generator = np.random.Generator(np.random.SFC64(0))
    logs = np.zeros((total, assets), np.float32)
    basket = [np.ones(total)]
    bridges = []
    for n in range(1, dates * substeps + 1):
        logs += generator.standard_normal(logs.shape, np.float32) * (volatility * math.sqrt(h))
        growth = math.exp((rate - dividend - volatility**2 / 2) * n * h)
        prices = growth * np.exp(logs)
        basket.append(prices.mean(1, dtype=np.float64))
        # What the trapezoid rule misses: the integral of a Brownian bridge.
        spread = volatility * np.linalg.norm(prices, axis=1) / assets * math.sqrt(h**3 / 12)
        bridges.append(spot * spread * generator.standard_normal(total))
    fine = spot * np.array(basket)
    elapsed = np.arange(1, dates + 1)[:, None] / dates
    t = maturity * elapsed
    level = fine[substeps::substeps]
    average = np.cumsum((fine[1:] + fine[:-1]) * h / 2 + bridges, 0)[substeps - 1 :: substeps] / t
    cash = np.exp(-rate * t) * np.maximum((average - strike) * (1 if kind == "call" else -1), 0)
    martingale = np.exp((dividend - rate) * t) * level - spot
    averaged = np.cumsum(martingale, 0) / dates + (1 - elapsed) * martingale
    controls = np.stack([martingale, averaged], 2)

    value, control, training = cash[-1].copy(), controls[-1].copy(), np.arange(total) < fitted
    for n in reversed(range(dates - 1)):
        live = cash[n] > 0
        if (live & training).sum() < 100:
            continue
        a, b = ((v[live] - v[live].mean()) / v[live].std() for v in (level[n], average[n]))
        basis = np.stack([a**i * b**j for i in range(5) for j in range(5 - i)], 1)
        inputs = np.hstack([basis, control[live] - controls[n][live]])
        weights = np.linalg.lstsq(inputs[training[live]], value[live & training], rcond=None)[0]
        stop = np.flatnonzero(live)[cash[n][live] > basis @ weights[:-2]]
        value[stop], control[stop] = cash[n][stop], controls[n][stop]
    slope = np.linalg.lstsq(control[training], value[training] - value[training].mean())[0]
    samples = (value - control @ slope)[~training]
    return float(samples.mean()), float(samples.std() / math.sqrt(paths))


def stopped(
    spot: float,
    volatility: float,
    rate: float,
    pays: Any,
    dates: int,
    sign: int = 1,
    maturity: float = 1.0,
) -> float:
    """Explicit finite differences for equally spaced exercise, by a holder (+1) or issuer (-1)."""
    dx = volatility * math.sqrt(maturity) / 100
    prices = spot * np.exp(dx * np.arange(-700, 701))
    steps = math.ceil(20_000 / dates)
    dt = maturity / dates / steps
    bend, slope = volatility**2 * dt / (2 * dx**2), (rate - volatility**2 / 2) * dt / (2 * dx)
    value = pays(prices)
    for date in reversed(range(dates)):
        for _ in range(steps):
            value[1:-1] += bend * np.diff(value, 2) + slope * (value[2:] - value[:-2])
            value *= math.exp(-rate * dt)
        if date:
            value = sign * np.maximum(sign * value, sign * pays(prices))
    return float(value[700])


def accumulator(cells: int = 2400) -> float:
    """`ACCUMULATOR` on twelve months, at a spot of 100, a volatility of 0.25 and a rate of 0.03.

    By quadrature from date to date, on cells of the log price that end at the barrier.
    """
    edges = np.linspace(math.log(25), math.log(115), cells + 1)
    middles, spread = (edges[1:] + edges[:-1]) / 2, 0.25 / 12**0.5
    means = np.append(middles, math.log(100))[:, None] + (0.03 - 0.25**2 / 2) / 12
    step = math.exp(-0.03 / 12) * np.diff(special.ndtr((edges - means) / spread))
    paid, value = np.exp(middles) - 90, np.zeros(cells + 1)
    for _ in range(12):
        value = step @ (paid + paid.clip(max=0) + value[:-1])
    return float(value[-1])


def heston_vanilla(rate: float, *parameters: float) -> float:
    """A one-year call with spot and strike 100. parameters: v0, kappa, theta, xi and rho."""
    model = ql.HestonProcess(
        curve(rate), curve(0), ql.QuoteHandle(ql.SimpleQuote(100)), *parameters
    )
    option = ql.VanillaOption(payoff("call", 100), european())
    return priced(option, ql.AnalyticHestonEngine(ql.HestonModel(model))).NPV()


def call_from_exponent(exponent: Any, strike: float, rate: float, maturity: float) -> float:
    """Lewis's formula, for a spot of 100 and a log price that is a Levy process.

    exponent: z -> log E exp(z L) over a year, before the drift that makes the forward right.
    """
    u = np.linspace(0, 400, 200_001)
    z, moneyness = 0.5 + 1j * u, math.log(100 / strike) + rate * maturity
    terms = np.exp(1j * u * moneyness + maturity * (exponent(z) - z * exponent(1.0))).real
    integral = integrate.trapezoid(terms / (u**2 + 0.25), u)
    return float(
        100 - math.sqrt(100 * strike) * math.exp(-rate * maturity / 2) * integral / math.pi
    )


def heston_up_and_out(points: int = 30) -> float:
    """`heston_call` knocked out at 120, by finite differences on two grids, extrapolated."""
    rate, kappa, theta, xi, rho, strike, barrier = 0.03, 1.5, 0.04, 0.5, -0.7, 100, 120

    def on_grid(n: int) -> float:
        # Dense at the barrier and at zero variance, where the value bends most.
        s = barrier - 2 * np.sinh(np.linspace(np.arcsinh(barrier / 2), 0, 2 * n + 1))
        v = 0.002 * np.sinh(np.linspace(0, np.arcsinh(1000), n + 1))
        (ds, dss), (dv, dvv) = _derivatives(s), _derivatives(v)
        ds[[0, -1]] = 0  # The value stays zero at both ends.
        price, variance, same_s, same_v = s[:, None], v[:, None], np.eye(len(s)), np.eye(len(v))
        terms = (
            (price**2 / 2 * dss, np.diag(v)),
            (rho * xi * price * ds, variance * dv),
            (same_s, xi**2 / 2 * variance * dvv + kappa * (theta - variance) * dv),
            (rate * (price * ds - same_s), same_v),
        )
        generator = sum(sparse.kron(*map(sparse.csr_array, term), "csc") for term in terms)
        implicit = sparse.linalg.splu((sparse.eye(len(s) * len(v)) - generator / (4 * n)).tocsc())
        # Averaged over each cell, so that the kink does not spoil the extrapolation.
        edges = np.r_[s[0], (s[1:] + s[:-1]) / 2, s[-1]]
        paid = np.diff(np.maximum(edges - strike, 0) ** 2 / 2) / np.diff(edges)
        value = np.repeat(np.where(edges[:-1] > strike, s - strike, paid) * (s < barrier), len(v))
        for _ in range(4):  # Half steps that damp the jump, and then Crank-Nicolson.
            value = implicit.solve(value)
        for _ in range(2 * n - 2):
            value = 2 * implicit.solve(value) - value
        return interpolate.RectBivariateSpline(s, v, value.reshape(len(s), -1))(100, theta).item()

    return (4 * on_grid(2 * points) - on_grid(points)) / 3


def _derivatives(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first two derivatives on uneven points, as matrices. The second is 0 at the ends."""
    same, h = np.eye(len(x)), np.diff(x)[:, None]
    second = 2 * np.diff(np.diff(same, axis=0) / h, axis=0) / (h[1:] + h[:-1])
    return np.gradient(same, x, axis=0, edge_order=2), np.pad(second, ((1, 1), (0, 0)))


def hjb(strength: float, dimension: int) -> float:
    """By quadrature: |X_1|^2 / 2 is chi-squared."""
    mean = stats.chi2(dimension).expect(lambda q: (0.5 + q) ** -strength, lb=0, ub=20 * dimension)
    return -math.log(mean) / strength


def rough_call(
    hurst: float, eta: float, variance: float, paths: int = 400_000
) -> tuple[float, float]:
    """At the money, with no correlation or rates: Black-Scholes at each path's mean variance.

    The Volterra process has its exact covariance on 200 dates.
    """
    t = (np.arange(200) + 0.5) / 200
    early, late = np.minimum(t, t[:, None]), np.maximum(t, t[:, None])
    shape = special.hyp2f1(1, 0.5 - hurst, 1.5 + hurst, early / late)
    root = np.linalg.cholesky(
        2 * hurst / (hurst + 0.5) * early ** (hurst + 0.5) * late ** (hurst - 0.5) * shape
    )
    u = np.random.default_rng(0).standard_normal((paths // 2, 200), np.float32) @ root.T.astype(
        np.float32
    )
    means = (
        variance * np.exp(eta * s * u - eta**2 / 2 * t ** (2 * hurst)).mean(1) for s in (1, -1)
    )
    prices = sum(2 * stats.norm.cdf(np.sqrt(mean) / 2) - 1 for mean in means) / 2
    return float(prices.mean()), float(prices.std() / math.sqrt(len(prices)))


def funded_best_of(paths: int = 2000, steps: int = 20) -> tuple[float, float, float]:
    """A lower and an upper bound on examples/funding_d100.yaml, and their standard error.

    If all cash earns the borrowing rate R, the value y and the stock held D are integrals of normal
    laws. The price is y today, plus the most that can be gained from (R - r) (y - D) by lending, at
    the times of one's choice. Lending also slows every price by R - r. To lend while y > D gives
    the lower bound. The upper takes (y - D)+ at both the fastest and the slowest prices.
    """
    lending, borrowing, volatility, maturity = 0.04, 0.06, 0.2, 0.5
    levels = np.r_[np.arange(120.5, 150), np.arange(151, 250, 2)]
    weights, spread = np.where(levels < 150, 1, -2), borrowing - lending

    def surplus(log_prices: np.ndarray, left: float) -> tuple[np.ndarray, np.ndarray]:
        drift, size = (borrowing - volatility**2 / 2) * left, volatility * left**0.5
        d = (np.log(levels)[:, None] - log_prices[:, None] - drift) / size
        below = special.ndtr(d)
        density = np.exp(-d * d / 2) / np.sqrt(2 * np.pi) / below.clip(1e-300)
        none = below.prod(2)
        y, held = (1 - none) @ weights, (none * density.sum(2)) @ weights / size
        return y * math.exp(-borrowing * left), (y - held) * math.exp(-borrowing * left)

    random, dt = np.random.default_rng(0), maturity / steps
    x, lent, gains = np.full((paths, 100), math.log(100)), np.zeros(paths), np.zeros((2, paths))
    today = surplus(x[:1], maturity)[0][0]
    for n in range(steps):
        span, t = dt if n else dt / 2, (n + 0.5) * dt
        x += (borrowing - volatility**2 / 2) * span
        x += volatility * span**0.5 * random.standard_normal(x.shape)
        own, *ends = (
            surplus(x - slowed, maturity - t)[1].clip(0)
            for slowed in (spread * lent[:, None], 0, spread * t)
        )
        gains[0] += np.exp(spread * lent - borrowing * t) * spread * own * dt
        gains[1] += math.exp(-lending * t) * spread * np.maximum(*ends) * dt
        lent += dt * (own > 0)
    return (*(today + gains.mean(1)), gains[1].std() / paths**0.5)


def path_dependent_volatility_put(paths: int) -> tuple[float, float]:
    """The put of examples/path_dependent_volatility.yaml with no early exercise, and its error."""
    days, maturity, rate = 100, 0.4, 0.04
    day, random = maturity / days, np.random.default_rng(0)
    older = [(1 + np.arange(days + 1) * day / 0.02) ** -0.5]
    older.append((1 + np.arange(days + 1) * day / 0.05) ** -0.6)
    trend_kernel, activity_kernel = (-np.diff(tail) / day for tail in older)
    # Each return is added to the sums of all later days.
    trend, activity = np.zeros((days, paths)), np.outer(older[1][:days], np.full(paths, 0.2**2))
    price = np.full(paths, 100 * math.exp(rate * maturity))
    for n in range(days):
        volatility = np.clip(0.04 - 0.1 * trend[n] + 0.7 * np.sqrt(activity[n]), 0.02, 1.5)
        change = volatility * math.sqrt(day) * random.standard_normal(paths)
        price *= 1 + change
        trend[n + 1 :] += np.outer(trend_kernel[: days - n - 1], change)
        activity[n + 1 :] += np.outer(activity_kernel[: days - n - 1], change**2)
    paid = math.exp(-rate * maturity) * np.maximum(100 - price, 0)
    return float(paid.mean()), float(paid.std() / math.sqrt(paths))
