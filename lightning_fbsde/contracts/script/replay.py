"""Running a script's past events on its fixings, to find how it stands today."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.contracts.fixings import Fixings, PastDate
from lightning_fbsde.contracts.lags import Lags
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.script.compiled import Compiled
from lightning_fbsde.contracts.script.contract import ALIVE, Contract
from lightning_fbsde.contracts.script.events import Event, Numbers
from lightning_fbsde.contracts.script.syntax import Source
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import Schedule
from lightning_fbsde.markets.base import Process

_CHOICE = re.compile(r"\b(holder|issuer)_chooses\s*\(\s*\)")


class Standing(NamedTuple):
    """Attributes:
    state: each variable's value today.
    events: with the dates that are left, in years from today.
    """

    state: dict[str, Numbers]
    events: list[Event]


class _Recorded(Process):
    """Prices that are read, and never simulated."""

    def __init__(self, assets: int) -> None:
        self.assets = self.noise_size = assets

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        raise NotImplementedError


def replayed(state: dict[str, Numbers], events: list[Event], past: Fixings) -> Standing | None:
    """None if the contract has ended. What it still owes is added to `past.owed`."""
    dates = {e: _touch(e, past) if e.levels else past.past(e.schedule) for e in events}
    priced = [(date, e) for e in events for date in dates[e] if e.levels or "S" in e.source.read]
    # A price that is missing does not matter if the contract has ended by then.
    gap = min(((date, e.name) for date, e in priced if date.day not in past.prices), default=None)
    known = {e: [d for d in dates[e] if gap is None or d < gap[0]] for e in events}
    values = _run(state, known, {date for date, _ in priced}, past)
    if not values.get(ALIVE, [1])[0]:
        return None
    if gap is not None:
        past.on(gap[0].day, gap[1])
    for event in events:
        if event.levels and not dates[event]:
            past.require_watched("continuous", (event.window[0], event.window[1]))
    left = [each for e in events if (each := _rest_of(e, past, bool(e.levels and dates[e])))]
    found = {name: x if len(x) > 1 else x[0] for name, x in values.items() if name in state}
    return None if past.matured else Standing(state | found, left)


def owing(owed: list[tuple[float, float]]) -> str:
    """The lines of an event of today that makes those payments."""
    lines = (f"pay({x!r}, after={wait!r})" if wait else f"pay({x!r})" for x, wait in owed)
    return "\n".join(lines) or "pay(0)"


def _touch(event: Event, past: Fixings) -> list[PastDate]:
    """The first price on which it was watched for, and the first beyond a level; or neither."""
    rows = past.rows(*event.window)
    for row in rows:
        prices = np.array(past.prices[row.day])
        if any((side * (prices - level) >= 0).any() for side, level in event.levels.items()):
            return [rows[0], row]
    return []


def _run(
    state: dict[str, Numbers],
    dates: dict[Event, list[PastDate]],
    priced: set[PastDate],
    past: Fixings,
) -> dict[str, list[float]]:
    """The contract's whole state after those dates, with no choice taken."""
    traded, assets = past.traded, len(past.spot)
    events = [
        replace(
            event,
            source=Source(event.source.name, _CHOICE.sub("(0 > 1)", event.source.text), state),
            schedule=Schedule([each.time for each in own]).on(traded),
        )
        for event, own in dates.items()
        if len(own) == 2 or not event.levels
    ]
    nothing = Source("problem.payoff.exercise", "0", state, expression=True)
    contract = Contract(state, events, nothing, Exercise(), traded, assets, past.positive)
    times = np.unique([0, *(time for event in events for time in event.times)])
    times = times[np.diff(times, prepend=-1) > 2 * SAME_TIME * traded.maturity].tolist()
    times += [min(past.elapsed, traded.maturity) / 2 or traded.maturity / 2] * (len(times) == 1)
    grid = TimeGrid(traded.maturity, len(times) - 1, 1, tuple(times))

    # A date that reads no price takes the last row's, which a touch has seen already.
    rows = [*past.rows(), *(date for date in priced if date.day in past.prices)]
    rows.sort(key=lambda date: (date.time, date in priced))
    last = np.searchsorted([row.time for row in rows], grid.dates + 2 * SAME_TIME, "right")
    prices = [past.spot, *(past.prices[row.day] for row in rows)]
    x = torch.tensor([[prices[i] for i in last]], dtype=torch.float64)

    compiled, lags = Compiled(contract), Lags(contract.lags, traded, 0.0)
    results = compiled.run(Paths(_Recorded(assets), grid, x), False, lags)
    compiled.require_defined(results)
    if contract.lags:
        waits, amounts = lags.due(grid) - past.elapsed, results["lagged"][0].numpy()
        waits[abs(waits) < 0.5 / traded.days_in_year] = 0
        due = np.unique(waits[(waits >= 0) & (amounts != 0)]).tolist()
        past.owed += [(float(amounts[waits == wait].sum()), wait) for wait in due]
    end = results["state"][0, -1].tolist()
    return {name: end[at.detail :][: at.width] for name, at in contract.state().items()}


def _rest_of(event: Event, past: Fixings, ran: bool) -> Event | None:
    """An event with no date left stays, so that the networks keep their inputs."""
    rest = past.remaining(event.schedule)
    if not event.levels:
        return replace(event, schedule=rest, lasts=event.lasting)
    return replace(event, schedule=rest, lasts=True, ran=ran) if rest else None
