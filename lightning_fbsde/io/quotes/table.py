"""The cells of a file of quotes, by role, before they are read."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from lightning_fbsde.settings import SettingError


class Cells(NamedTuple):
    """One cell for each option.

    Attributes:
        label: what the header calls them.
        title: what a line outside the table says of their unit.
    """

    cells: list[str]
    label: str = ""
    title: str = ""

    def of(self, rows: Iterable[int]) -> "Cells":
        return self._replace(cells=[self.cells[i] for i in rows])


@dataclass
class QuoteTable:
    """A file's cells, with a row for each option, whatever its layout.

    Attributes:
        columns: by role.
        others: those that have none.
        doubts: by role, why no column has it, where one might have.
        beside: the lines that are neither header nor quotes.
        titles: how many of those stand above the header.
    """

    layout: str
    columns: dict[str, Cells]
    others: list[Cells] = field(default_factory=list)
    doubts: dict[str, str] = field(default_factory=dict)
    beside: list[list[str]] = field(default_factory=list)
    titles: int = 0

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).cells)

    def keep(self, rows: list[int]) -> None:
        self.columns = {role: cells.of(rows) for role, cells in self.columns.items()}
        self.others = [cells.of(rows) for cells in self.others]

    def require(self, setting: str, role: str, fits: Callable[[str], bool]) -> None:
        """Raise for a cell of that role that does not fit."""
        cells = self.columns[role].cells
        if odd := [cell for cell in dict.fromkeys(cells) if not fits(cell)]:
            row = ", ".join(each.cells[cells.index(odd[0])] for each in self.columns.values())
            raise SettingError(f"{setting}: cannot read {odd[0]!r} as the {role} of {row!r:.80}")


def require_width(setting: str, rows: list[list[str]], width: int) -> None:
    if wide := next((row for row in rows if any(row[width:])), None):
        raise SettingError(
            f"{setting}: the row {','.join(wide)!r:.80} has more cells than the header; put "
            "numbers that hold a comma in quotes"
        )
