"""Reading implied volatilities as desks keep them: a row for each quote, or a grid."""

import re
from collections import Counter, defaultdict
from statistics import median
from typing import NamedTuple

from lightning_fbsde.io.dates import is_date, read_column, tenor_parts
from lightning_fbsde.io.tables import MISSING, best_lines, is_number, read_numbers, read_text
from lightning_fbsde.settings import SettingError, notice

MOST_QUOTES = 20_000
_WORDS = {
    "expiry": r"expir\w*|exp|matur\w*|tenors?|terms?|dates?|time|years?|months?|days?|dte|ttm|t",
    "strike": r"strikes?|moneyness|k",
    "volatility": r"vols?|volatilit\w*|iv|ivol|sigma",
}
_TELLING = {"expiry": r"expir\w*|matur\w*", "strike": r"strikes?", "volatility": r"mid"}
_UNITS = {r"days?|dte": "D", r"months?": "M"}
_DELTA = re.compile(r"\d+ ?(d|delta) ?(c|p|call|put|rr|bf)|atm", re.I)
_COMMA = "write them with a decimal point and no separator of thousands"


class _Series(NamedTuple):
    """One cell for each quote, and what the header calls them."""

    cells: list[str]
    label: str = ""


def read_quotes(setting: str, path: str, spot: float) -> dict[str | float, dict[float, float]]:
    """{expiry: {strike: volatility}}, where an expiry is in years, an ISO date or a tenor."""
    lines = best_lines(read_text(setting, path), lambda line: sum(map(_is_value, line)) > 1)
    expiry, strike, volatility = _rows(setting, lines) or _grid(setting, lines, spot)
    kept = [i for i, cell in enumerate(volatility.cells) if cell.lower() not in MISSING]
    if not kept or len(kept) > MOST_QUOTES:
        raise SettingError(
            f"{setting}: {path} has {len(kept):,} quotes; it needs 1 to {MOST_QUOTES:,}"
        )
    expiry, strike, volatility = (
        each._replace(cells=[each.cells[i] for i in kept]) for each in (expiry, strike, volatility)
    )
    timed = [cell for cell in expiry.cells if _is_amount(cell)]
    numbers = _numbers(setting, [*strike.cells, *volatility.cells, *timed])
    quotes = zip(
        _expiries(setting, expiry, numbers),
        _strikes(setting, strike, numbers, spot),
        _volatilities(setting, volatility, numbers),
        strict=True,
    )
    found: dict[str | float, dict[float, list[float]]] = defaultdict(lambda: defaultdict(list))
    for time, level, value in quotes:
        if value:  # Exports put a zero where there is no quote.
            found[time][level].append(value)
    twice = [(max(v) - min(v), t, k) for t, row in found.items() for k, v in row.items()]
    apart, time, level = max(twice, key=lambda each: each[0], default=(0, 0, 0))
    if apart:
        notice(
            f"{setting}: quotes of one strike and expiry are averaged. Those furthest apart differ "
            f"by {100 * apart:.3g} points, at strike {level:g} and expiry {time}"
        )
    return {t: {k: sum(v) / len(v) for k, v in row.items()} for t, row in found.items()}


# The two layouts


def _rows(setting: str, lines: list[list[str]]) -> list[_Series] | None:
    """The expiries, strikes and volatilities, if a header names a column for each."""
    for at, header in enumerate(lines[:20]):
        columns = [_column(setting, kind, header) for kind in _WORDS]
        if None not in columns and len(set(columns)) == 3 and not any(map(_is_value, header)):
            rows = [row for row in lines[at + 1 :] if sum(map(_is_value, row)) > 1]
            _require_width(setting, rows, len(header))
            padded = [row + [""] * len(header) for row in rows]
            return [
                _Series([row[i] for row in padded], header[i]) for i in columns if i is not None
            ]
    return None


def _column(setting: str, kind: str, header: list[str]) -> int | None:
    if not all(any(_says(cell, words) for cell in header) for words in _WORDS.values()):
        return None
    found = [i for i, cell in enumerate(header) if _says(cell, _WORDS[kind])]
    found = [i for i in found if _says(header[i], _TELLING[kind])] or found
    if len(found) > 1 and not any(map(_is_value, header)):
        names = " and ".join(repr(header[i]) for i in found)
        raise SettingError(f"{setting}: {names} may each hold the {kind}; keep one of them")
    return found[0]


def _grid(setting: str, lines: list[list[str]], spot: float) -> list[_Series]:
    """The same from a first row and a first column that hold the strikes and the expiries."""
    if delta := next((c for line in lines[:20] for c in line if _DELTA.fullmatch(c)), None):
        raise SettingError(f"{setting}: {delta!r} is no strike; write each as a price, or as 90%")

    def heads(line: list[str]) -> bool:
        return any(line[1:]) and all(_is_value(cell) for cell in line[1:] if cell)

    at = next((i for i, line in enumerate(lines) if heads(line)), len(lines))
    rows = [line for line in lines[at + 1 :] if _is_value(line[0]) and len(line) > 1]
    if not rows:
        raise SettingError(
            f"{setting} needs columns headed expiry, strike and volatility, or a grid with strikes "
            "along one edge and expiries along the other"
        )
    header = lines[at]
    if _is_value(header[0]):  # A header one cell short has left its corner out.
        if Counter(map(len, rows)).most_common(1)[0][0] != len(header) + 1:
            raise SettingError(
                f"{setting} has no header: name its columns expiry, strike and volatility or, if "
                "it is a grid, leave its first cell empty"
            )
        header = ["", *header]
    _require_width(setting, rows, max(i for i, cell in enumerate(header) if cell) + 1)
    quotes = [(r[0], h, c) for r in rows for h, c in zip(header[1:], r[1:], strict=False) if h]
    down, across, cells = (list(each) for each in zip(*quotes, strict=True))
    numbers = _numbers(setting, list(filter(_is_amount, [*down, *across, *cells])))
    if not _strikes_run_down(setting, down, across, header[0], numbers, spot):
        down, across = across, down
    labels = re.split(r"[/\\|]| by | vs\.? ", header[0])
    expiry, strike = (" ".join(s for s in labels if _says(s, _WORDS[k])) for k in list(_WORDS)[:2])
    return [_Series(across, expiry), _Series(down, strike), _Series(cells)]


def _strikes_run_down(
    setting: str,
    down: list[str],
    across: list[str],
    corner: str,
    numbers: dict[str, float],
    spot: float,
) -> bool:
    def looks_like_strikes(cells: list[str]) -> int:
        if not all(map(_is_amount, cells)):
            return -2
        if any(cell.endswith("%") for cell in cells):
            return 2
        values = [numbers[cell] for cell in cells]
        return (min(values) / 1.2 <= spot <= 1.2 * max(values)) + (min(values) > 30)

    if lead := looks_like_strikes(down) - looks_like_strikes(across):
        return lead > 0
    for word in _words(corner):
        for kind in ("strike", "expiry"):
            if re.fullmatch(_WORDS[kind], word):
                return kind == "strike"
    raise SettingError(
        f"{setting}: either edge of the grid may hold the strikes; say what the first column holds "
        "by writing strike or expiry in its first cell"
    )


def _require_width(setting: str, rows: list[list[str]], width: int) -> None:
    if wide := next((row for row in rows if any(row[width:])), None):
        raise SettingError(
            f"{setting}: the row {','.join(wide)!r:.80} has more cells than the header; put "
            "numbers that hold a comma in quotes"
        )


# What the cells mean


def _expiries(setting: str, given: _Series, numbers: dict[str, float]) -> list[str | float]:
    unit = next((u for words, u in _UNITS.items() if _says(given.label, words)), None)
    plain = {c: numbers[c] for c in given.cells if c in numbers and not is_date(c)}
    serial = bool(plain) and not unit and all(re.fullmatch(r"[3-7]\d{4}", c) for c in plain)
    read: dict[str, str | float] = {c: c for c in given.cells if tenor_parts(c)}
    if not serial:
        read |= {c: f"{value:g}{unit}" if unit else value for c, value in plain.items()}
    longest, named = max(plain.values(), default=0), unit or _says(given.label, "years?")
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


def _strikes(setting: str, given: _Series, numbers: dict[str, float], spot: float) -> list[float]:
    values, marked = [numbers[c] for c in given.cells], {c.endswith("%") for c in given.cells}
    low, middle, high = min(values), median(values), max(values)
    if len(marked) > 1:
        raise SettingError(f"{setting}: some strikes are percentages and some are not")
    if True in marked or "%" in given.label or _says(given.label, "moneyness|pct|percent"):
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


def _volatilities(setting: str, given: _Series, numbers: dict[str, float]) -> list[float]:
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


def _numbers(setting: str, cells: list[str]) -> dict[str, float]:
    """By cell. They share one decimal mark."""
    unique = list(dict.fromkeys(cells))
    values = read_numbers(setting, [list(map(_digits, unique))], None, "number", _COMMA)
    return dict(zip(unique, values[0].tolist(), strict=True))


def _digits(cell: str) -> str:
    return re.sub(r"^(?=[.,]\d)", "0", cell.removesuffix("%"))


def _is_amount(cell: str) -> bool:
    return is_number(_digits(cell)) and not is_date(cell)


def _is_value(cell: str) -> bool:
    return _is_amount(cell) or is_date(cell) or tenor_parts(cell) is not None


def _words(label: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label).lower())


def _says(label: str, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in _words(label))
