"""Sums over trades: the lines of totals.csv and of risk.csv."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lightning_fbsde.books.lines import Line
from lightning_fbsde.estimation.moments import NORMAL_95
from lightning_fbsde.reporting.results import Result
from lightning_fbsde.reporting.risk import KEYS, greek_rows

_MOST_NAMED = 5
_SIDES, _NUMBERS = np.array([-1, 1]), ("value", "stderr", "bias")


class Priced(NamedTuple):
    """A row of a book.

    Attributes:
        result: None if it failed.
        own_market: whether its assets have no names, and are not those of the other rows.
    """

    name: str
    quantity: float
    result: Result | None
    own_market: bool = False


class Term(NamedTuple):
    """One trade's part of a sum. bias: the part of its error that is not noise."""

    trade: Priced
    value: float
    error: float
    bias: float = 0.0


def summable(trades: Iterable[Priced]) -> list[Priced]:
    """Those with one price. Rows with the very same result are one, so their errors can cancel."""
    merged: dict[str, Priced] = {}
    for trade in (each for each in trades if not _lacks_price(each)):
        result = trade.result or {}
        same = [result.get(key) for key in ("seed", "y0", "stderr", "contract", "greeks")]
        key = json.dumps([same, result.get("scenarios")], sort_keys=True)
        first = merged.get(key, trade._replace(quantity=0.0))
        merged[key] = first._replace(quantity=first.quantity + trade.quantity)
    return list(merged.values())


def total(name: str, trades: Sequence[Priced]) -> Line:
    """The line of totals.csv, but for credit."""
    held, left_out = summable(trades), [each.name for each in trades if _lacks_price(each)]
    results = [(each, each.result) for each in held if each.result]
    y0, stderr = _sum([Term(each, r["y0"], r["stderr"]) for each, r in results])
    low, high = y0 + sum((_margins(t, r) for t, r in results), NORMAL_95 * stderr * _SIDES)
    line = {"netting_set": name, "trades": len(trades), "y0": y0, "stderr": stderr}
    line |= {"ci95_low": float(low), "ci95_high": float(high), "complete": not left_out}
    doubted = [each.name for each, result in results if each.quantity and not result["trusted"]]
    line["trusted"] = not (left_out or doubted)
    said = [f"incomplete: no single price for {listed(left_out)}"] * bool(left_out)
    said += [f"not trusted: {listed(doubted)}"] * bool(doubted)
    return line | {"warnings": " | ".join(said) or None}


def scenarios_of(trades: Sequence[Priced]) -> list[dict[str, Any]]:
    """The changes that any of them was priced under, in order."""
    each = (s["changes"] for t in summable(trades) for s in _result(t).get("scenarios") or ())
    return list({json.dumps(changes, sort_keys=True): changes for changes in each}.values())


def scenario_totals(trades: Sequence[Priced], scenarios: Sequence[dict[str, Any]]) -> Line:
    """Columns for each scenario. They are empty unless every trade has a price under it."""
    line: Line = {}
    held = summable(trades)
    for number, changes in enumerate(scenarios, 1):
        own = [(trade, found) for trade in held if (found := _under(trade, changes))]
        prices = [Term(t, s["y0"], np.hypot(s["stderr"], s["bias"]), s["bias"]) for t, s in own]
        moves = [Term(t, s["change"], s["change_stderr"], s["change_bias"]) for t, s in own]
        whole = len(own) == len(held) and not any(map(_lacks_price, trades))
        name = f"scenario_{number}"
        line[name] = json.dumps(changes)
        for key, terms in (("y0", prices), ("change", moves)):
            sums = _sum(terms) if whole else (None, None)
            line |= zip((f"{name}_{key}", f"{name}_{key}_stderr"), sums, strict=True)
        line[f"{name}_trusted"] = whole and all(s["trusted"] for _, s in own)
    return line


def risk_totals(name: str, trades: Sequence[Priced]) -> list[Line]:
    """The lines of risk.csv. One is `complete` if every trade has that Greek."""
    terms: dict[tuple[Any, ...], list[Term]] = defaultdict(list)
    for trade in (held := summable(trades)):
        greeks, biases = (_result(trade).get(key) or {} for key in ("greeks", "greek_bias"))
        with_bias = {k: {**g, "bias": biases.get(k)} for k, g in greeks.items()}
        for (greek, *assets, expiry, strike), numbers in greek_rows(with_bias, False, _NUMBERS):
            pair = sorted(_asset(trade, each) for each in assets if each is not None)
            key = (greek, *pair, *[None] * (2 - len(pair)), expiry, strike)
            terms[key].append(Term(trade, *numbers[:, 0].tolist()))
    priced = not any(map(_lacks_price, trades))
    order = list(dict.fromkeys(key[0] for key in terms))
    return [
        {"netting_set": name, **dict(zip(KEYS, key, strict=True))}
        | dict(zip(("value", "stderr"), _sum(terms[key]), strict=True))
        | {"complete": priced and all(_has_greek(each, key[0]) for each in held)}
        for key in sorted(terms, key=lambda key: order.index(key[0]))
    ]


def listed(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _sum(terms: Sequence[Term]) -> tuple[float, float]:
    """The sum and its error.

    Trades with one seed share their random numbers, so their noises are added as if they were
    perfectly correlated. So are all biases.
    """
    noise: dict[int, float] = defaultdict(float)
    for trade, _, error, bias in terms:
        noise[_result(trade)["seed"]] += abs(trade.quantity) * max(error**2 - bias**2, 0) ** 0.5
    bias = sum(abs(each.trade.quantity) * each.bias for each in terms)
    value = sum(each.trade.quantity * each.value for each in terms)
    return value + 0.0, float(np.linalg.norm([*noise.values(), bias]))


def _under(trade: Priced, changes: dict[str, Any]) -> dict[str, Any] | None:
    own = _result(trade).get("scenarios") or ()  # An earlier release's have no `change`.
    return next((each for each in own if each["changes"] == changes and "change" in each), None)


def _margins(trade: Priced, result: Result) -> np.ndarray:
    """(2,) how far a position's interval reaches beyond its noise, below and above."""
    beyond = np.array(result["ci95"]) - result["y0"] - NORMAL_95 * result["stderr"] * _SIDES
    return trade.quantity * (beyond if trade.quantity >= 0 else beyond[::-1])


def _asset(trade: Priced, place: int) -> str:
    if names := _result(trade)["contract"].get("names"):
        return names[place]
    return f"{trade.name}[{place}]" if trade.own_market else str(place)


def _has_greek(trade: Priced, name: str) -> bool:
    result = _result(trade)
    greek = (result.get("greeks") or {}).get(name)
    return not (trade.quantity and result["contract"]["maturity"]) or bool(
        greek and greek["value"] is not None
    )


def _lacks_price(trade: Priced) -> bool:
    return trade.result is None or isinstance(trade.result["y0"], list)


def _result(trade: Priced) -> Result:
    return trade.result or {}
