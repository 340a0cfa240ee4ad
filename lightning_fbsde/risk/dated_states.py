"""A price history, placed on a problem's calendar."""

import datetime as dt
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.io.prices import PriceHistory
from lightning_fbsde.io.tables import Reading
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, notice


class DatedStates(NamedTuple):
    """n rows from today to at most the maturity: t (n,) in years, and states (n, len(names))."""

    dates: list[dt.date]
    t: np.ndarray
    names: list[str]
    states: np.ndarray
    reading: Reading = Reading()


def dated_states(given: PriceHistory, problem: Problem) -> DatedStates:
    """The first row is today, unless the problem says when that is."""
    start, today = np.array(problem.start_state), problem.today or given.dates[0]
    said: list[str] = []
    calendar = replace(problem.calendar, today=today)
    t = np.array([calendar.until(day) if day >= today else -1 for day in given.dates])
    kept = (t >= 0) & (t <= problem.maturity * (1 + SAME_TIME))
    if not kept.any():
        raise SettingError(f"history has no row between problem.today, {today}, and the maturity")
    if not kept.all():
        said.append(
            f"history: {(~kept).sum()} row(s) before today or after the maturity are left out"
        )
    if (repeated := kept & (np.diff(t, prepend=-1) == 0)).any():
        said.append(
            f"history: {repeated.sum()} row(s) are left out, since problem.day_count gives them "
            "the time of the row before"
        )
        kept &= ~repeated
    dates = [day for day, keep in zip(given.dates, kept, strict=True) if keep]
    t, states = t[kept].clip(max=problem.maturity), given.prices[kept]
    if not problem.process.coordinates(torch.from_numpy(states)).isfinite().all():
        raise SettingError("history holds a price that is not positive")
    if t[0] > 0:
        said.append(f"history has no row for {today}, so it starts from the problem's own spot")
        dates, t, states = [today, *dates], np.append(0, t), np.vstack([start, states])
    elif not np.allclose(states[0], start, rtol=0.005):
        said.append(
            f"history starts at {states[0].tolist()}, but the problem at {start.tolist()}: check "
            "problem.process.spot, and history_columns"
        )
    for text in said:
        notice(text)
    reading = given.reading._replace(warnings=(*given.reading.warnings, *said))
    return DatedStates(dates, t, given.names, states, reading)
