"""One-asset scripts with choices, on a lattice. It imports nothing from the package.

Python itself runs each event, at every price and for every way to make its choices. Every
combination of the variables has its own layer of values, so they must all take few values. The
market is Black-Scholes or Merton with constant terms, and the driver at most `CreditRisk`. There
can be one touch, with no jumps. Times are in years.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.oracles.finite_differences import Solution

# In the log of the price. A level that lies half way between two nodes is read exactly.
SPACING = 0.004
# The pieces of a step, if anything happens within it.
_PIECES = 6

State = tuple[float, ...]
# What going on is worth, given the variables.
Onward = Callable[[State], float]


class _Stopped(Exception):
    pass


class _Asked(Exception):
    pass


class Interpreter:
    def __init__(self, sheet: dict[str, Any]) -> None:
        terms, self.maturity = sheet["payoff"]["init_args"], sheet["maturity"]
        self.rate = sheet["process"]["init_args"]["rate"]
        self.touch = next((each for each in terms["events"] if "touch" in each), None)
        self.names, self.start = [*terms["state"], "_touched"], (*terms["state"].values(), 0)
        self.lines: dict[float, list[str]] = {0.0: [], self.maturity: []}
        for event in (each for each in terms["events"] if "dates" in each):
            for time in self._times(event["dates"]):
                self.lines.setdefault(time, []).append(event["do"])
        ending = f"pay({terms.get('exercise') or 0}); stop()"
        side = sheet.get("exercised_by", "holder")
        for time in set(self._times(sheet.get("exercise_dates") or [])) - {self.maturity}:
            self.lines.setdefault(time, []).append(f"if {side}_chooses(): {ending}")
        self.lines[self.maturity].append(ending)
        self.times = sorted(self.lines)

    def best(self, text: str, t: float, price: float, state: State, onward: Onward) -> float:
        """The value of running the text and going on, if each side does its best."""
        code, paid, answers = _compiled(text), [0.0], []

        def pay(amount: float, after: float = 0.0) -> None:
            paid[0] += amount * math.exp(-self.rate * after)

        def stop() -> None:
            raise _Stopped

        def ask(better: Callable[..., float]) -> bool:
            if not answers:
                raise _Asked(better)
            return answers.pop(0)

        given = {"pay": pay, "stop": stop, "S": price, "t": t, "exp": math.exp, "log": math.log}
        given |= {"holder_chooses": lambda: ask(max), "issuer_chooses": lambda: ask(min)}

        def after(made: list[bool]) -> float:
            paid[0], answers[:] = 0.0, made
            names = dict(zip(self.names, state, strict=True))
            try:
                exec(code, given, names)
            except _Stopped:
                return paid[0]
            except _Asked as asked:
                return asked.args[0](after([*made, False]), after([*made, True]))
            return paid[0] + onward(tuple(float(names[name]) for name in self.names))

        return after([])

    def on(self, t: float, price: float, state: State, onward: Onward) -> float:
        """The same for all of a date's events."""
        return self.best("\n".join(self.lines[t]), t, price, state, onward)

    def foreseen(self, prices: dict[float, float]) -> float:
        """The value of one path, whose prices on the dates both sides know. It has no touch."""

        @cache
        def before(date: int, state: State) -> float:
            t, later = self.times[date], self.times[min(date + 1, len(self.times) - 1)]
            discount = math.exp(-self.rate * (later - t))
            return self.on(t, prices[t], state, lambda then: discount * before(date + 1, then))

        return before(0, self.start)

    def _times(self, dates: int | list[float]) -> list[float]:
        if isinstance(dates, int):
            dates = [self.maturity * k / dates for k in range(1, dates + 1)]
        return [self.maturity if math.isclose(t, self.maturity) else round(t, 12) for t in dates]


@cache
def _compiled(text: str) -> Any:
    return compile(text, "<script>", "exec")


class _Lattice:
    def __init__(self, sheet: dict[str, Any]) -> None:
        self.script, self.market = Interpreter(sheet), sheet["process"]["init_args"]
        self.spreads = sheet.get("driver", {}).get("init_args", {})
        market, maturity = self.market, sheet["maturity"]
        self.jumps = [market.get(f"jump_{k}", 0) for k in ("intensity", "mean", "volatility")]
        variance = market["volatility"] ** 2 + self.jumps[0] * np.square(self.jumps[1:]).sum()
        reach = 6 * (variance * maturity) ** 0.5 + 3 * self.jumps[2] + 0.1
        self.x = SPACING * np.arange(-int(reach / SPACING), int(reach / SPACING) + 1)
        self.pieces = _PIECES if self.script.touch or self.spreads else 1
        self.before, self.after, self.kernel = map(cache, (self._before, self._after, self._kernel))

    def price(self, spot: float) -> float:
        start = np.array([math.log(spot / 100)])

        def onward(state: State) -> float:
            return float(self._moved(0, 0, state, self._weights(start, self._span(0)))[0])

        return self.script.on(0.0, spot, self.script.start, onward)

    def _before(self, date: int, state: State) -> np.ndarray:
        """At each node, before a date's events."""
        t = self.script.times[date]
        return np.array(
            [
                self.script.on(t, price, state, lambda then, i=i: self.after(date, 0, then)[i])
                for i, price in enumerate((100 * np.exp(self.x)).tolist())
            ]
        )

    def _after(self, date: int, piece: int, state: State) -> np.ndarray:
        """The same after them, and after some pieces of the step that follows."""
        if piece == self.pieces:
            return self.before(date + 1, state)
        return self._moved(date, piece, state, self.kernel(round(self._span(date), 12)))

    def _moved(self, date: int, piece: int, state: State, weights: list[np.ndarray]) -> np.ndarray:
        (every, touching), span, touch = weights, self._span(date), self.script.touch

        def later(then: State) -> np.ndarray:
            return self._charged(self.after(date, piece + 1, then), span / 2)

        value = every @ later(state)
        if touch and not state[-1]:
            (level,), reached = touch["touch"].values(), []
            text, t = touch["do"] + "\n_touched = 1", self.script.times[date] + (piece + 0.5) * span
            paid = self.script.best(text, t, level, state, lambda then: reached.append(then) or 0)
            paid *= math.exp(self.script.rate * span / 2)
            value = value + touching @ (paid + sum(map(later, reached)) - later(state))
        return self._charged(value, span / 2) * math.exp(-self.script.rate * span)

    def _charged(self, value: np.ndarray, span: float) -> np.ndarray:
        spreads = (self.spreads.get(f"{side}_spread", 0) for side in ("counterparty", "own"))
        return value * np.exp(-span * np.where(value > 0, *spreads))

    def _span(self, date: int) -> float:
        return (self.script.times[date + 1] - self.script.times[date]) / self.pieces

    def _kernel(self, span: float) -> list[np.ndarray]:
        return self._weights(self.x, span)

    def _weights(self, start: np.ndarray, span: float) -> list[np.ndarray]:
        """The chance to reach each node from each start, and to do so with a touch."""
        (intensity, mean, size), variance = self.jumps, self.market["volatility"] ** 2 * span
        growth = (
            self.script.rate - self.market["dividend"] - intensity * np.expm1(mean + size**2 / 2)
        )
        move = self.x - start[:, None] - growth * span + variance / 2
        every = sum(
            stats.poisson.pmf(k, intensity * span)
            * stats.norm.pdf(move, k * mean, (variance + k * size**2) ** 0.5)
            for k in range(12 if intensity else 1)
        )
        every /= every.sum(1, keepdims=True)
        if not self.script.touch:
            return [every, every]
        ((side, level),) = self.script.touch["touch"].items()
        sign = 1 if side == "low" else -1
        first, last = ((sign * (x - math.log(level / 100))).clip(0) for x in (start, self.x))
        return [every, every * np.exp(-2 * np.outer(first, last) / variance)]


def solve(sheet: dict[str, Any]) -> Solution:
    """The spot must be near 100."""
    lattice, spot = _Lattice(sheet), sheet["process"]["init_args"]["spot"]
    down, price, up = (lattice.price(spot + shift) for shift in (-0.01, 0, 0.01))
    return Solution(price, (up - down) / 0.02, (up + down - 2 * price) / 0.01**2)
