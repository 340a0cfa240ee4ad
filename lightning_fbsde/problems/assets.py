"""The names of a market's assets, and which of them a contract reads."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from lightning_fbsde.settings import SettingError, as_list, did_you_mean


class Assets(NamedTuple):
    """Attributes:
    of_market: `problem.names`; none if that is null.
    read: the places in the market of those that the contract reads, in its order.
    """

    of_market: tuple[str, ...]
    read: tuple[int, ...]

    @classmethod
    def stated(cls, names: Any, assets: Any, count: int) -> "Assets":
        """From `problem.names` and `problem.assets`, for a market of so many."""
        known = () if names is None else _listed("problem.names", names)
        if names is not None and len(known) != count:
            raise SettingError(
                f"problem.names must list a name for each of the {count} asset(s), got "
                f"{names!r:.80}"
            )
        if assets is None:
            return cls(known, tuple(range(count)))
        read = _listed("problem.assets", [assets] if isinstance(assets, str) else assets)
        for name in (name for name in read if name not in known):
            there = f"which has {', '.join(known)}" if known else "which is not set"
            hint = did_you_mean(name, known)
            raise SettingError(f"problem.assets: {name} is not in problem.names, {there}{hint}")
        return cls(known, tuple(map(known.index, read)))

    @property
    def names(self) -> tuple[str, ...]:
        """Of those that are read."""
        return tuple(self.of_market[i] for i in self.read) if self.of_market else ()

    def picked(self, setting: str, prices: Any) -> Any:
        """Those that are read, from prices by name or from one for each asset of the market."""
        if isinstance(prices, Mapping) and self.of_market:
            return [prices.get(name, math.nan) for name in self.names]
        if len(self.of_market) < 2:
            return prices
        if len(items := as_list(prices) or []) != len(self.of_market):
            raise SettingError(f"{setting} needs a price for each of problem.names, or by name")
        return [items[i] for i in self.read]


def _listed(setting: str, names: Any) -> tuple[str, ...]:
    items = as_list(names) or []
    if not (items and all(isinstance(each, str) and each for each in items)):
        raise SettingError(f"{setting} must list a name for each asset, got {names!r:.80}")
    if len(set(items)) < len(items):
        raise SettingError(f"{setting} has {max(items, key=items.count)} more than once")
    return tuple(items)
