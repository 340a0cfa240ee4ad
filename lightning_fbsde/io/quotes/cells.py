"""What the cells of a file of quotes mean. What could mean two things is refused."""

import datetime as dt
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from statistics import median

from lightning_fbsde.io.dates import is_date, read_column, tenor_parts
from lightning_fbsde.io.numbers import (
    CURRENCIES,
    currencies,
    is_missing,
    is_number,
    read_numbers,
    require_one_currency,
)
from lightning_fbsde.io.quotes.table import Cells
from lightning_fbsde.io.quotes.words import PERCENT, means, says, unit_of
from lightning_fbsde.settings import SettingError

_COMMA = "write them with a decimal point and no separator of thousands"
# Seconds or milliseconds since 1970.
_UNIX_TIME = re.compile(r"([12]\d{9})(\d{3})?(\.0)?")
# What stands for no volatility. Yahoo's search for one stops at these when a price has none.
_NO_VOLATILITY = re.compile(r"-1(\.0*)?|-99+(\.[09]*)?|999+(\.[09]*)?")
_GAVE_UP = [1e-5 + (1 - 1e-5) / 2**k for k in range(1, 8)]
HIGHEST = 10
# The strikes must come within this factor of the spot.
_REACH = 5


@dataclass
class Reader:
    """Reads the columns of one file, whose numbers share a decimal mark.

    Attributes:
        units: by role, how its cells were taken.
    """

    setting: str
    spot: float
    numbers: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def learn(self, columns: Iterable[list[str]]) -> None:
        """Read the numbers among these cells."""
        unique = dict.fromkeys(cell for each in columns for cell in each)
        if cells := list(filter(is_amount, unique)):
            values = read_numbers(self.setting, [list(map(_digits, cells))], None, "number", _COMMA)
            self.numbers |= dict(zip(cells, values[0].tolist(), strict=True))

    def amounts(self, given: Cells) -> list[float]:
        """NaN for a hole."""
        require_one_currency(self.setting, list(set(given.cells)))
        return [self.numbers.get(cell, math.nan) for cell in given.cells]

    def expiries(self, given: Cells) -> list[str | float]:
        """In years, or as an ISO date or a tenor."""
        setting, cells = self.setting, list(dict.fromkeys(given.cells))
        read: dict[str, str | float] = {c: c for c in cells if tenor_parts(c)}
        kinds = ["tenors"] * bool(read)
        for cell in cells:
            if unix := _UNIX_TIME.fullmatch(cell):
                read[cell] = dt.datetime.fromtimestamp(int(unix[1]), dt.UTC).date().isoformat()
                kinds.append("Unix times")
        plain = {c: self.numbers[c] for c in cells if is_amount(c) and c not in read}
        if odd := [cell for cell in plain if cell.endswith("%") or currencies([cell])]:
            raise SettingError(f"{setting}: cannot read {odd[0]!r} as an expiry")
        if plain and not all(re.fullmatch(r"[3-7]\d{4}", cell) for cell in plain):
            unit = self._unit(given, list(plain.values()))
            letter = "" if unit == "years" else unit[0].upper()
            read |= {c: f"{value:g}{letter}" if letter else value for c, value in plain.items()}
            kinds.append(f"in {unit}")
        if dates := [cell for cell in cells if cell not in read]:
            days = read_column(setting, dates, None, None)
            read |= {cell: day.isoformat() for cell, day in zip(dates, days, strict=True)}
            kinds.append("dates")
        self.units["expiry"] = " and ".join(dict.fromkeys(kinds))
        return [read[cell] for cell in given.cells]

    def _unit(self, given: Cells, values: list[float]) -> str:
        if unit := unit_of(self.setting, given.label):
            return unit
        if means(given.title, "expiry") and (unit := unit_of(self.setting, given.title)):
            return unit
        longest = max(values)
        if given.title or (longest > 10 and all(value.is_integer() for value in values)):
            raise SettingError(
                f"{self.setting}: the expiry {longest:g} may be in days, months or years; write "
                f"{longest:g}D, {longest:g}M or {longest:g}Y, or name the unit in the header"
            )
        return "years"

    def strikes(self, given: Cells, priced: bool, thousandths: bool) -> list[float]:
        """priced: whether they are known to be prices. thousandths: whether they may be so."""
        setting, spot, values = self.setting, self.spot, self.amounts(given)
        if thousandths and min(values) > _REACH * spot:
            self.units["strike"] = "in thousandths"
            return self._near_the_spot([value / 1000 for value in values])
        marked, label = {c.endswith("%") for c in given.cells}, f"{given.label} {given.title}"
        if len(marked) > 1:
            raise SettingError(f"{setting}: some strikes are percentages and some are not")
        deltas = (max(values) < top and {top / 4, top / 2} <= set(values) for top in (1, 100))
        if any(deltas) and min(values) < 0.3 * max(values) and not means(given.label, "strike"):
            raise SettingError(
                f"{setting}: the strikes from {min(values):g} to {max(values):g} may be deltas, "
                "which are not read. If they are strikes, write strike in the first cell"
            )
        if True in marked or says(label, f"{PERCENT}|moneyness|relative"):
            if min(values) <= 0:
                raise SettingError(
                    f"{setting}: a moneyness must be the strike over the spot, as 90%"
                )
            unit = 100 if True in marked or median(values) > 5 else 1
            self.units["strike"] = f"{'percentages' if unit > 1 else 'fractions'} of the spot"
            values = [float(f"{value * spot / unit:.12g}") for value in values]
        else:
            self.units["strike"] = "prices"
            if not (priced or currencies(given.cells) or says(label, CURRENCIES.lower())):
                self._doubt_prices(given.cells, values)
        return self._near_the_spot(values)

    def _near_the_spot(self, values: list[float]) -> list[float]:
        if not min(values) / _REACH <= self.spot <= _REACH * max(values):
            raise SettingError(
                f"{self.setting}: the strikes run from {min(values):g} to {max(values):g}, nowhere "
                f"near problem.process.spot, {self.spot:g}. Both must be in one unit"
            )
        return values

    def _doubt_prices(self, cells: list[str], values: list[float]) -> None:
        setting, spot = self.setting, self.spot
        for cell, value in zip(cells, values, strict=True):
            if re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell) and 100 * value < spot:
                raise SettingError(
                    f"{setting}: the point in the strike {cell} may mark thousands; {_COMMA}"
                )
        low, middle, high = min(values), median(values), max(values)
        for par, kind in ((100, "percentages"), (1, "fractions")):
            doubt = (
                f"the strikes run from {low:g} to {high:g} and the spot is {spot:g}, so they may "
                f"be {kind} of it. If so, head them moneyness; if they are prices, write one with "
                f"its currency, as ${middle:g}"
            )
            if low <= par <= high and not low <= spot <= high:
                raise SettingError(f"{setting}: {doubt}")
            if abs(middle / par - 1) < 0.03 and abs(spot / par - 1) > 0.1:
                self.warnings.append(doubt)

    def volatilities(self, given: Cells, like: Cells) -> list[float]:
        """NaN for a hole, and 0 for a placeholder. like: those that show the unit."""
        if odd := currencies(given.cells):
            raise SettingError(f"{self.setting}: a volatility cannot be in {odd.pop()}")
        unit = self._volatility_unit(like)

        def read(cell: str) -> float:
            value = self.numbers.get(cell, 0) / (100 if cell.endswith("%") else unit)
            if _NO_VOLATILITY.fullmatch(cell) or any(abs(value - v) < 1e-6 for v in _GAVE_UP):
                return 0.0
            if value < 0:
                raise SettingError(f"{self.setting}: a volatility must be positive, got {cell}")
            # Exports put a zero where there is no quote.
            return math.nan if not value else float(f"{value:.12g}") * (1e-3 < value <= HIGHEST)

        by_cell = {cell: read(cell) for cell in set(given.cells)}
        return [by_cell[cell] for cell in given.cells]

    def _volatility_unit(self, given: Cells) -> int:
        real = (c for c in given.cells if not (c.endswith("%") or _NO_VOLATILITY.fullmatch(c)))
        usual = median([v for cell in real if (v := self.numbers.get(cell, 0)) > 1e-3] or [0])
        stated = says(f"{given.label} {given.title}", f"{PERCENT}|points|pts")
        # Between these, a number could be either.
        most, least = (
            (0.5, 1) if stated else (2, math.inf if says(given.label, "dec|decimal") else 4)
        )
        if most < usual <= least:
            raise SettingError(
                f"{self.setting}: a volatility of {usual:g} may mean {usual:g}% or {usual:.0%}; "
                "write them with a percent sign"
            )
        if stated and 0 < usual <= most:
            warning = (
                f"the header says percent, but a volatility of {usual:g} is read as {usual:.0%}"
            )
            self.warnings += [warning] * (warning not in self.warnings)
        self.units["volatility"] = "fractions" if 0 < usual <= most else "in percent"
        return 100 if usual > least else 1


def _digits(cell: str) -> str:
    return re.sub(r"^(-?)(?=[.,]\d)", r"\g<1>0", cell.removesuffix("%").rstrip())


@lru_cache(maxsize=65536)
def is_amount(cell: str) -> bool:
    return is_number(_digits(cell)) and not is_date(cell)


@lru_cache(maxsize=65536)
def is_value(cell: str) -> bool:
    return is_amount(cell) or is_date(cell) or tenor_parts(cell) is not None


def is_unix_time(cell: str) -> bool:
    return bool(_UNIX_TIME.fullmatch(cell))


def filled(cells: Iterable[str]) -> list[str]:
    return [cell for cell in cells if not is_missing(cell)]
