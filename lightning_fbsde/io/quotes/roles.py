"""The roles that a column can have, and how well one suits each."""

from collections.abc import Callable, Mapping
from typing import Any

from lightning_fbsde.io.dates import is_date, tenor_parts
from lightning_fbsde.io.quotes import words
from lightning_fbsde.io.quotes.cells import filled, is_amount, is_unix_time, is_value
from lightning_fbsde.io.quotes.names import named
from lightning_fbsde.io.quotes.table import Cells
from lightning_fbsde.io.quotes.words import means, says
from lightning_fbsde.settings import SettingError, did_you_mean

COLUMNS = "problem.process.quote_columns"
VOLATILITIES, PRICES = ("volatility", "bid_volatility", "ask_volatility"), ("bid", "ask", "price")
# Those that a call and a put each have, and then all.
SIDED = (*VOLATILITIES, *PRICES, "contract", "type")
ROLES = ("expiry", "strike", *SIDED, "symbol", "root", "forward", "spot")
SIDES = dict.fromkeys(("c", "call", "calls", "ce"), "call")
SIDES |= dict.fromkeys(("p", "put", "puts", "pe"), "put")
_SAMPLE = 200

# By role, which may begin with call_ or put_: a column's name, its number from 1, or None.
Chosen = Mapping[str, str | int | None]


def checked(chosen: Any) -> Chosen:
    """The setting quote_columns, for one asset."""
    if not isinstance(chosen, Mapping | None):
        raise SettingError(f"{COLUMNS} must be {{role: column}}, got {chosen!r:.60}")
    roles = [*ROLES, *(f"{side}_{role}" for side in ("call", "put") for role in SIDED[:-1])]
    for role, column in (chosen or {}).items():
        if role not in roles:
            hint = did_you_mean(str(role), roles)
            raise SettingError(f"{COLUMNS}: {role!r} is no role; they are {', '.join(ROLES)}{hint}")
        if isinstance(column, bool) or not isinstance(column, str | int | None):
            raise SettingError(f"{COLUMNS}.{role} must be a column's name or number, or null")
    return chosen or {}


def rank(role: str, column: Cells, table: list[Cells]) -> tuple[bool, ...]:
    """Its merits in that role, the weightiest first; none if it cannot have the role."""
    label, cells = column.label, filled(column.cells[:: len(column.cells) // _SAMPLE + 1])

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(map(bool, map(test, cells))) > len(cells)

    merits: tuple[bool, ...] = (True,)
    if role == "contract":
        fits = mostly(named)
    elif role == "type":
        # A column of Cs alone could be anything.
        plain = len(set(cells)) > 1 or says(label, "type|right|cp|call|put|side")
        fits = mostly(lambda cell: cell.lower() in SIDES and (plain or len(cell) > 2))
    elif not means(label, "volatility" if role in VOLATILITIES else role):
        fits = False
    elif role in ("symbol", "root"):
        # QuoteTable' own names may be in a form that is not known.
        own = mostly(lambda cell: any(map(str.isdigit, cell))) and len(set(cells)) > len(cells) / 2
        fits = not (own or mostly(named) or (mostly(is_value) and means(label, "spot")))
        # Any of several will do, so the first is taken.
        first = next(each for each in table if means(each.label, role)) is column
        merits = (says(label, "symbol|sym|ticker"), says(label, "underlying"), first)
    elif role == "expiry":
        vague, has_names = words.is_vague(label), any(named(each.cells[0]) for each in table)
        fits = not (vague and (has_names or says(label, "quote|quoted|market|mkt|timestamp")))
        forms = (mostly(is_date), mostly(is_unix_time), mostly(tenor_parts), mostly(is_value))
        merits = (not vague, *forms, says(label, "days|dte"))
    elif role == "strike":
        fits, merits = True, (mostly(is_amount), not says(label, f"moneyness|{words.PERCENT}"))
    elif role in VOLATILITIES:
        traded = any(says(each.label, "open|oi|last") for each in table)
        volume = traded and words.words_in(label) == ("vol",) and mostly(str.isdigit)
        side = VOLATILITIES[says(label, words.BID) or 2 * says(label, words.ASK)]
        fits = side == role and not volume
        merits = (bool(cells), says(label, "mid"), says(label, "mark"), says(label, words.IMPLIED))
    else:
        fits, merits = mostly(is_amount) or role in ("bid", "ask"), (says(label, "mid|midpoint"),)
    return merits if fits else ()
