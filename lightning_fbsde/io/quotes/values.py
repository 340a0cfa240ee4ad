"""What each option of a file is quoted at: its prices if they can be used, or its volatility."""

import math
from collections import defaultdict
from statistics import median

from lightning_fbsde.io.numbers import is_missing
from lightning_fbsde.io.quotes.cells import Reader, is_amount
from lightning_fbsde.io.quotes.options import Option
from lightning_fbsde.io.quotes.roles import COLUMNS, PRICES, VOLATILITIES, Chosen
from lightning_fbsde.io.quotes.table import Cells, QuoteTable
from lightning_fbsde.settings import SettingError

# {bid, ask}, {volatility} or {volatility, spread}; or why the option is a hole.
Value = dict[str, float] | str
EMPTY = "empty"


def price_roles(table: QuoteTable, chosen: Chosen) -> list[str]:
    """The columns of prices to use. One who names only a column of volatilities wants that."""
    asked = {key.removeprefix("call_").removeprefix("put_") for key in chosen if chosen[key]}
    if asked & {*VOLATILITIES} and not asked & {*PRICES}:
        return []
    if {"bid", "ask"} <= table.columns.keys() and "price" not in asked:
        return ["bid", "ask"]
    return ["price"] * ("price" in table.columns)


def values_of(
    reader: Reader, table: QuoteTable, options: list[Option | str], chosen: Chosen
) -> list[Value]:
    unusable = None
    if roles := price_roles(table, chosen):
        values = _prices(reader, table, roles)
        if not (unusable := _not_prices(reader, table.columns[roles[0]], options, values)):
            reader.units |= dict.fromkeys(roles, "prices")
            return values
        unusable = f"{' and '.join(repr(table.columns[r].label) for r in roles)} {unusable}"
    if not ("volatility" in table.columns or {*VOLATILITIES[1:]} <= table.columns.keys()):
        lacks = "it holds neither implied volatilities nor bids and asks"
        why = unusable or table.doubts.get("volatility") or table.doubts.get("bid") or lacks
        advice = f". {COLUMNS} names a column by its role: {', '.join(VOLATILITIES + PRICES)}, type"
        raise SettingError(f"{reader.setting}: {why}{advice * (COLUMNS not in why)}")
    if unusable:
        reader.warnings.append(f"{unusable}, so the file's own volatilities are used")
    values = _volatilities(reader, table)
    if {
        "bid",
        "ask",
    } <= table.columns.keys():  # A vendor's volatility may have no market behind it.
        markets = _prices(reader, table, ["bid", "ask"])
        values = [m if isinstance(m, str) else v for v, m in zip(values, markets, strict=True)]
    return values


def _prices(reader: Reader, table: QuoteTable, roles: list[str]) -> list[Value]:
    for role in roles:
        table.require(reader.setting, role, _is_amount_or_hole)
    bids, asks = (reader.amounts(table.columns[role]) for role in (roles[0], roles[-1]))
    return [
        _hole(bid, ask) or {"bid": bid, "ask": ask} for bid, ask in zip(bids, asks, strict=True)
    ]


def _hole(bid: float, ask: float) -> str | None:
    if not bid > 0:
        return "with no bid"
    return "with no ask" if not ask > 0 else "with crossed prices" if bid > ask else None


def _not_prices(
    reader: Reader, given: Cells, options: list[Option | str], values: list[Value]
) -> str | None:
    """Why these cannot be the options' prices in the currency of their strikes, if so."""
    mids = {
        option: (value["bid"] + value["ask"]) / 2
        for option, value in zip(options, values, strict=True)
        if isinstance(option, Option) and isinstance(value, dict)
    }
    if any(option.side is None for option in mids):
        return "cannot be read as prices, since nothing says which are calls and which are puts"
    if any(cell.endswith("%") for cell in given.cells):
        return "hold percentages, and not prices"
    rows: dict[tuple[str | float, str | None], dict[float, float]] = defaultdict(dict)
    for (expiry, strike, side), mid in sorted(mids.items(), key=lambda each: each[0].strike):
        rows[expiry, side][strike] = mid
        if side == "call" and (put := mids.get(Option(expiry, strike, "put"))):
            rows[expiry, None][strike] = mid - put
    # Per unit of strike, a put rises and a call falls by less than the discount factor. Their
    # difference falls by just that.
    slopes: dict[bool, list[float]] = defaultdict(list)
    for (_, side), row in rows.items():
        if (high := max(row)) > (low := min(row)):
            slope = (row[high] - row[low]) / (high - low)
            slopes[side is None].append(slope if side == "put" else -slope)
    if slopes[False] and median(slopes[False]) <= 0:
        return "do not move with the strike as the prices of those options must"
    near = [mid for option, mid in mids.items() if abs(option.strike / reader.spot - 1) < 0.02]
    if (
        not 0.25 < median(slopes[True] or [1]) < 1.5
        or median(slopes[False] or [0]) > 1.5
        or max(near, default=math.inf) < 2e-4 * reader.spot
    ):
        return "are not prices in the currency of the strikes"
    return None


def _volatilities(reader: Reader, table: QuoteTable) -> list[Value]:
    roles = [role for role in VOLATILITIES if role in table.columns]
    roles = roles if len(roles) != 2 or "volatility" not in roles else ["volatility"]
    for role in roles:
        table.require(reader.setting, role, _is_amount_or_hole)
    read = [reader.volatilities(table.columns[role], table.columns[roles[0]]) for role in roles]
    reader.units |= dict.fromkeys(roles, reader.units.pop("volatility"))

    def value(*numbers: float) -> Value:
        by_role = dict(zip(roles, numbers, strict=True))
        if all(map(math.isnan, numbers)):
            return EMPTY
        quote = {"volatility": by_role.get("volatility", sum(numbers) / 2)}
        if len(roles) > 1:
            bid, ask = by_role["bid_volatility"], by_role["ask_volatility"]
            if hole := _hole(bid, ask):
                return hole
            quote["spread"] = round(ask - bid, 12)
        return quote if quote["volatility"] > 0 else "with a placeholder for a volatility"

    values = list(map(value, *read))
    usual = median([each["volatility"] for each in values if isinstance(each, dict)] or [0])
    return [
        "with a volatility under a tenth of the median"
        if isinstance(each, dict) and each["volatility"] < usual / 10
        else each
        for each in values
    ]


def _is_amount_or_hole(cell: str) -> bool:
    return is_amount(cell) or is_missing(cell)
