"""One asset's option quotes, by expiry and strike, as they were given."""

import copy
import datetime as dt
import math
import re
from collections.abc import Iterator, Mapping
from os import PathLike
from typing import Any

import numpy as np

from lightning_fbsde.dates.calendar import Calendar, parse_time, plain_time
from lightning_fbsde.dates.schedule import Dated
from lightning_fbsde.io.quotes import FORWARD, HIGHEST, MOST_QUOTES, read_quotes
from lightning_fbsde.markets.smile.forward import Forward
from lightning_fbsde.markets.smile.listing import Listing
from lightning_fbsde.settings import SettingError, as_list, notice, number, positive

MOST_EXPIRIES, _LONGEST = 80, 100
# Keys beside the expiries, for what a saved run must remember of a file.
_SYMBOL, _WARNINGS = "symbol", "warnings"
_SIGNS = {"call": 1, "put": -1}


class Quotes(Dated):
    """From a file, or {expiry: {strike: quote}}. Its expiries are no grid dates.

    Args:
        name: the setting, for errors.
        spot: what a file's strikes may be percentages of.
        symbol, columns: how to read a file.

    Attributes:
        reading: how its file was read.
    """

    def __init__(
        self, given: Any, name: str, spot: float, symbol: str | None = None, columns: Any = None
    ) -> None:
        self.name, self._spot, self._calendar = name, spot, Calendar()
        self.reading: tuple[str, ...] = ()
        if isinstance(given, str | PathLike):
            given, (self.reading, warnings) = read_quotes(name, str(given), spot, symbol, columns)
            given |= {_WARNINGS: warnings, _SYMBOL: symbol}
        rows: dict[Any, Any] = dict(given) if isinstance(given, Mapping) else {None: None}
        # The command's parser reads any text as YAML, which gives ": " and " #" a meaning.
        said = as_list(rows.pop(_WARNINGS, [])) or []
        self._warnings = [re.sub(r":?\s+#|:\s+", " ", str(text)) for text in said]
        self._symbol = str(rows.pop(_SYMBOL, None) or "")
        if symbol and self._symbol and self._symbol.upper() != symbol.upper():
            raise SettingError(
                f"problem.process.symbol is {symbol}, but {name} holds what was read for "
                f"{self._symbol}: name the file there again"
            )
        if not all(isinstance(row, Mapping) for row in rows.values()):
            raise SettingError(
                f"{name} must be a CSV file or {{expiry: {{strike: volatility}}}}, got "
                f"{given!r:.60}"
            )
        self._rows: dict[str | float, dict[Any, Any]] = {}
        for expiry, row in rows.items():
            quotes = dict(self._read(*quote) for quote in row.items() if quote[1] is not None)
            if quotes.keys() - {FORWARD}:
                self._rows.setdefault(plain_time(parse_time(name, expiry)), {}).update(quotes)
        size = sum(len(row) - (FORWARD in row) for row in self._rows.values())
        if not size:
            raise SettingError(f"{name} holds no quote")
        if size > MOST_QUOTES or len(self._rows) > MOST_EXPIRIES:
            raise SettingError(
                f"{name} has {size:,} quotes at {len(self._rows):,} expiries; the limits are "
                f"{MOST_QUOTES:,} and {MOST_EXPIRIES}"
            )

    def _read(self, strike: Any, quote: Any) -> tuple[Any, Any]:
        name = self.name
        if strike == FORWARD:
            return strike, positive(f"{name}: a forward", quote)
        try:
            strike = positive(
                f"{name}: a strike", float(strike) if isinstance(strike, str) else strike
            )
            if isinstance(quote, Mapping) and quote and quote.keys() <= _SIGNS.keys():
                return strike, {side: self._one(each, True) for side, each in quote.items()}
            return strike, self._one(quote, False)
        except SettingError:
            raise
        except ValueError as error:
            raise SettingError(
                f"{name}: cannot read {strike}: {quote} as a price and a volatility"
            ) from error

    def _one(self, quote: Any, sided: bool) -> Any:
        name = self.name
        if not isinstance(quote, Mapping):
            return self._volatility(quote)
        if quote.keys() == {"volatility", "spread"}:
            spread = number(f"{name}: a spread", quote["spread"], 0)
            return {"volatility": self._volatility(quote["volatility"]), "spread": spread}
        if sided and quote.keys() == {"bid", "ask"}:
            bid = positive(f"{name}: a bid", quote["bid"])
            return {"bid": bid, "ask": number(f"{name}: an ask", quote["ask"], bid)}
        raise SettingError(
            f"{name}: a quote is a volatility or {{volatility, spread}} or, under call or put, "
            f"{{bid, ask}}; got {quote!r:.60}"
        )

    def _volatility(self, value: Any) -> float:
        if isinstance(value, str) and value.strip().endswith("%"):
            value = float(value.strip()[:-1]) / 100
        if number(f"{self.name}: a volatility", value, 1e-4) > HIGHEST:
            raise SettingError(
                f"{self.name}: a volatility of {value:g} means {value:.0%}. For {value:g}%, write "
                f"{value / 100:g}"
            )
        return float(value)

    def on(self, calendar: Calendar) -> "Quotes":
        twin = copy.copy(self)
        twin._calendar = calendar
        if all(twin._years(label) <= 0 for label in self._rows):
            raise SettingError(f"{self.name}: no expiry lies after today")
        for text in twin.warnings:
            notice(text)
        return twin

    @property
    def warnings(self) -> list[str]:
        said = list(self._warnings)
        if over := [str(label) for label in self._rows if self._years(label) <= 0]:
            said.append(f"those that have expired are left out: {', '.join(over)}")
        return [f"{self.name}: {text}" for text in said]

    @property
    def horizon(self) -> float:
        """The later of its last expiry and the contract's maturity."""
        return max(self._calendar.maturity, *map(self._years, self._rows))

    def _years(self, label: str | float) -> float:
        placed = self._calendar.placed(self.name, parse_time(self.name, label))
        time = self._calendar.until(placed) if isinstance(placed, dt.date) else placed
        if time > _LONGEST:
            raise SettingError(
                f"{self.name}: the expiry {label} is {time:g} years away. For days, write {time:g}D"
            )
        return time

    def listing(self) -> Listing:
        """The options that have not expired."""
        options = sorted(self._options(), key=lambda option: option[1:4])
        numbers = np.array([option[1:] for option in options]).T
        return Listing(np.array([option[0] for option in options], object), *numbers)

    def _options(self) -> Iterator[tuple[Any, ...]]:
        for label, row in self._rows.items():
            years = self._years(label)
            for strike, quote in row.items() if years > 0 else ():
                sided = isinstance(quote, dict) and "volatility" not in quote
                for side, one in quote.items() if sided else [("", quote)] * (strike != FORWARD):
                    one = one if isinstance(one, dict) else {"volatility": one}
                    numbers = (one.get(key, math.nan) for key in Listing._fields[4:])
                    yield label, years, strike, _SIGNS.get(side, 0), *numbers

    def forwards(self) -> dict[float, float]:
        """By expiry in years, those that the quotes state."""
        stated = {self._years(t): row[FORWARD] for t, row in self._rows.items() if FORWARD in row}
        return {years: forward for years, forward in stated.items() if years > 0}

    def listed(self) -> tuple[list[str], np.ndarray]:
        """Each quote's expiry as it was given, and (3, n) its years, strike and volatility, if the
        forward were the spot. A market's `calibrations` have them on its own forwards."""
        from lightning_fbsde.markets.smile.implied import implied  # SciPy is slow to import.

        own = implied(self.name, self.listing(), Forward(self._spot))[0]
        return own.labels, np.stack([own.expiry, own.strike, own.volatility])

    @property
    def times(self) -> tuple[float, ...]:
        return ()

    def plain(self) -> dict[Any, Any]:
        rows = {label: dict(row) for label, row in self._rows.items()}
        notes = {_SYMBOL: self._symbol, _WARNINGS: list(self._warnings)}
        return {**rows, **{key: note for key, note in notes.items() if note}}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Quotes":
        return self
