"""A grid of volatilities, with the strikes along one edge and the expiries along the other."""

import re
from collections import Counter
from itertools import pairwise

from lightning_fbsde.io.dates import is_date
from lightning_fbsde.io.numbers import is_missing
from lightning_fbsde.io.quotes.cells import Reader, filled, is_amount, is_value
from lightning_fbsde.io.quotes.table import Cells, QuoteTable, require_width
from lightning_fbsde.io.quotes.words import (
    PERCENT,
    gives_a_unit,
    hinted,
    means,
    phrases,
    says,
    unknown,
)
from lightning_fbsde.settings import SettingError

_DELTA = re.compile(r"\d+ ?(d|delta) ?(c|p|call|put|rr|bf)|atm", re.I)
_TICKER = re.compile(r"(?![AIO]TM|VAR)[A-Z]{2,5}( [A-Z]{2})?( Equity| Index)?\b")
GRID, SECOND_ROW = "a grid", "the second row"
_ROLES = ("strike", "expiry", "volatility")


def grid(
    reader: Reader, lines: list[list[str]], named: dict[str, str], symbol: str | None
) -> QuoteTable:
    """named: by its text, whether the first cell stands over the expiries or the strikes."""
    setting = reader.setting
    titles, header, below = _table(setting, lines)
    labels = [header[0]]
    if not (any(below[0][1:]) or is_value(below[0][0])):
        labels.insert(0, below.pop(0)[0])  # Under the corner, pandas names the first column.
    rows = [line for line in below if _is_row(line)]
    beside = [*titles, *(line for line in below if not _is_row(line))]
    if symbol and symbol.lower() in header[0].lower():
        labels[-1] = re.sub(re.escape(symbol), "", header[0], flags=re.I)
        beside.append([symbol])
    require_width(setting, rows, len(header))
    said = _said_in_corner(reader, labels, named)
    matrix = [header, *((row + [""] * len(header))[: len(header)] for row in rows)]
    reader.learn([[c for c in line[1:] if c] for line in matrix] + [[row[0] for row in rows]])
    if _strikes_run_down(reader, matrix, labels[0], named):
        matrix = [list(line) for line in zip(*matrix, strict=True)]
    header, *rows = matrix
    header = _with_prices(reader, header, rows, said)

    extra = {
        role: i
        for i, cell in enumerate(header)
        for role in ("expiry", "forward")
        if i and not is_value(cell) and means(cell, role)
    }
    # Of two columns of expiries, the one with dates.
    dated = "expiry" in extra and all(is_date(row[extra["expiry"]]) for row in rows)
    places = [i for i in range(1, len(header)) if i not in extra.values()]
    quotes = [(row, i) for row in rows for i in places if row[i] or is_value(header[i])]
    for row, i in quotes:
        if not (is_missing(row[i]) or (is_value(row[0]) and is_value(header[i]))):
            raise SettingError(
                f"{setting}: {row[i]} stands in the row {row[0]!r} and the column {header[i]!r}, "
                "which must be an expiry and a strike"
            )
    quotes = [(row, i) for row, i in quotes if is_value(row[0]) and is_value(header[i])]
    cells = {
        "expiry": [row[extra["expiry"] if dated else 0] for row, _ in quotes],
        "strike": [header[i] for _, i in quotes],
        "volatility": [row[i] for row, i in quotes],
    }
    columns = {role: Cells(cells[role], said[role]) for role in _ROLES}
    if "forward" in extra:
        at = extra["forward"]
        columns["forward"] = Cells([row[at] for row, _ in quotes], header[at])
    return QuoteTable(GRID, columns, beside=beside, titles=len(titles))


def _is_row(line: list[str]) -> bool:
    return is_value(line[0]) or any(map(is_amount, line[1:]))


def _table(
    setting: str, lines: list[list[str]]
) -> tuple[list[list[str]], list[str], list[list[str]]]:
    """The lines above the header, the header, and the lines below it."""
    if delta := next((c for line in lines[:20] for c in line if _DELTA.fullmatch(c)), None):
        raise SettingError(f"{setting}: {delta!r} is no strike; write each as a price, or as 90%")

    def heads(line: list[str], below: list[str]) -> bool:
        values = sum(map(is_value, line[1:]))
        # A title such as "Spot,100" is narrower than the grid.
        title = values == 1 and not is_value(line[0]) and len(filled(below)) > 2
        return 2 * values > sum(map(bool, line[1:])) and not title

    pairs = enumerate(pairwise(lines))
    at = next((i for i, pair in pairs if heads(*pair)), len(lines))
    rows = [line for line in lines[at + 1 :] if any(map(is_amount, line[1:]))]
    if not rows:
        raise SettingError(
            f"{setting} needs columns headed expiry, strike and volatility, or a grid with strikes "
            "along one edge and expiries along the other. For other headers, set "
            "problem.process.quote_columns"
        )
    header = lines[at]
    if is_value(header[0]):  # A header one cell short has left its corner out.
        if Counter(map(len, rows)).most_common(1)[0][0] != len(header) + 1:
            raise SettingError(
                f"{setting} has no header: name its columns expiry, strike and volatility or, if "
                "it is a grid, leave its first cell empty"
            )
        header = ["", *header]
    return lines[:at], header, lines[at + 1 :]


def _said_in_corner(reader: Reader, labels: list[str], named: dict[str, str]) -> dict[str, str]:
    """By role, the words of the first cell that speak of it."""
    said = dict.fromkeys(_ROLES, "")
    for label in labels:
        if role := named.get(label.lower()):
            said[role] = label
            continue
        for part in phrases(label.removeprefix("Unnamed: 0")):
            roles = [role for role in _ROLES if role in hinted(part)]
            if not roles and says(part, "spot") and says(part, PERCENT):
                roles = ["strike"]
            ticker = _TICKER.match(part)
            if ticker and not (hinted(ticker[0]) or gives_a_unit(ticker[0], of_time=True)):
                reader.warnings.append(f"{ticker[0]!r} is taken for the underlying's name")
                part = part.removeprefix(ticker[0])
            odd = unknown(part, *roles) or ["%"] * (says(part, PERCENT) and len(roles) > 1)
            if odd:
                raise SettingError(
                    f"{reader.setting}: {odd[-1]!r} in the first cell, {label!r}, is not "
                    f"understood, and may change what the numbers mean. {_advice(label)}"
                )
            said |= {role: f"{said[role]} {part}".strip() for role in roles}
    return said


def _advice(label: str) -> str:
    if says(label, "delta"):
        return "Quotes by delta are not read"
    if says(label, f"{PERCENT}|moneyness"):
        return "Strikes are prices, or percentages of the spot"
    return (
        "If the grid holds Black's volatilities by strike and expiry, say what its first column "
        f"is, as in problem.process.quote_columns: {{expiry: {label}}}"
    )


def _strikes_run_down(
    reader: Reader, matrix: list[list[str]], corner: str, named: dict[str, str]
) -> bool:
    def looks_like_strikes(cells: list[str]) -> int:
        if not all(map(is_amount, cells := list(filter(is_value, cells)))) or not cells:
            return -3
        if any(cell.endswith("%") for cell in cells):
            return 5
        values = [reader.numbers[cell] for cell in cells]
        return (min(values) / 1.2 <= reader.spot <= 1.2 * max(values)) + (min(values) > 30)

    if role := named.get(corner.lower()):
        return role == "strike"
    down, across = [row[0] for row in matrix[1:]], matrix[0][1:]
    looks = looks_like_strikes(down), looks_like_strikes(across)
    stated = [r for part in phrases(corner) for r in hinted(part) if r in ("strike", "expiry")]
    said = stated[0] == "strike" if stated else None
    # Days can look like strikes. A backslash stands between the names of the rows and the columns.
    if said is not None and (
        looks[0] == looks[1] or ("\\" in corner and max(looks) - min(looks) < 3)
    ):
        return said
    if looks[0] != looks[1] and (said in (None, looks[0] > looks[1]) or min(looks) < 1):
        return looks[0] > looks[1]
    raise SettingError(
        f"{reader.setting}: either edge of the grid may hold the strikes; say what the first "
        "column holds by writing strike or expiry in its first cell, or by naming that cell in "
        "problem.process.quote_columns"
    )


def _with_prices(
    reader: Reader, header: list[str], rows: list[list[str]], said: dict[str, str]
) -> list[str]:
    """The header, or the row under it if that gives its percentages as prices, and is taken out."""
    places = [i for i, cell in enumerate(header) if i and is_amount(cell)]
    if rows[0][0] or not places or not all(is_amount(rows[0][i]) for i in places):
        return header
    ratios = [reader.numbers[rows[0][i]] / (reader.numbers[header[i]] or 1e-9) for i in places]
    if not (all(header[i].endswith("%") for i in places) and max(ratios) < 1.01 * min(ratios)):
        return header
    said["strike"], prices = SECOND_ROW, rows.pop(0)
    return [prices[i] if i in places else cell for i, cell in enumerate(header)]
