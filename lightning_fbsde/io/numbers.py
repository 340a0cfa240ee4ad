"""Numbers as people and spreadsheets write them. A word beside one must be a currency."""

import re

import numpy as np

from lightning_fbsde.settings import SettingError

# The codes of ISO 4217 in which options trade, with the offshore yuan. Some others are also words.
CURRENCIES = (
    "AED|ARS|AUD|BGN|BHD|BRL|CAD|CHF|CLP|CNH|CNY|COP|CZK|DKK|EGP|EUR|GBP|HKD|HUF|IDR|ILS|INR|ISK|"
    "JPY|KES|KRW|KWD|KZT|MXN|MYR|NGN|NOK|NZD|OMR|PEN|PHP|PKR|PLN|QAR|RON|RUB|SAR|SEK|SGD|THB|TRY|"
    "TWD|UAH|USD|VND|ZAR"
)
_MISSING = re.compile(
    r"|-{1,3}|[.\u2013\u2014]|null|none|nan|nat|<na>|n\.a\.|#?n/?a( n/a)?|#(value|num|div/0|ref)!",
    re.I,
)
_MARKS = {"point": (".", ","), "comma": (",", ".")}
# Digits are grouped in threes or, as in India, in twos before the last three.
_FORMS = {
    name: re.compile(
        rf"[-+]?(\d+|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})"
        rf"(\{point}\d*)?([eE][-+]?\d+)?"
    )
    for name, (point, group) in _MARKS.items()
}
_NUMBER = re.compile(r"[-+]?\d[\d.,]*([eE][-+]?\d+)?")
_CURRENCY = re.compile(rf" ?([$\u20ac\xa3\xa5\u20b9]|^(?:{CURRENCIES})|(?:{CURRENCIES})$) ?")
_GAP = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))|(?<=^[-+]) ")


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_bare(cell)))


def currencies(cells: list[str]) -> set[str]:
    """The codes and signs that stand beside these numbers."""
    return {sign for cell in cells for sign in _CURRENCY.findall(cell)}


def _bare(cell: str) -> str:
    return _GAP.sub("", _CURRENCY.sub("", cell, 1).replace("\N{MINUS SIGN}", "-"))


def readings(cell: str) -> dict[str, str]:
    """A number in Python's notation, under each decimal mark that it fits: point and comma."""
    cell = cell if _NUMBER.fullmatch(cell) else _bare(cell)
    return {
        name: cell.replace(group, "").replace(point, ".")
        for name, (point, group) in _MARKS.items()
        if _FORMS[name].fullmatch(cell)
    }


def decimal_marks(setting: str, decimal: str | None) -> list[str]:
    """Those that a file may use, given its `_decimal` setting."""
    if decimal not in (None, *_MARKS):
        raise SettingError(f"{setting}_decimal must be point or comma, got {decimal!r}")
    return [decimal] if decimal else list(_MARKS)


def require_one_currency(setting: str, cells: list[str]) -> None:
    found = currencies(cells)
    for named in ({c for c in found if len(c) > 1}, {c for c in found if len(c) == 1}):
        if len(named) > 1:
            raise SettingError(f"{setting} mixes {' and '.join(sorted(named))}: use one currency")


def read_numbers(
    setting: str, rows: list[list[str]], decimal: str | None, kind: str = "price", advice: str = ""
) -> np.ndarray:
    """kind: what they are. advice: how to settle the decimal mark, if no setting does."""
    cells = [cell for row in rows for cell in row]
    advice = advice or f"set {setting}_decimal to comma or point"
    if wrong := [cell for cell in cells if not is_number(cell)]:
        raise SettingError(f"{setting}: cannot read {wrong[0]!r} as a {kind}")
    for column in zip(*rows, strict=True):
        require_one_currency(setting, list(column))
    read = list(map(readings, cells))
    possible = [mark for mark in decimal_marks(setting, decimal) if all(mark in r for r in read)]
    if not possible:
        raise SettingError(f"{setting}: the {kind}s do not all fit one decimal mark; {advice}")
    if len(possible) > 1 and (example := next((cell for cell in cells if "," in cell), None)):
        raise SettingError(
            f"{setting}: the comma in {example!r} may mark decimals or thousands; {advice}"
        )
    return np.array([float(each[possible[0]]) for each in read]).reshape(len(rows), -1)
