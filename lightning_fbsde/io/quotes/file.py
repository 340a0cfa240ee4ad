"""From a file of quotes to the plain data that a config could hold in its place."""

from collections import Counter, defaultdict
from itertools import islice
from statistics import median
from typing import Any

from lightning_fbsde.io.quotes import chain
from lightning_fbsde.io.quotes.cells import Reader, filled, is_amount, is_value
from lightning_fbsde.io.quotes.grid import GRID, SECOND_ROW, grid
from lightning_fbsde.io.quotes.names import named
from lightning_fbsde.io.quotes.options import OTHER_UNDERLYING, Option, keep_symbol, listed
from lightning_fbsde.io.quotes.repeats import merged
from lightning_fbsde.io.quotes.roles import PRICES, VOLATILITIES, Chosen, checked
from lightning_fbsde.io.quotes.table import QuoteTable
from lightning_fbsde.io.quotes.values import EMPTY, price_roles, values_of
from lightning_fbsde.io.quotes.words import gives_a_unit, said_in_titles, unit_of
from lightning_fbsde.io.tables import Reading, best_lines, read_text
from lightning_fbsde.settings import SettingError

# Strikes, over all expiries. Each may have a call and a put.
MOST_QUOTES = 20_000
_MOST_LINES, _TITLES = 2 * MOST_QUOTES + 100, 40
# A key beside an expiry's strikes.
FORWARD = "forward"


def read_quotes(
    setting: str, path: str, spot: float, symbol: str | None = None, columns: Any = None
) -> tuple[dict[Any, Any], Reading]:
    """{expiry: {strike: quote}}, where an expiry is in years, an ISO date or a tenor.

    symbol, columns: the settings `symbol` and `quote_columns`.
    """
    reader, chosen = Reader(setting, spot), checked(columns)
    table = _table(reader, path, symbol, chosen)
    left_out = keep_symbol(reader, table, symbol)
    left_out[EMPTY] = _drop_empty_rows(setting, path, table)
    priced = bool(price_roles(table, chosen) and {"type", "contract"} & table.columns.keys())
    if not (priced or "contract" in table.columns):  # Otherwise the cells show their own units.
        _take_units_from_titles(setting, table)
        _refuse_units_in_cells(setting, table)
    reader.learn(each.cells for r, each in table.columns.items() if r not in ("symbol", "root"))
    options = listed(reader, table, chosen, priced)
    values = values_of(reader, table, options, chosen)

    found: dict[Option, dict[int, dict[str, float]]] = defaultdict(dict)
    for row, (option, value) in enumerate(zip(options, values, strict=True)):
        if isinstance(option, Option) and isinstance(value, dict):
            found[option][row] = value
        else:
            left_out[option if isinstance(option, str) else str(value)] += 1
    if not found:
        raise SettingError(f"{setting}: no quote of {path} can be used: {counted(left_out)}")
    kept = sum(map(len, found.values()))
    _require_few(setting, path, kept, MOST_QUOTES * len({option.side for option in found}))
    quotes = _by_expiry(merged(reader, table, found))
    _add_forwards(reader, table, options, quotes)
    return quotes, _reading(reader, path, table, kept, +left_out)


def counted(left_out: Counter[str]) -> str:
    """How many options were left out, for each reason."""
    return ", ".join(f"{count:,} {why}" for why, count in left_out.most_common() if count)


def _table(reader: Reader, path: str, symbol: str | None, chosen: Chosen) -> QuoteTable:
    def is_data(line: list[str]) -> bool:
        return sum(bool(is_value(cell) or named(cell)) for cell in line) > 1

    source = best_lines(reader.setting, read_text(reader.setting, path), is_data)
    lines = list(islice(source, _MOST_LINES))
    if (further := next(source, None)) and symbol:  # Most of the lines are then for others.
        wanted, lines = symbol.lstrip("^$.").upper(), [*lines, further, *source]
        lines[_TITLES:] = [line for line in lines[_TITLES:] if wanted in ",".join(line).upper()]
    if further and (not symbol or len(lines) > _MOST_LINES):
        _require_few(reader.setting, path, _MOST_LINES, 0)
    if (at := chain.header_place(lines, chosen)) is not None:
        return chain.chain(reader.setting, lines, at, chosen)
    _require_few(reader.setting, path, sum(map(len, lines)), 4 * MOST_QUOTES)
    corner = {
        str(text).lower(): role for role, text in chosen.items() if role in ("expiry", "strike")
    }
    return grid(reader, lines, corner, symbol)


def _drop_empty_rows(setting: str, path: str, table: QuoteTable) -> int:
    """Returns how many they were."""
    quoted = [table.columns[r].cells for r in (*VOLATILITIES, *PRICES) if r in table.columns]
    size = len(table)
    table.keep([i for i in range(size) if not quoted or filled(cells[i] for cells in quoted)])
    if not len(table):
        raise SettingError(f"{setting}: {path} holds no quote")
    _require_few(setting, path, len(table), 2 * MOST_QUOTES)
    return size - len(table)


def _take_units_from_titles(setting: str, table: QuoteTable) -> None:
    for role, title in said_in_titles(setting, table.beside, table.layout == GRID).items():
        if role in table.columns and table.columns[role].label != SECOND_ROW:
            table.columns[role] = table.columns[role]._replace(title=title)


def _refuse_units_in_cells(setting: str, table: QuoteTable) -> None:
    """A column such as `unit` or `strike type` can change what another's numbers mean."""
    expiry = table.columns.get("expiry")
    timed = expiry and not unit_of(setting, expiry.label) and any(map(is_amount, expiry.cells))
    for cells, label, _ in table.others:
        texts = {cell for cell in set(cells) if not is_value(cell)}
        if odd := [cell for cell in texts if gives_a_unit(cell, of_time=bool(timed))]:
            raise SettingError(
                f"{setting}: {min(odd)!r} under {label!r} may change what the numbers mean. Write "
                "units beside them, as in 3M and 90%, and take that column out"
            )


def _require_few(setting: str, path: str, count: int, most: int) -> None:
    if count > most:
        raise SettingError(
            f"{setting}: {path} has more quotes than the limit of {MOST_QUOTES:,} strikes over all "
            "expiries. If it holds several underlyings, choose one in problem.process.symbol"
        )


def _by_expiry(values: dict[Option, dict[str, float]]) -> dict[Any, Any]:
    """A volatility needs its side only where the file has both."""
    sided = len({option.side for option in values}) > 1
    quotes: dict[Any, Any] = {}
    for (expiry, strike, side), value in values.items():
        row = quotes.setdefault(expiry, {})
        quote = value if len(value) > 1 else value["volatility"]
        if sided or "bid" in value:
            row.setdefault(strike, {})[side] = quote
        else:
            row[strike] = quote
    return quotes


def _add_forwards(
    reader: Reader, table: QuoteTable, options: list[Option | str], quotes: dict[Any, Any]
) -> None:
    """Put in the forwards that the file states, and check any spot that it does."""
    spot, names = table.columns.get("spot"), table.columns.get("contract")
    # What crypto exchanges call the underlying's price is that of the future of each expiry.
    futures = spot is not None and names is not None and names.cells[0].count("-") > 2
    if column := table.columns.get("forward", spot if futures else None):
        each = defaultdict(list)
        for option, value in zip(options, reader.amounts(column), strict=True):
            if isinstance(option, Option) and option.expiry in quotes and value > 0:
                each[option.expiry].append(value)
        if all(0.1 < median(values) / reader.spot < 10 for values in each.values()):
            table.columns["forward"], reader.units["forward"] = column, "prices"
            for expiry, values in each.items():
                quotes[expiry][FORWARD] = median(values)
    if spot and not futures:
        stated = median([value for value in reader.amounts(spot) if value > 0] or [reader.spot])
        reader.warnings += [
            f"{spot.label!r} is {stated:g}, and problem.process.spot is {reader.spot:g}"
        ] * (abs(stated / reader.spot - 1) > 0.01)


def _reading(
    reader: Reader, path: str, table: QuoteTable, kept: int, left_out: Counter[str]
) -> Reading:
    parts = []
    for role, cells in table.columns.items():
        unit = f" ({reader.units[role]})" if role in reader.units else ""
        if unit or (cells.label and role in ("symbol", "root", "contract", "type")):
            parts.append(role + f" from {cells.label!r}" * bool(cells.label) + unit)
    tally = f"{kept:,} kept" + f"; left out are {counted(left_out)}" * bool(left_out)
    said = reader.warnings + [tally] * bool(left_out.keys() - {EMPTY, OTHER_UNDERLYING})
    below = (line for line in table.beside[table.titles :] if len(filled(line)) > 2)
    unread = [",".join(line) for line in below if any(map(is_value, line))]
    said += [f"the line {line!r:.80} is not read" for line in unread[:1]]
    return Reading((f"{path}: {table.layout}", ", ".join(parts), tally), tuple(said))
