"""Lengths of time as markets name them: 5D, 2W, 6M, 1Y."""

import datetime as dt
from typing import NamedTuple

from dateutil.relativedelta import relativedelta

from lightning_fbsde.io.dates import tenor_parts
from lightning_fbsde.problems.time.calendar import DAYS_IN_YEAR, Calendar


class Tenor(NamedTuple):
    """A time from today.

    >>> Tenor.read("1Y6M").years(Calendar())
    1.5
    """

    months: float
    days: float

    @classmethod
    def read(cls, text: object) -> "Tenor | None":
        parts = tenor_parts(text) if isinstance(text, str) else None
        return None if parts is None else cls(*parts)

    def years(self, calendar: Calendar) -> float:
        """With a `today`, whole months end on the same day of a later month."""
        months, part = divmod(self.months, 1) if calendar.today else (0, self.months)
        today = calendar.today or dt.date.min
        days = (today + relativedelta(months=int(months)) - today).days + self.days
        return days / DAYS_IN_YEAR + part / 12
