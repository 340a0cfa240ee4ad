"""A trade from an earlier date, restated as it stands today."""

import datetime as dt
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np

from lightning_fbsde.contracts.exercise import Exercise, exercise_right
from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.payoffs.base import Payoff
from lightning_fbsde.contracts.payoffs.script import Script
from lightning_fbsde.contracts.script.replay import owing
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.history import as_history
from lightning_fbsde.dates.schedule import resolved
from lightning_fbsde.io.prices import PriceHistory
from lightning_fbsde.problems.assets import Assets
from lightning_fbsde.settings import SettingError, did_you_mean, notice

_NAME = "problem.fixings"
_FILE_KEYS = ("file", "columns", "date_column", "day_first", "decimal")
# A row for today that is this far from the spot shows that one of them is stale.
_STALE = 0.005


def read_fixings(
    given: Any, assets: Assets, spot: Sequence[float], start: dt.date, today: dt.date
) -> dict[dt.date, list[float]]:
    """The prices that the contract reads, from the trade date until yesterday."""
    if given is None or (isinstance(given, Mapping) and not given):
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):  # A row that is needed is asked for by date.
            history = _history(given, assets, len(spot))
    except SettingError as error:  # The reader speaks of the command's own `history`.
        text = re.sub(r"\bhistory_", f"{_NAME}.", str(error))
        raise SettingError(re.sub(r"^(history|prices)\b", _NAME, text)) from error
    rows = dict(zip(history.dates, history.prices.tolist(), strict=True))
    if today in rows and not np.allclose(rows[today], spot, _STALE):
        notice(
            f"{_NAME} has {rows[today]} for today, but today's prices are those of "
            f"problem.process, {list(spot)}"
        )
    return {day: prices for day, prices in rows.items() if start <= day < today}


def _history(given: Any, assets: Assets, size: int) -> PriceHistory:
    """With a column for each price that the contract reads. Names, if there are any, pick them."""
    reading: dict[str, Any] = {}
    if isinstance(given, Mapping) and "file" in given:
        for key in given.keys() - set(_FILE_KEYS):
            raise SettingError(f"{_NAME} has no {key}{did_you_mean(str(key), _FILE_KEYS)}")
        reading = dict(given)
        given = reading.pop("file")
    names, whole = list(assets.names), len(assets.of_market) or size
    if isinstance(given, Mapping):
        rows = {day: assets.picked(f"{_NAME}: {day}", row) for day, row in given.items()}
        return as_history(rows, size)
    if names and not reading.get("columns"):
        # One asset's file need not be headed with its name.
        with suppress(*[SettingError] * (whole == 1)):
            if not isinstance(given, str | PathLike) and not {*names} <= {*given}:
                raise SettingError(f"{_NAME} needs the columns {', '.join(names)}")
            by_name: dict[str, Any] = {**reading, "columns": names}
            return as_history(given, size, **by_name)
    history = as_history(given, whole, **reading)
    return replace(history, prices=history.prices[:, list(assets.read)]) if names else history


def restated(payoff: Payoff, right: Exercise, past: Fixings) -> tuple[Payoff, Exercise]:
    """From those of the trade date. A contract that has ended becomes what it still owes."""
    payoff = resolved(payoff, past.traded)
    if payoff.overridden and "aged" not in payoff.overridden:
        Payoff.aged(payoff, past)  # Ours cannot know what its own methods remember.
    waits = isinstance(payoff, Script)
    today = None if past.matured and not waits else type(payoff).aged(payoff, past)
    past.remarks += [f"{x:.6g} is fixed, and is paid in {t:.3g} years" for x, t in past.owed]
    if today is None:
        past.remarks.append("The contract has ended, and is worth what it still owes")
        return settled(past.owed, past.calendar), Exercise()
    if right.schedule is not None:
        left = list(past.remaining(right.schedule).times) or [past.calendar.maturity]
        right = exercise_right([*left], right.by, past.calendar)
    return today, right


def settled(owed: list[tuple[float, float]], calendar: Calendar) -> Payoff:
    """One that pays each amount after its wait, and nothing else."""
    return resolved(Script([{"dates": [0], "do": f"{owing(owed)}\nstop()"}]), calendar)
