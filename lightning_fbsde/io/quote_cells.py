"""What the cells of a file of quotes mean. What could mean two things is refused."""

import re
from statistics import median
from typing import NamedTuple

from lightning_fbsde.io.dates import is_date, read_column, tenor_parts
from lightning_fbsde.io.tables import is_number, read_numbers
from lightning_fbsde.settings import SettingError, notice

_UNITS = {r"days?|dte": "D", r"months?": "M"}
_COMMA = "write them with a decimal point and no separator of thousands"


class Cells(NamedTuple):
    """One cell for each quote, and what the header calls them."""

    cells: list[str]
    label: str = ""


def expiries(setting: str, given: Cells, numbers: dict[str, float]) -> list[str | float]:
    unit = next((u for words, u in _UNITS.items() if says(given.label, words)), None)
    plain = {c: numbers[c] for c in given.cells if c in numbers and not is_date(c)}
    serial = bool(plain) and not unit and all(re.fullmatch(r"[3-7]\d{4}", c) for c in plain)
    read: dict[str, str | float] = {c: c for c in given.cells if tenor_parts(c)}
    if not serial:
        read |= {c: f"{value:g}{unit}" if unit else value for c, value in plain.items()}
    longest, named = max(plain.values(), default=0), unit or says(given.label, "years?")
    if (
        longest > 10
        and all(value.is_integer() for value in plain.values())
        and not (named or serial)
    ):
        raise SettingError(
            f"{setting}: the expiry {longest:g} may be in days, months or years; write "
            f"{longest:g}D, {longest:g}M or {longest:g}Y, or name the unit in the header"
        )
    dates = [cell for cell in dict.fromkeys(given.cells) if cell not in read]
    days = read_column(setting, dates, None, None) if dates else []
    read |= {cell: day.isoformat() for cell, day in zip(dates, days, strict=True)}
    return [read[cell] for cell in given.cells]


def strikes(setting: str, given: Cells, numbers: dict[str, float], spot: float) -> list[float]:
    values, marked = [numbers[c] for c in given.cells], {c.endswith("%") for c in given.cells}
    low, middle, high = min(values), median(values), max(values)
    if len(marked) > 1:
        raise SettingError(f"{setting}: some strikes are percentages and some are not")
    if True in marked or "%" in given.label or says(given.label, "moneyness|pct|percent"):
        if low <= 0:
            raise SettingError(f"{setting}: a moneyness must be the strike over the spot, as 90%")
        unit = 100 if True in marked or middle > 5 else 1
        return [float(f"{value * spot / unit:.12g}") for value in values]
    priced = any(re.search(r"[^\d.,\s'eE+-]", cell) for cell in given.cells)
    for par, kind in () if priced else ((100, "percentages"), (1, "fractions")):
        doubt = (
            f"{setting}: the strikes run from {low:g} to {high:g} and the spot is {spot:g}, so "
            f"they may be {kind} of it. If so, head them moneyness; if they are prices, write one "
            f"with its currency, as ${middle:g}"
        )
        if low <= par <= high and not low <= spot <= high:
            raise SettingError(doubt)
        if abs(middle / par - 1) < 0.03 and abs(spot / par - 1) > 0.1:
            notice(doubt)
    return values


def volatilities(setting: str, given: Cells, numbers: dict[str, float]) -> list[float]:
    plain = [numbers[cell] for cell in given.cells if not cell.endswith("%") and numbers[cell]]
    usual = median(plain or [0])
    percent = usual > 4 or ("%" in given.label and usual > 1)
    if usual > 2 and not percent:
        raise SettingError(
            f"{setting}: a volatility of {usual:g} may mean {usual:g}% or {usual:.0%}; write them "
            "with a percent sign"
        )
    units = (100 if percent or cell.endswith("%") else 1 for cell in given.cells)
    return [float(f"{numbers[c] / unit:.12g}") for c, unit in zip(given.cells, units, strict=True)]


def by_cell(setting: str, cells: list[str]) -> dict[str, float]:
    """By cell. They share one decimal mark."""
    unique = list(dict.fromkeys(cells))
    values = read_numbers(setting, [list(map(_digits, unique))], None, "number", _COMMA)
    return dict(zip(unique, values[0].tolist(), strict=True))


def _digits(cell: str) -> str:
    return re.sub(r"^(?=[.,]\d)", "0", cell.removesuffix("%"))


def is_amount(cell: str) -> bool:
    return is_number(_digits(cell)) and not is_date(cell)


def is_value(cell: str) -> bool:
    return is_amount(cell) or is_date(cell) or tenor_parts(cell) is not None


def words_in(label: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def says(label: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in words_in(label))
