"""Options that a file quotes more than once."""

from statistics import fmean, median

from lightning_fbsde.io.quotes.cells import Reader, is_amount
from lightning_fbsde.io.quotes.options import Option
from lightning_fbsde.io.quotes.roles import COLUMNS
from lightning_fbsde.io.quotes.table import QuoteTable
from lightning_fbsde.io.quotes.words import says
from lightning_fbsde.settings import SettingError

# Two quotes are not of one thing if one is this many times the other.
_TOO_FAR_APART = 1.25
Quote = dict[str, float]


def merged(
    reader: Reader, table: QuoteTable, found: dict[Option, dict[int, Quote]]
) -> dict[Option, Quote]:
    """One quote for each option. found: its quotes, by their rows."""
    gaps = []
    for option, quotes in found.items():
        levels = {row: q.get("volatility") or q["bid"] + q["ask"] for row, q in quotes.items()}
        low, high = min(levels, key=levels.__getitem__), max(levels, key=levels.__getitem__)
        if levels[high] > levels[low]:
            gaps.append((levels[high] / levels[low], levels[high] - levels[low], option, low, high))
    if gaps:
        ratio, gap, option, low, high = max(gaps, key=lambda each: each[0])
        where, priced = (
            f"strike {option.strike:g} and expiry {option.expiry}",
            "bid" in found[option][low],
        )
        twice = f"{reader.setting}: the {option.side or 'option'} at {where} has two quotes"
        _refuse_kinds_of_rows(twice, table, low, high)
        # The cheapest options' prices differ most, in proportion.
        if (median(each[0] for each in gaps) if priced else ratio) > _TOO_FAR_APART:
            raise SettingError(f"{twice} that differ, and nothing tells them apart; keep one")
        reader.warnings.append(
            f"{len(gaps):,} options have several quotes, of which the narrowest is taken"
            if priced
            else "quotes of one strike and expiry are averaged. Those furthest apart differ by "
            f"{100 * gap:.3g} points, at {where}"
        )
    return {option: _one(list(quotes.values())) for option, quotes in found.items()}


def _one(quotes: list[Quote]) -> Quote:
    if "bid" in quotes[0]:
        return min(quotes, key=lambda quote: quote["ask"] - quote["bid"])
    return {key: fmean(quote[key] for quote in quotes) for key in quotes[0]}


def _refuse_kinds_of_rows(twice: str, table: QuoteTable, one: int, other: int) -> None:
    """Raise if a column, such as a day or a source, tells two rows apart."""
    for cells, label, _ in table.others:
        pair = {cells[one].lower(), cells[other].lower()}
        names = not is_amount(cells[one]) or says(label, "date|time|timestamp|id|settlement|flag")
        few = len(set(cells)) <= max(2, len(cells) // 4)
        if len(pair) > 1 and names and few and not pair <= {"bid", "mid", "ask", "offer"}:
            raise SettingError(
                f"{twice}, where {label!r} is {cells[one]} and {cells[other]}. Keep one kind of "
                f"row, or set {COLUMNS}: {{symbol: {label}}} and choose in problem.process.symbol"
            )
