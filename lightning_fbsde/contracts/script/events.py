"""A script's settings: its state, and its events with their dates or levels."""

import keyword
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_fbsde.contracts.script.syntax import LARGEST, RESERVED, Source, suggestion
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.settings import SettingError, as_list, number

MOST_EVENTS, MOST_VARIABLES, MOST_IN_ALL = 500, 100, 50_000
_SIDES = {"low": -1, "high": 1}
_PAST = "; put what happened then in problem.payoff.state, or set problem.start"

# One number for all assets, or one for each.
Numbers = float | list[float]


@dataclass(frozen=True, eq=False)
class Event:
    """Statements that run on each date of a schedule, or once at a touch.

    Attributes:
        schedule: its dates. For a touch, the two times between which it is watched for.
        levels: for a touch, by side: -1 for low and +1 for high. An asset with none has infinity.
        lasts: whether it had a date after the trade date, if that is past.
        ran: whether a touch has happened before today.
    """

    name: str
    source: Source
    schedule: Schedule
    levels: dict[int, Numbers]
    lasts: bool = False
    ran: bool = False

    @property
    def lasting(self) -> bool:
        """Whether it happens after the contract's first day."""
        return self.lasts or any(self.schedule.times)

    @property
    def window(self) -> tuple[float, ...]:
        """For a touch, its start and its end in years."""
        return (0.0, *self.schedule.times)[-2:]

    @property
    def times(self) -> tuple[float, ...]:
        return self.window if self.levels else self.schedule.times


def read_state(given: Any) -> dict[str, Numbers]:
    name = "problem.payoff.state"
    if not isinstance(given, Mapping | None):
        raise SettingError(f"{name} must be {{name: value}}, got {given!r:.60}")
    if len(given or ()) > MOST_VARIABLES:
        raise SettingError(
            f"{name} has {len(given or ())} variables; the limit is {MOST_VARIABLES}"
        )
    for key in given or ():
        if not (isinstance(key, str) and key.isidentifier()) or keyword.iskeyword(key):
            hint = ". YAML reads on, off, yes and no as true or false" * isinstance(key, bool)
            raise SettingError(f"{name}: {key!r} cannot be the name of a variable{hint}")
        if key in RESERVED:
            raise SettingError(f"{name}: {key} is a name of the language, so take another")
    return {key: _numbers(f"{name}.{key}", value) for key, value in (given or {}).items()}


def read_events(given: Any, variables: Collection[str]) -> list[Event]:
    name, items = "problem.payoff.events", as_list([] if given is None else given)
    if items is None:
        raise SettingError(f"{name} must be a list, got {given!r:.60}")
    if len(items) > MOST_EVENTS:
        raise SettingError(f"{name} has {len(items):,} events; the limit is {MOST_EVENTS}")
    if sum(len(str(item.get("do"))) for item in items if isinstance(item, Mapping)) > MOST_IN_ALL:
        raise SettingError(f"{name} is longer in all than the limit of {MOST_IN_ALL:,} characters")
    events = [_event(f"{name}[{i}]", item, variables) for i, item in enumerate(items)]
    for event in events:
        event.source.require_use()
    return events


def _event(name: str, given: Any, variables: Collection[str]) -> Event:
    _require_keys(name, given, ("dates", "touch", "between", "do"))
    dates, touch, between = (given.get(key) for key in ("dates", "touch", "between"))
    if (dates is None) == (touch is None):
        raise SettingError(f"{name} needs either dates or touch, and not both")
    source = Source(f"{name}.do", given.get("do"), variables)
    if touch is not None:
        for call in source.choices:
            source.refuse(
                call,
                "a choice cannot be made within a touch. Set a variable there, and offer the "
                "choice on dates, if that variable is set",
            )
        return Event(name, source, _window(f"{name}.between", between), _levels(name, touch))
    if between is not None:
        raise SettingError(f"{name}.between is for a touch: give its dates a start and an end")
    if not (schedule := Schedule(dates, f"{name}.dates", _PAST)):
        raise SettingError(f"{name}.dates is an empty list")
    return Event(name, source, schedule, {})


def _window(name: str, between: Any) -> Schedule:
    """By default it has one time, the maturity, and opens today."""
    if between is None:
        return Schedule(1, name)
    if len(as_list(between) or ()) != 2:
        raise SettingError(f"{name} must be two times, [start, end], got {between!r:.60}")
    return Schedule(between, name, "; start it at 0")


def _levels(event: str, touch: Any) -> dict[int, Numbers]:
    name = f"{event}.touch"
    _require_keys(name, touch, tuple(_SIDES))
    stated = [key for key in _SIDES if touch.get(key) is not None]
    if not stated:
        raise SettingError(f"{name} needs a low or a high")
    return {_SIDES[key]: _level(f"{name}.{key}", touch[key], _SIDES[key]) for key in stated}


def _level(name: str, given: Any, side: int) -> Numbers:
    if (items := as_list(given)) is None:
        return _numbers(name, given)
    if all(item is None for item in items):
        raise SettingError(f"{name} needs a level for at least one asset")
    return [side * np.inf if x is None else number(name, x, -LARGEST, LARGEST) for x in items]


def _numbers(name: str, given: Any) -> Numbers:
    if (items := as_list(given)) is None:
        return number(name, float(given) if isinstance(given, bool) else given, -LARGEST, LARGEST)
    return [number(name, item, -LARGEST, LARGEST) for item in items]


def _require_keys(name: str, given: Any, keys: tuple[str, ...]) -> None:
    if not isinstance(given, Mapping):
        raise SettingError(f"{name} must have the keys {' or '.join(keys)}, got {given!r:.60}")
    for key in given:
        if key not in keys:
            hint = suggestion(str(key), keys) or f". It takes {', '.join(keys)}"
            raise SettingError(f"{name} has no key {key}{hint}")
