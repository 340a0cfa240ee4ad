"""Contracts with independent true values, each stated as the `problem` section of a config."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Sheet:
    """Attributes:
    value: the true value, and `error` that of its own method.
    settings: any other sections of the config.
    """

    name: str
    problem: dict[str, Any]
    value: float
    error: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)


def part(name: str, **arguments: Any) -> dict[str, Any]:
    return {
        "class_path": name if "." in name else f"lightning_fbsde.{name}",
        "init_args": arguments,
    }


def stock(
    spot: Any, volatility: Any, rate: Any = 0.0, dividend: Any = 0.0, **more: Any
) -> dict[str, Any]:
    return part(
        "BlackScholes", spot=spot, volatility=volatility, rate=rate, dividend=dividend, **more
    )


def problem(process: Any, payoff: Any, maturity: Any = 1.0, **more: Any) -> dict[str, Any]:
    return {"process": process, "payoff": payoff, "maturity": maturity, **more}


def vanilla(kind: str, strike: float) -> dict[str, Any]:
    return part("Vanilla", kind=kind, strike=strike)


def convertible(assets: int, **more: Any) -> dict[str, Any]:
    market = stock(100, 0.2, assets=assets, correlation=0.6, proportional_dividends={0.5: 0.05})
    note = part("ReverseConvertible", coupon_dates=12, coupon=7 / 12, barrier=0.7, monitoring=252)
    return problem(market, note, **more)


def script(do: str, dates: Any = 1) -> dict[str, Any]:
    return part("Script", events=[{"dates": dates, "do": do}])


ACCUMULATOR = "if S >= 115:\n    stop()\nelse:\n    pay((S - 90) * (2 if S < 90 else 1))"
DIVIDEND_CALL = problem(
    stock(2900, 0.2, cash_dividends={27 / 365: 40}), vanilla("call", 2800), 28 / 365
)
CURVES = stock(
    100,
    {"2027-03-18": 0.35, "2027-08-11": 0.28, "2028-01-04": 0.25},
    {"2027-03-18": 0.02, "2027-08-11": 0.035, "2028-01-04": 0.05},
)
REBATE = {"kind": "call", "strike": 90, "barrier": 95, "rebate": 3}

TERM_SHEETS = [
    Sheet(
        "Asian put, 12 fixings from today",
        problem(
            stock(90, 0.13, 0.025, 0.06),
            part("BasketAsian", kind="put", strike=87, fixings=[k / 12 for k in range(12)]),
            11 / 12,
        ),
        1.69933,
    ),
    Sheet(
        "Asian call, two past fixings",
        problem(stock(104, 0.3, 0.04), part("BasketAsian", fixings=4, past_fixings=[92, 97])),
        6.82567,
    ),
    Sheet("call, cash dividend", DIVIDEND_CALL, 97.849),
    Sheet(
        "put on curves, four exercise dates",
        problem(
            CURVES,
            vanilla("put", 105),
            "2028-01-04",
            today="2027-01-04",
            exercise_dates=["2027-02-13", "2027-05-30", "2027-10-31", "2028-01-04"],
        ),
        11.04445,
    ),
    Sheet(
        "down-and-in call, rebate",
        problem(stock(100, 0.25, 0.08, 0.04), part("KnockIn", **REBATE), 0.5),
        7.76267,
    ),
    Sheet(
        "down-and-out call, rebate",
        problem(stock(100, 0.25, 0.08, 0.04), part("KnockOut", **REBATE), 0.5),
        9.02457,
    ),
    Sheet(
        "double knock-out call",
        problem(stock(100, 0.25, 0.1), part("KnockOut", barrier=[90, 110]), 0.25),
        0.309824,
    ),
    Sheet(
        "seasoned lookback",
        problem(stock(120, 0.3, 0.1, 0.06), part("FloatingLookback", past_extreme=100), 0.5),
        25.35336,
    ),
    Sheet(
        "seasoned lookback, volatility 0.01",
        problem(stock(100, 0.01, 0.02, 0.07), part("FloatingLookback", past_extreme=40)),
        54.0314,
    ),
    Sheet(
        "autocallable, 3 assets",
        problem(
            stock(100, [0.25, 0.3, 0.2], 0.03, correlation=0.5),
            part("Autocallable", observations=8, coupon=2, coupon_barrier=0.7, memory=True),
            2,
        ),
        96.980,
        0.007,
    ),
    Sheet("reverse convertible, 5 assets", convertible(5), 96.02, 0.03),
]


def heston(rate: float = 0.03, **changes: float) -> dict[str, Any]:
    terms = {"v0": 0.04, "theta": 0.04, "kappa": 1.5, "xi": 0.5, "rho": -0.7, **changes}
    return part("Heston", spot=100, rate=rate, **terms)


def hjb(strength: float, dimension: int = 100) -> dict[str, Any]:
    noise = part("BrownianMotion", dimension=dimension, volatility=2**0.5)
    return problem(noise, part("LogSquaredNorm"), driver=part("QuadraticDriver", strength=strength))


def american(process: Any, kind: str, strike: float, maturity: float = 1.0) -> dict[str, Any]:
    return problem(process, vanilla(kind, strike), maturity, exercise_dates="american")


def cev(rate: float, alpha: float, beta: float) -> dict[str, Any]:
    return part("examples.cev.CEV", spot=100, rate=rate, alpha=alpha, beta=beta)


FUNDED_SPREAD = problem(
    stock(100, 0.2, 0.01),
    part("benchmarks.cases.own.CallSpread"),
    0.25,
    driver=part("FundingRates", borrowing_rate=0.06),
)

# Where a grid or a nonlinear driver leaves a bias of many standard errors.
BIASED = [
    Sheet("American put", american(stock(36, 0.2, 0.06), "put", 40), 4.48667),
    Sheet("American put, 10 years", american(stock(100, 0.25, 0.1, 0.03), "put", 120, 10), 23.0003),
    Sheet("American call, negative rate", american(stock(100, 0.03, -0.05), "call", 80, 3), 20),
    Sheet("American call, cash dividend", {**DIVIDEND_CALL, "exercise_dates": "american"}, 124.303),
    Sheet(
        "Heston up-and-out call",
        problem(heston(), part("KnockOut", barrier=120, direction="up")),
        3.5983,  # From `oracles.heston_up_and_out`.
    ),
    Sheet(
        "Heston call, 10 years",
        problem(heston(0, kappa=0.5, xi=1, rho=-0.9), vanilla("call", 100), 10),
        13.08467,
    ),
    Sheet("CEV put by Euler steps", problem(cev(0, 3, 0.5), vanilla("put", 80), 5), 16.20649),
    Sheet(
        "lognormal put by Euler steps", problem(cev(0.05, 0.4, 1), vanilla("put", 60), 5), 6.325664
    ),
    Sheet("call spread, two funding rates", FUNDED_SPREAD, 2.95845),
]
