"""Seeded random scripts with choices, whose variables all take few values."""

import math
from typing import Any

from benchmarks.cases.choices import script
from benchmarks.cases.draws import Draw
from benchmarks.cases.sheets import part, problem
from benchmarks.oracles.lattice import SPACING


class ChoiceDraw(Draw):
    """`left` counts rights, `on` is switched by decisions, and `hit` by the path alone."""

    lags = True

    def edge(self, low: float, high: float) -> float:
        """A level that the lattice reads exactly."""
        node = math.floor(math.log(self.level(low, high) / 100) / SPACING)
        return round(100 * math.exp((node + 0.5) * SPACING), 4)

    def amount(self) -> str:
        strike = self.level(-0.5, 0.5)
        plain = self.pick(f"max(S - {strike}, 0)", f"max({strike} - S, 0)", f"(S - {strike})")
        return plain + self.pick("", "", " * (1 + hit)", " * (1 + on / 2)")

    def pay(self, amount: str) -> str:
        waits = self.lags and self.chance(0.25)
        return f"pay({amount}{f', after={self.pick(0.02, 0.3)}' * waits})"

    def when(self) -> str:
        level = self.edge(-0.8, 0.8)
        return self.pick("", "", "", f"S > {level} and ", f"S < {level} and ", "not hit and ")

    def choice(self) -> str:
        side, fee = self.pick("holder", "holder", "issuer"), self.between(0.5, 4)
        ask, amount = f"{self.when()}{side}_chooses()", self.amount()
        cost = -fee if side == "holder" else fee
        use = f"left > 0 and {ask}:\n    left -= 1\n    {self.pay(amount)}"
        end = self.pay(f"{amount} + {fee} * {self.pick(1, 3, 'left')}") + "\n    stop()"
        return self.pick(
            f"if {use}",
            f"if left > 1 and {ask}:\n    left -= 2\n    pay(2 * {amount} + {cost})\nelif {use}",
            f"if {ask}:\n    on = 1 - on\n    pay({cost})\n{self.pay('on * (S - 100) / 2')}",
            f"if {ask}:\n    {end}",
            f"if holder_chooses(): pay({amount}); stop()\nelif issuer_chooses():\n    {end}",
        )

    def forced(self) -> str:
        low, high = self.edge(-1.2, -0.5), self.edge(0.5, 1.2)
        return self.pick(
            f"if S < {low}: hit = 1",
            f"if S > {high}: left = min(left + 1, 3)",
            f"if S > {high}{self.pick('', ' and on')}:\n    {self.pay('12')}\n    stop()",
            self.pay(self.pick("1", "left / 2", "2 * on")),
        )

    def touch(self, reads_modes: bool) -> tuple[dict[str, Any], str]:
        level = self.pick({"low": self.edge(-1.5, -0.7)}, {"high": self.edge(0.7, 1.5)})
        texts = ["hit = 1", f"{self.pay('6')}\nstop()"]
        texts += ["on = 0; left = min(left, 1)", "pay(3 * left); stop()"] * reads_modes
        return {"touch": level}, self.pick(*texts)


def choice_sheet(seed: int, on_dates_alone: bool = False) -> dict[str, Any]:
    """The `problem` section of a config. on_dates_alone: with no touch and no driver."""
    draw, more = ChoiceDraw(seed), {}
    terms = {"spot": draw.spot, "volatility": draw.volatility, "rate": draw.between(-0.01, 0.08)}
    terms["dividend"] = draw.between(0, 0.05)
    if draw.chance(0.2) and not on_dates_alone:
        spreads = {f"{side}_spread": draw.between(0, 0.06) for side in ("counterparty", "own")}
        more["driver"], draw.lags = part("CreditRisk", **spreads), False
    texts = [draw.choice() for _ in range(draw.pick(1, 1, 2))]
    texts += [draw.forced() for _ in range(draw.pick(0, 1, 2))]
    events: list[tuple[Any, str]] = [(draw.schedule(), text) for text in texts]
    draw.random.shuffle(events)
    jumps = draw.chance(0.15)
    if draw.chance(0.3) and not (jumps or on_dates_alone):
        events.append(draw.touch(reads_modes=not more))
    if draw.chance(0.3):
        more |= {"exercise_dates": draw.schedule(0), "exercised_by": draw.pick("holder", "issuer")}
    ending = draw.pick("10", "10 - 2 * left", f"5 + {draw.amount()}")
    payoff = script(*events, exercise=ending, left=draw.pick(1, 2, 3), on=draw.pick(0, 1), hit=0)
    market = draw.with_jumps(terms) if jumps else part("BlackScholes", **terms)
    return problem(market, payoff, draw.maturity, **more)
