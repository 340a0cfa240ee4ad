"""What an option's name says of it."""

import datetime as dt
import re
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_DIGITS = r"(?P<year>\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_DECIMAL = r"(?P<strike>\d+(?:[.D]\d+)?)"
_DASHED = rf"(?P<root>[A-Z][A-Z0-9_]*(?:-[A-Z]+)?)-{{}}-{_DECIMAL}-(?P<side>[CP])(?:-[A-Z]+)?"
_FORMS = [
    # The Options Clearing Corporation's: SPY251031P00640000.
    rf"(?:O:)?(?P<root>[A-Z][A-Z0-9.]{{0,5}}?) *{_DIGITS}(?P<side>[CP])(?P<thousandths>\d{{8}})",
    # Brokers': .SPY251031P640.
    rf"[.-]?(?P<root>[A-Z][A-Z0-9]{{0,5}}?){_DIGITS}(?P<side>[CP]){_DECIMAL}",
    # Crypto exchanges': BTC-14MAR24-72250-C and BTC-USD-240314-72250-C.
    _DASHED.format(r"(?P<day>\d\d?)(?P<month>[A-Z]{3})(?P<year>\d\d)"),
    _DASHED.format(_DIGITS),
    # Bloomberg's: SPY US 10/31/25 P640 Equity.
    r"(?P<root>[A-Z][A-Z0-9]*)(?: [A-Z]{2})? (?P<month>\d\d?)/(?P<day>\d\d?)/(?P<year>\d\d) "
    rf"(?P<side>[CP]){_DECIMAL}(?: EQUITY| INDEX)?",
    # Cboe's older one, where a letter gives the month and the side: (SPX1119B1075-E).
    rf".*\((?P<root>[A-Z]+\d?)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_DECIMAL}(?:-\w)?\)",
]
# Weekly options on an index have a root of their own.
_WEEKLY = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT", "VIXW": "VIX", "DJXW": "DJX"}


class Name(NamedTuple):
    root: str
    expiry: dt.date
    strike: float
    side: str


@lru_cache(maxsize=65536)
def named(cell: str) -> Name | None:
    """
    >>> named("SPY251031P00640000")
    Name(root='SPY', expiry=datetime.date(2025, 10, 31), strike=640.0, side='put')
    """
    for form in _FORMS if 8 < len(cell) < 60 else ():
        if match := re.fullmatch(form, cell.upper()):
            with suppress(ValueError):
                return _name(match.groupdict())
    return None


def _name(parts: dict[str, str]) -> Name:
    if letter := parts.get("letter"):
        put, month = divmod(ord(letter) - ord("A"), 12)
    else:
        put, text = parts["side"] == "P", parts["month"]
        month = int(text) - 1 if text.isdigit() else _MONTHS.index(text)
    whole = parts.get("thousandths")
    strike = int(whole) / 1000 if whole else float(parts["strike"].replace("D", "."))
    expiry = dt.date(2000 + int(parts["year"]), month + 1, int(parts["day"]))
    return Name(parts["root"], expiry, strike, "put" if put else "call")


def underlying_of(root: str) -> str:
    return _WEEKLY.get(root := root.upper().lstrip("^$."), root)


def is_weekly(root: str) -> bool:
    return root.upper() in _WEEKLY
