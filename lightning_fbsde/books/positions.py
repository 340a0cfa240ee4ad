"""How much of each trade a book holds, and against whom."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from lightning_fbsde.settings import SettingError, number

SPREADS = ("counterparty_spread", "own_spread")
COLUMNS = ("quantity", "netting_set", *SPREADS)
# The name of the whole book among the totals.
ALL = "all"


class Position(NamedTuple):
    """Attributes:
    netting_set: None if it nets with nothing.
    spreads: by column, those that its row states.
    """

    quantity: float = 1.0
    netting_set: str | None = None
    spreads: Mapping[str, float] = {}

    @classmethod
    def read(cls, cells: Mapping[str, str]) -> "Position":
        name = cells.get("netting_set")
        spreads = {key: _number(key, cells[key], 0, 1) for key in SPREADS if key in cells}
        if name is None and any(spreads.values()):
            raise SettingError(f"{max(spreads, key=spreads.__getitem__)} needs a netting_set")
        return cls(_number("quantity", cells.get("quantity", "1")), name, spreads)


def require_distinct(names: Iterable[str]) -> None:
    """Of netting sets. Two that differ in their case alone are most likely one, misspelt."""
    seen = {ALL: ""}
    for name in names:
        if (other := seen.setdefault(name.casefold(), name)) != name:
            clash = f"the netting_set {other!r}" if other else "the whole book's total"
            raise SettingError(f"book: the netting_set {name!r} has the name of {clash}")


def spreads_of(name: str, positions: Iterable[Position]) -> dict[str, float]:
    """A netting set has one of each, which any of its rows may state."""
    found: dict[str, float] = {}
    for key, value in (pair for each in positions for pair in each.spreads.items()):
        if found.setdefault(key, value) != value:
            raise SettingError(
                f"book: the netting_set {name!r} has two values of {key}, {found[key]} and {value}"
            )
    return {key: found.get(key, 0.0) for key in SPREADS}


def _number(name: str, cell: str, *limits: float) -> float:
    try:
        value = float(cell)
    except ValueError:
        raise SettingError(f"{name} must be a number, got {cell!r}") from None
    return number(name, value, *limits)
