"""A contract's rights: when they can be used, and whose decisions they are."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import EXERCISE, Modes
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import Schedule, Times, forms_of
from lightning_fbsde.settings import SettingError, count, word

Value = TypeVar("Value")


@dataclass(frozen=True)
class Exercise:
    """European exercise, which leaves nothing to decide, and the base of the other rights.

    Attributes:
        by: holder, who maximises the value, or issuer, who minimises it.
        times: the listed dates before the maturity.
        schedule: what they came from.
        early: whether there is anything to decide.
        any_time: whether the contract can be ended between the dates of any grid.
        modes: if a script has choices.
    """

    by: str = "holder"
    times: tuple[float, ...] = ()
    schedule: Schedule | None = field(default=None, compare=False, repr=False)
    modes: Modes | None = field(default=None, compare=False, repr=False)

    early: ClassVar[bool] = False
    any_time: ClassVar[bool] = False

    @property
    def mode_count(self) -> int:
        return 1 if self.modes is None else len(self.modes)

    @property
    def names(self) -> list[str]:
        """Those of the choices that are reported one by one."""
        return []

    @property
    def stated(self) -> "Exercise":
        """The right that `problem.exercise_dates` gives."""
        return self

    # When

    @property
    def today(self) -> bool:
        return 0 in self.times

    def decisions(
        self, maturity: float, steps: int, jumps: Sequence[float], interest: float
    ) -> tuple[list[float], int]:
        """The times that must be step dates, and the fewest steps that the grid then needs.

        jumps: the times at, and just before, which the state jumps.
        interest: the rate times the maturity; 0 if the steps must stay even.
        """
        return list(self.times), steps

    def steps(self, grid: TimeGrid) -> list[int]:
        """The steps after today and before the maturity at which it can be used."""
        steps = grid.positions(self.times) // grid.substeps
        return sorted(set(steps.tolist()) - {-1, 0, grid.steps})

    def rows(self, grid: TimeGrid, rows: Sequence[int]) -> list[int]:
        """Which of these rising fine dates decide. A date that is missing is left to the next."""
        following = np.searchsorted(rows, grid.positions(self.times))
        return following[following < len(rows)].tolist()

    def instants(self, grid: TimeGrid, events: Sequence[float]) -> list[int]:
        """The step dates just before which it can be used too, given when the value can jump."""
        return []

    def at_maturity(self, terminal: Tensor, exercise: Tensor) -> Tensor:
        """What a contract that reaches its maturity pays, at best."""
        return terminal

    def plain(self, maturity: float) -> Any:
        """The dates as a config would state them."""
        return None

    # Whose decision

    @property
    def sign(self) -> int:
        return 1 if self.by == "holder" else -1

    def gain(self, value: Tensor, other: Tensor) -> Tensor:
        """How much better `value` is than `other`, for whoever decides."""
        return value - other if self.by == "holder" else other - value

    def better(self, value: Tensor, other: Tensor) -> Tensor:
        return (torch.maximum if self.by == "holder" else torch.minimum)(value, other)

    def ordered(self, worse: Value, better: Value) -> tuple[Value, Value]:
        """The lower and the higher of two values, given as whoever decides ranks them."""
        return (worse, better) if self.by == "holder" else (better, worse)


@dataclass(frozen=True)
class Bermudan(Exercise):
    """Exercise on listed dates."""

    early = True

    def plain(self, maturity: float) -> Any:
        return [*self.times, maturity]


@dataclass(frozen=True)
class American(Exercise):
    """Exercise at any time from today on. Every step date stands for it."""

    early = True
    any_time = True

    @property
    def today(self) -> bool:
        return True

    def decisions(
        self, maturity: float, steps: int, jumps: Sequence[float], interest: float
    ) -> tuple[list[float], int]:
        if interest <= 0.25:
            return list(jumps), steps
        # Late exercise is worth little today, so the dates crowd towards the start.
        decay, shares = min(interest, 2), np.arange(1, count("data.steps", steps)) / steps
        return [*jumps, *(np.log1p(shares * np.expm1(-decay)) / -decay * maturity)], 1

    def steps(self, grid: TimeGrid) -> list[int]:
        return list(range(1, grid.steps))

    def rows(self, grid: TimeGrid, rows: Sequence[int]) -> list[int]:
        return list(range(len(rows)))

    def instants(self, grid: TimeGrid, events: Sequence[float]) -> list[int]:
        return grid.steps_on(events)

    def at_maturity(self, terminal: Tensor, exercise: Tensor) -> Tensor:
        return self.better(terminal, exercise)

    def plain(self, maturity: float) -> Any:
        return "american"


@dataclass(frozen=True, kw_only=True)
class Choices(Exercise):
    """A script's choices, and the right of `problem.exercise_dates` as one more.

    `times` are all those on which a mode matters. If both sides decide, `by` is the one with that
    right, or else the holder.

    Attributes:
        places: by name, where each of the script's choices is written.
        between_dates: whether a mode also matters to a touch.
        decided: whether each fork of today's tree is taken, once that is settled.
    """

    right: Exercise
    places: dict[str, str] = field(compare=False)
    between_dates: bool
    decided: tuple[bool, ...] | None = None

    early = True

    @property
    def names(self) -> list[str]:
        return [*self.places, *[EXERCISE] * self.right.early]

    @property
    def stated(self) -> Exercise:
        return self.right

    @property
    def any_time(self) -> bool:  # type: ignore[override]
        return self.right.any_time

    @property
    def today(self) -> bool:
        """Today's choices are made along the paths, as any others are."""
        return False

    def decisions(
        self, maturity: float, steps: int, jumps: Sequence[float], interest: float
    ) -> tuple[list[float], int]:
        times, steps = self.right.decisions(maturity, steps, jumps, interest)
        return [*self.times, *times], steps

    def steps(self, grid: TimeGrid) -> list[int]:
        every = self.any_time or self.between_dates
        return list(range(1, grid.steps)) if every else super().steps(grid)

    def instants(self, grid: TimeGrid, events: Sequence[float]) -> list[int]:
        return self.right.instants(grid, events)

    def plain(self, maturity: float) -> Any:
        return self.right.plain(maturity)


def exercise_right(dates: Times | str | None, by: str, calendar: Calendar) -> Exercise:
    """From `problem.exercise_dates` and `problem.exercised_by`."""
    name, by = "problem.exercise_dates", word("problem.exercised_by", by, ("holder", "issuer"))
    if dates is None:
        if by == "issuer":
            raise SettingError("problem.exercised_by is issuer, so set problem.exercise_dates")
        return Exercise()
    if isinstance(dates, str):
        if dates.lower() == "american":
            return American(by)
        raise SettingError(f"{name} must be american, {forms_of(dates)}, got {dates!r}")
    schedule = Schedule(dates, name).on(calendar)
    if not schedule:
        raise SettingError(f"{name} is an empty list: write null for exercise at maturity only")
    early = tuple(sorted(set(schedule.times) - {calendar.maturity}))
    return Bermudan(by, early, schedule) if early else Exercise(by)
