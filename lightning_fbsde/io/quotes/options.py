"""Which option each row of a file is: its underlying, expiry, strike and side."""

import datetime as dt
import math
from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from lightning_fbsde.io.numbers import is_missing
from lightning_fbsde.io.quotes.cells import Reader, is_amount, is_value
from lightning_fbsde.io.quotes.names import Name, is_weekly, named, underlying_of
from lightning_fbsde.io.quotes.roles import COLUMNS, SIDES, Chosen
from lightning_fbsde.io.quotes.table import Cells, QuoteTable
from lightning_fbsde.settings import SettingError

OTHER_UNDERLYING, _DISAGREES = "on another underlying", "whose name disagrees with its row"
_MOST_NAMED = 8
# A name may give the Saturday after the last day of trading.
_DAYS_APART = 1
# The header of OptionMetrics, whose strikes are in thousandths.
_IN_THOUSANDTHS = {"exdate", "cp_flag", "strike_price"}


class Option(NamedTuple):
    """side: call or put, if the file says."""

    expiry: str | float
    strike: float
    side: str | None


def keep_symbol(reader: Reader, table: QuoteTable, symbol: str | None) -> Counter[str]:
    """Leave the table with one underlying. Returns how many rows went, by their reason."""
    names, blank = _names(table), Cells([""] * len(table))
    cells, roots, days = (table.columns.get(r, blank).cells for r in ("symbol", "root", "expiry"))
    roots = [name.root if name else root for name, root in zip(names, roots, strict=True)]
    days = [str(name.expiry) if name else day for name, day in zip(names, days, strict=True)]
    labels = [[each.upper() for each in pair if each] for pair in zip(cells, roots, strict=True)]
    # Where a row has both, its root is the finer: an adjusted option has its own.
    own = [underlying_of(each[-1]) if each else "" for each in labels]
    rows, found = list(range(len(table))), sorted(set(own) - {""})
    listing = ", ".join(found[:_MOST_NAMED]) + ", ..." * (len(found) > _MOST_NAMED)
    if symbol is not None and found:
        wanted = symbol.strip().upper()
        tests = (
            lambda i: own[i] == wanted.lstrip("^$."),
            lambda i: wanted in labels[i],
        )
        if not (rows := next(filter(None, (list(filter(test, rows)) for test in tests)), [])):
            raise SettingError(f"problem.process.symbol: the file has no {symbol}, but {listing}")
    elif symbol is not None and not any(symbol.lower() in c.lower() for c in _outside(table)):
        reader.warnings.append(f"the file names no underlying, so all of it is taken for {symbol}")
    if len({own[i] for i in rows} - {""}) > 1:
        raise SettingError(
            f"{reader.setting} holds options on {listing}; choose one in problem.process.symbol"
        )
    left_out = Counter({OTHER_UNDERLYING: len(table) - len(rows)})
    # An index's monthly options settle in the morning, and its weekly ones at the close.
    weekly = {days[i] for i in rows if is_weekly(roots[i])}
    kept = [i for i in rows if is_weekly(roots[i]) or days[i] not in weekly]
    left_out["settled in the morning, beside others settled at the close"] = len(rows) - len(kept)
    table.keep(kept)
    return left_out


def _outside(table: QuoteTable) -> list[str]:
    return [cell for line in table.beside for cell in line]


def _names(table: QuoteTable) -> list[Name | None]:
    column = table.columns.get("contract")
    return list(map(named, column.cells)) if column else [None] * len(table)


def listed(reader: Reader, table: QuoteTable, chosen: Chosen, priced: bool) -> list[Option | str]:
    """For each row, its option, or why it is left out. priced: whether strikes must be prices."""
    names = _names(table)
    has_names = "contract" in table.columns
    expiries = strikes = None
    if "strike" in table.columns:
        _require(reader, table, "strike")
        labels = {each.label.lower() for each in table.columns.values()}
        strikes = reader.strikes(
            table.columns["strike"], priced or has_names, labels >= _IN_THOUSANDTHS
        )
    if "expiry" in table.columns:
        # Names can stand in for dates whose day and month could be swapped.
        with suppress(*[SettingError] * (all(names) and "expiry" not in chosen)):
            _require(reader, table, "expiry")
            expiries = reader.expiries(table.columns["expiry"])
    for role, read in (("expiry", expiries), ("strike", strikes)):
        if read is None and not has_names:
            lacks = (
                f"it holds no {role}. Add a column for it, or name the one that has it in {COLUMNS}"
            )
            raise SettingError(f"{reader.setting}: {table.doubts.get(role, lacks)}")
        if read is None:
            table.columns.pop(role, None)

    found: list[Option | str] = []
    for i, (name, side) in enumerate(zip(names, _sides(reader, table), strict=True)):
        if name:
            own = Option(name.expiry.isoformat(), name.strike, name.side)
            expiry = expiries[i] if expiries else own.expiry
            stated = Option(expiry, strikes[i] if strikes else own.strike, side or own.side)
            dated = reader.units.get("expiry") == "dates" or "expiry" in chosen
            option = own._replace(expiry=expiry) if dated else own
            found.append(option if _agree(name, stated) else _DISAGREES)
        elif expiries and strikes:
            known = side or not (has_names or "type" in table.columns)
            found.append(Option(expiries[i], strikes[i], side) if known else "neither call nor put")
        else:
            found.append("whose name is not an option's")
    if 2 * found.count(_DISAGREES) > len(found):
        raise SettingError(
            f"{reader.setting}: names such as {table.columns['contract'].cells[0]} disagree with "
            f"the expiry, strike or type beside them. To go by the columns, set {COLUMNS}: "
            "{contract: null}; to go by the names, set those columns' roles to null"
        )
    return found


def _agree(name: Name, stated: Option) -> bool:
    with suppress(ValueError):
        if abs(dt.date.fromisoformat(str(stated.expiry)) - name.expiry).days > _DAYS_APART:
            return False
    return math.isclose(name.strike, stated.strike, rel_tol=1e-4) and name.side == stated.side


def _sides(reader: Reader, table: QuoteTable) -> list[str | None]:
    cells = table.columns["type"].cells if "type" in table.columns else [""] * len(table)
    if odd := [cell for cell in set(cells) if not (cell.lower() in SIDES or is_missing(cell))]:
        raise SettingError(f"{reader.setting}: cannot read {min(odd)!r} as call or put")
    return [SIDES.get(cell.lower()) for cell in cells]


def _require(reader: Reader, table: QuoteTable, role: str) -> None:
    table.require(reader.setting, role, is_value if role == "expiry" else is_amount)
