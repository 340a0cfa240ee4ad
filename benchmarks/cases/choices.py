"""Contracts with choices. Their true values are from lattices and quadrature."""

from functools import partial
from typing import Any

from benchmarks.cases import Case, Known, Result, brackets
from benchmarks.cases.sheets import Sheet, part, problem, stock


def script(*events: tuple[Any, str], exercise: str | None = None, **state: Any) -> dict[str, Any]:
    """events: each one's dates, or the keys of its touch, and what it does."""
    listed = [
        {**(when if isinstance(when, dict) else {"dates": when}), "do": text}
        for when, text in events
    ]
    return part("Script", events=listed, state=state, exercise=exercise)


def swing(amount: str, dates: int, rights: int, *more: tuple[Any, str]) -> dict[str, Any]:
    use = f"if rights > 0 and holder_chooses():\n    rights -= 1\n    pay({amount})"
    return script((dates, use), *more, rights=rights)


def puts(rights: int) -> dict[str, Any]:
    return problem(stock(30, 0.4, 0.14, 0.02), swing("max(30 - S, 0)", 12, rights))


def daily(rights: int, dates: int = 365) -> dict[str, Any]:
    return problem(stock(100, 0.3, 0.05), swing("max(100 - S, 0)", dates, rights))


PLANT = """if holder_chooses():
    running = 1 - running
    pay(-15)
pay(running * (S - 100))"""
INSTALMENT = """if holder_chooses():
    stop()
else:
    pay(-0.8)"""
CANCELLABLE = """if holder_chooses():
    pay(max(100 - S, 0))
    stop()
elif issuer_chooses():
    pay(max(100 - S, 0) + 5)
    stop()"""
CONVERTIBLE = """pay(0.5)
if holder_chooses():
    pay(max(0.8 * S, 100 * (t == 3)))
    stop()
elif t >= 2 and S >= 150 and issuer_chooses():
    pay(max(100, 0.8 * S))
    stop()"""

SWING = Sheet("put, 6 rights on 12 dates", puts(6), 17.74715)
BASKET = Sheet(
    "put on the geometric mean of 20 assets, 3 rights on 12 dates",
    problem(
        stock(100, 0.3, 0.05, assets=20, correlation=0.4),
        swing("max(100 - exp(mean(log(S))), 0)", 12, 3),
    ),
    19.2181,
)
CANCELLABLE_PUT = Sheet(
    "put that the issuer may cancel, 10 dates",
    problem(
        stock(110, 0.4, 0.06),
        script(([k / 20 for k in range(1, 10)], CANCELLABLE), (1, "pay(max(100 - S, 0))")),
        0.5,
    ),
    4.73734,
)
SHEETS = [
    Sheet("put, 1 right on 12 dates", puts(1), 3.33894),
    Sheet("put, 3 rights on 12 dates", puts(3), 9.58026),
    SWING,
    Sheet("put, 5 rights on 24 dates", daily(5, 24), 47.1841),
    BASKET,
    Sheet(
        "take-or-pay, 10 to 20 uses on 52 dates",
        problem(
            stock(100, 0.4, 0.03, 0.06),
            swing("S - 100", 52, 20, (1, "pay(-8 * max(rights - 10, 0))")),
        ),
        220.464,
    ),
    Sheet(
        "plant that is switched on and off, 24 dates",
        problem(stock(100, 0.3, 0.03, 0.03), script((24, PLANT), running=0), 2.0),
        241.095,
    ),
    Sheet(
        "call paid for in 11 instalments",
        problem(
            stock(100, 0.25, 0.03),
            script(([k / 12 for k in range(1, 12)], INSTALMENT), (1, "pay(max(S - 100, 0))")),
        ),
        4.34257,
    ),
    Sheet(
        "complex chooser",
        problem(
            stock(100, 0.25, 0.03, 0.01),
            script(
                ([0.5], "is_call = holder_chooses()"),
                ([0.75], "pay((1 - is_call) * max(95 - S, 0))"),
                (1, "pay(is_call * max(S - 110, 0))"),
                is_call=0,
            ),
        ),
        11.3080,
    ),
    CANCELLABLE_PUT,
    Sheet(
        "callable and puttable convertible, 20 dates",
        problem(
            stock(100, 0.3, 0.04, 0.02),
            script(
                ([k / 4 for k in range(1, 20)], CONVERTIBLE), (1, "pay(0.5 + max(100, 0.8 * S))")
            ),
            5.0,
        ),
        106.5975,
    ),
]


def _target(result: Result, known: Known, gap: float) -> bool:
    return result["trusted"] and brackets(result, known, gap)


def cases() -> list[Case]:
    return [
        Case(
            sheet.problem,
            partial(_target, gap=0.005 if sheet in (BASKET, CANCELLABLE_PUT) else 0.002),
            sheet.name,
            known=partial(tuple, (sheet.value, sheet.error)),
        )
        for sheet in SHEETS
    ]
