"""Reading implied volatilities as desks keep them: a row for each quote, or a grid."""

import re
from collections import Counter, defaultdict

from lightning_fbsde.io.quote_cells import (
    Cells,
    by_cell,
    expiries,
    is_amount,
    is_value,
    says,
    strikes,
    volatilities,
    words_in,
)
from lightning_fbsde.io.tables import MISSING, best_lines, read_text
from lightning_fbsde.settings import SettingError, notice

MOST_QUOTES = 20_000
_WORDS = {
    "expiry": r"expir\w*|exp|matur\w*|tenors?|terms?|dates?|time|years?|months?|days?|dte|ttm|t",
    "strike": r"strikes?|moneyness|k",
    "volatility": r"vols?|volatilit\w*|iv|ivol|sigma",
}
_TELLING = {"expiry": r"expir\w*|matur\w*", "strike": r"strikes?", "volatility": r"mid"}
_DELTA = re.compile(r"\d+ ?(d|delta) ?(c|p|call|put|rr|bf)|atm", re.I)


def read_quotes(setting: str, path: str, spot: float) -> dict[str | float, dict[float, float]]:
    """{expiry: {strike: volatility}}, where an expiry is in years, an ISO date or a tenor."""
    lines = best_lines(read_text(setting, path), lambda line: sum(map(is_value, line)) > 1)
    expiry, strike, volatility = _rows(setting, lines) or _grid(setting, lines, spot)
    kept = [i for i, cell in enumerate(volatility.cells) if cell.lower() not in MISSING]
    if not kept or len(kept) > MOST_QUOTES:
        raise SettingError(
            f"{setting}: {path} has {len(kept):,} quotes; it needs 1 to {MOST_QUOTES:,}"
        )
    expiry, strike, volatility = (
        each._replace(cells=[each.cells[i] for i in kept]) for each in (expiry, strike, volatility)
    )
    for row in zip(expiry.cells, strike.cells, volatility.cells, strict=True):
        for kind, cell, fits in zip(_WORDS, row, (is_value, is_amount, is_amount), strict=True):
            if not fits(cell):
                raise SettingError(
                    f"{setting}: cannot read {cell!r} as the {kind} of the quote {', '.join(row)}"
                )
    timed = [cell for cell in expiry.cells if is_amount(cell)]
    numbers = by_cell(setting, [*strike.cells, *volatility.cells, *timed])
    quotes = zip(
        expiries(setting, expiry, numbers),
        strikes(setting, strike, numbers, spot),
        volatilities(setting, volatility, numbers),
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


def _rows(setting: str, lines: list[list[str]]) -> list[Cells] | None:
    """The expiries, strikes and volatilities, if a header names a column for each."""
    for at, header in enumerate(lines[:20]):
        columns = [_column(setting, kind, header) for kind in _WORDS]
        if None not in columns and len(set(columns)) == 3 and not any(map(is_value, header)):
            rows = [row for row in lines[at + 1 :] if sum(map(is_value, row)) > 1]
            _require_width(setting, rows, len(header))
            padded = [row + [""] * len(header) for row in rows]
            return [Cells([row[i] for row in padded], header[i]) for i in columns if i is not None]
    return None


def _column(setting: str, kind: str, header: list[str]) -> int | None:
    if not all(any(says(cell, words) for cell in header) for words in _WORDS.values()):
        return None
    found = [i for i, cell in enumerate(header) if says(cell, _WORDS[kind])]
    found = [i for i in found if says(header[i], _TELLING[kind])] or found
    if len(found) > 1 and not any(map(is_value, header)):
        names = " and ".join(repr(header[i]) for i in found)
        raise SettingError(f"{setting}: {names} may each hold the {kind}; keep one of them")
    return found[0]


def _grid(setting: str, lines: list[list[str]], spot: float) -> list[Cells]:
    """The same from a first row and a first column that hold the strikes and the expiries."""
    if delta := next((c for line in lines[:20] for c in line if _DELTA.fullmatch(c)), None):
        raise SettingError(f"{setting}: {delta!r} is no strike; write each as a price, or as 90%")

    def heads(line: list[str]) -> bool:
        return 2 * sum(map(is_value, line[1:])) > sum(map(bool, line[1:]))

    at = next((i for i, line in enumerate(lines) if heads(line)), len(lines))
    rows = [line for line in lines[at + 1 :] if any(map(is_amount, line[1:]))]
    if not rows:
        raise SettingError(
            f"{setting} needs columns headed expiry, strike and volatility, or a grid with strikes "
            "along one edge and expiries along the other"
        )
    header = lines[at]
    if is_value(header[0]):  # A header one cell short has left its corner out.
        if Counter(map(len, rows)).most_common(1)[0][0] != len(header) + 1:
            raise SettingError(
                f"{setting} has no header: name its columns expiry, strike and volatility or, if "
                "it is a grid, leave its first cell empty"
            )
        header = ["", *header]
    _require_width(setting, rows, len(header))
    quotes = [(r[0], h, c) for r in rows for h, c in zip(header[1:], r[1:], strict=False)]
    quotes = [quote for quote in quotes if quote[2].lower() not in MISSING]
    if odd := next((q for q in quotes if not (is_value(q[0]) and is_value(q[1]))), None):
        raise SettingError(
            f"{setting}: {odd[2]} stands in the row {odd[0]!r} and the column {odd[1]!r}, which "
            "must be a strike and an expiry"
        )
    down, across, cells = (list(each) for each in zip(*quotes, strict=True))
    numbers = by_cell(setting, list(filter(is_amount, [*down, *across, *cells])))
    if not _strikes_run_down(setting, down, across, header[0], numbers, spot):
        down, across = across, down
    labels = re.split(r"[/\\|]| by | vs\.? ", header[0])
    expiry, strike = (" ".join(s for s in labels if says(s, _WORDS[k])) for k in list(_WORDS)[:2])
    return [Cells(across, expiry), Cells(down, strike), Cells(cells)]


def _strikes_run_down(
    setting: str,
    down: list[str],
    across: list[str],
    corner: str,
    numbers: dict[str, float],
    spot: float,
) -> bool:
    def looks_like_strikes(cells: list[str]) -> int:
        if not all(map(is_amount, cells)):
            return -2
        if any(cell.endswith("%") for cell in cells):
            return 2
        values = [numbers[cell] for cell in cells]
        return (min(values) / 1.2 <= spot <= 1.2 * max(values)) + (min(values) > 30)

    if lead := looks_like_strikes(down) - looks_like_strikes(across):
        return lead > 0
    for word in words_in(corner):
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
