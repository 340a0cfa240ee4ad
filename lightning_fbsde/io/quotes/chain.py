"""A table with a row for each option, or for each strike with its call and put side by side."""

from dataclasses import dataclass, replace

from lightning_fbsde.io.quotes import words
from lightning_fbsde.io.quotes.cells import filled, is_value
from lightning_fbsde.io.quotes.names import named
from lightning_fbsde.io.quotes.roles import COLUMNS, ROLES, SIDED, SIDES, Chosen, rank
from lightning_fbsde.io.quotes.table import Cells, QuoteTable, require_width
from lightning_fbsde.io.quotes.words import hinted, side_of, unknown
from lightning_fbsde.settings import SettingError

_MOST_TITLE_LINES = 30


def header_place(lines: list[list[str]], chosen: Chosen) -> int | None:
    """Which line names the columns, if any does."""
    wanted = {str(column).lower() for column in chosen.values()}

    def score(at: int) -> int:
        line, below = lines[at], max(lines[at + 1 : at + 4], key=lambda row: len(filled(row)))
        if any(map(is_value, line)) or len(filled(line)) < min(3, len(filled(below))):
            return 0
        roles = {roles[0] for cell in line if (roles := hinted(cell))}
        known = len(roles) + sum(cell.lower() in wanted for cell in line) + any(map(named, below))
        return known + sum(isinstance(column, int) for column in chosen.values())

    at = max(range(min(len(lines) - 1, _MOST_TITLE_LINES)), key=score, default=None)
    return at if at is not None and score(at) > 1 else None


def chain(setting: str, lines: list[list[str]], at: int, chosen: Chosen) -> QuoteTable:
    """at: the header's place."""
    names, below = lines[at], [line for line in lines[at + 1 :] if line != lines[at]]
    labels = names
    if below and not any(map(is_value, below[0])) and len(below[0]) == len(names):  # Their units.
        labels = [f"{name} {unit}".strip() for name, unit in zip(names, below.pop(0), strict=True)]
    rows: list[list[str]] = []
    beside = lines[:at]
    for line in below:
        values = (cell for cell in line if is_value(cell))
        is_row = (next(values, None) and next(values, None)) or any(map(named, line))
        (rows if is_row else beside).append(line)
    if not rows:
        raise SettingError(f"{setting} has a header, and no quote under it")
    require_width(setting, rows, len(names))
    padded = zip(*((row + [""] * len(names))[: len(names)] for row in rows), strict=True)
    table = [Cells(list(cells), label) for cells, label in zip(padded, labels, strict=True)]
    header = _Header(setting, names, table, lines[at - 1] if at else [], chosen)
    return replace(header.options(), beside=beside, titles=at)


@dataclass
class _Header:
    """Gives the columns their roles. above: the line before the header."""

    setting: str
    names: list[str]
    table: list[Cells]
    above: list[str]
    chosen: Chosen

    def options(self) -> QuoteTable:
        doubts: dict[str, str] = {}
        found: dict[str, dict[str | None, int]] = {}
        for role in ROLES:
            try:
                if places := self._places(role):
                    found[role] = places
            except _Doubt as doubt:
                doubts[role] = str(doubt)
        if not found:
            raise SettingError(f"{self.setting}: no column is understood; set {COLUMNS}")
        sides = [s for s in ("call", "put") if any(s in places for places in found.values())]
        columns = {role: self._stacked(places, sides) for role, places in found.items()}
        if sides and "type" not in columns:
            columns["type"] = Cells([side for side in sides for _ in self.table[0].cells])
        taken = {i for places in found.values() for i in places.values()}
        others = [self._stacked({None: i}, sides) for i in range(len(self.table)) if i not in taken]
        layout = "calls and puts side by side" if len(sides) > 1 else "a row for each quote"
        return QuoteTable(layout, columns, others, doubts)

    def _stacked(self, places: dict[str | None, int], sides: list[str]) -> Cells:
        """The calls' cells, and then the puts'."""
        empty, cells = [""] * len(self.table[0].cells), []
        for side in sides or [""]:
            place = places.get(side, places.get(None))
            cells += empty if place is None else self.table[place].cells
        return Cells(
            cells, " and ".join(dict.fromkeys(self.table[i].label for i in places.values()))
        )

    def _places(self, role: str) -> dict[str | None, int]:
        """By side, or under None for both, the column that has this role."""
        keys = {side: f"{side}_{role}" for side in ("call", "put")}
        if given := {side: key for side, key in keys.items() if key in self.chosen}:
            each = {side: self._named(key) for side, key in given.items()}
            if twice := [given[side] for side, places in each.items() if places[1:]]:
                raise SettingError(f"{COLUMNS}.{twice[0]} names two columns; give its number")
            return {side: places[0] for side, places in each.items() if places}
        places = self._named(role) if role in self.chosen else self._candidates(role)
        if role not in SIDED:
            return {None: self._only(role, places)} if places else {}
        labelled = {side_of(self.table[i].label) for i in places} if role != "type" else {None}
        if None not in labelled:
            return {
                side: self._only(role, [i for i in places if side_of(self.table[i].label) == side])
                for side in sorted(filter(None, labelled))
            }
        if len(places) == 2 and len({words.words_in(self.names[i]) for i in places}) == 1:
            return dict(zip(self._order_of_sides(role), places, strict=True))
        return {None: self._only(role, places)} if places else {}

    def _only(self, role: str, places: list[int]) -> int:
        if any(self.table[i].cells != self.table[places[0]].cells for i in places):
            names = " and ".join(repr(self.names[i]) for i in places)
            raise _Doubt(f"{names} may each hold the {role}; name one in {COLUMNS}")
        return places[0]

    def _order_of_sides(self, role: str) -> list[str]:
        """Which of two like columns is the calls', from where the file says call and put."""
        columns = [{SIDES.get(c.lower()) for c in filled(each.cells[:9])} for each in self.table]
        contracts = [{n.side for n in map(named, each.cells[:9]) if n} for each in self.table]
        for marks in (
            map(side_of, self.names),
            map(side_of, self.above),
            (min(each, key=str) for each in columns if len(each) == 1),
            (min(each) for each in contracts if len(each) == 1),
        ):
            if len(order := list(dict.fromkeys(filter(None, marks)))) == 2:
                return order
        raise _Doubt(
            f"two columns hold the {role}, and nothing says which is the calls'; give their "
            f"numbers in {COLUMNS}, as call_{role} and put_{role}"
        )

    def _named(self, key: str) -> list[int]:
        if (column := self.chosen[key]) is None:
            return []
        wanted, names = str(column).strip().lower(), self.names
        places = [i for i, name in enumerate(names) if name.lower() == wanted]
        if not places and isinstance(column, int) and 0 < column <= len(names):
            return [column - 1]
        if not places:
            raise SettingError(f"{COLUMNS}.{key}: {column!r} is none of the columns {names}")
        return places

    def _candidates(self, role: str) -> list[int]:
        """The columns that suit the role best."""
        taken = {i for key in self.chosen for i in self._named(key)}
        free = {i: cells for i, cells in enumerate(self.table) if i not in taken}
        ranks = {i: found for i, cells in free.items() if (found := rank(role, cells, self.table))}
        for cells in () if ranks or role not in ROLES[:3] else free.values():
            if role in hinted(cells.label) and (odd := unknown(cells.label, role)):
                raise _Doubt(
                    f"{cells.label!r} may hold the {role}, but {odd[0]!r} is not understood, and "
                    f"may change its meaning. If it does not, name that column in {COLUMNS}"
                )
        return [i for i, found in ranks.items() if found == max(ranks.values())]


class _Doubt(Exception):
    """Why no column has a role. It is an error only if the file cannot be read without."""
