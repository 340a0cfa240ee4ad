"""A problem as it is stated: what follows from its parts without running them."""

from collections.abc import Iterator

import numpy as np

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.contracts.payoffs.base import Payoff
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.curves import Curve, integrated
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.layout import build_grid
from lightning_fbsde.dates.schedule import Dated, Schedule, dated_in
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.parts.component import Component
from lightning_fbsde.problems.drivers import Discounting, Driver
from lightning_fbsde.problems.region import Region
from lightning_fbsde.settings import SettingError

# The default grid. A contract that reads the grid means these dates, unless a user sets others.
STEPS, SUBSTEPS = 20, 5
# "Just before" a jump, as a fraction of the maturity.
MOMENT = 10 * SAME_TIME


class Statement(Component):
    """The base of `Problem`, which adds what only a run of the parts can show."""

    process: Process
    payoff: Payoff
    driver: Driver
    exercise: Exercise
    maturity: float
    region: Region | None = None

    @property
    def discount_rate(self) -> float | Curve | None:
        """r if the driver is f = -r y; None for any other driver."""
        driver = self.driver
        return driver.rate if isinstance(driver, Discounting) and driver.only_discounts else None

    @property
    def accrual_rate(self) -> float | Curve:
        """What cash earns within a step: `discount_rate`, or under another driver the process's."""
        return self.process.rate if self.discount_rate is None else self.discount_rate

    @property
    def interest(self) -> float:
        """The size of the rate times the maturity."""
        return abs(float(integrated(self.process.rate, np.array(self.maturity))))

    @property
    def rarest_jumps(self) -> float:
        """The mean number of jumps in a path, by the rarest source; infinite if none jumps."""
        law = self.process.jump_noise
        rates = [] if law is None else law.intensity.values.tolist()
        return self.maturity * min(filter(None, rates), default=np.inf)

    @property
    def schedules(self) -> list[Schedule]:
        """Those of its parts, and of its exercise dates."""
        parts = (self.payoff, self.process, self.driver, self.exercise)
        return [each for part in parts for each in dated_in(part) if isinstance(each, Schedule)]

    @property
    def reads_grid(self) -> bool:
        """Whether the fine dates may be part of the contract, as they may for any user's class."""
        return self.reads_in_own_code or self.payoff.monitors_grid

    @property
    def reads_in_own_code(self) -> bool:
        """Whether a user's payoff, or a user's state of the driver, reads the paths."""
        return self.driver.has_state or not self.payoff.as_shipped

    def grid(self, steps: int, substeps: int) -> TimeGrid:
        """A grid of at least that many steps and substeps, which contains every date."""
        if isinstance(self.process, FeedbackProcess) and self.process.steps:
            return self._own_grid(self.process.steps)
        jumps = self.process.jump_times
        before = [time - MOMENT * self.maturity for time in jumps]
        decisions, steps = self.exercise.decisions(
            self.maturity, steps, [*jumps, *before], 0 if self.reads_grid else self.interest
        )
        schedules = [dated.times for dated in self._dated()]
        return build_grid(self.maturity, steps, substeps, decisions, schedules, before)

    def exercise_instants(self, grid: TimeGrid) -> list[int]:
        """The step dates on which the value can jump, if the right can be used just before."""
        return self.exercise.instants(
            grid, [*self.payoff.value_jump_times(), *self.process.jump_times]
        )

    def _own_grid(self, steps: int) -> TimeGrid:
        """That of a process which is its own scheme. Its dates must hold all others."""
        grid = TimeGrid(self.maturity, steps, 1)
        events = [*self.exercise.times, *self.process.jump_times]
        for time in [*events, *(time for each in self.schedules for time in each.times)]:
            if abs(grid.dates - time).min() > 2 * SAME_TIME * self.maturity:
                raise SettingError(
                    f"problem.process.steps: the date {time:.6g} is not one of {steps} equal steps"
                )
        return grid

    @property
    def has_feedback(self) -> bool:
        """Whether X depends on a control, or on Y and Z."""
        return isinstance(self.process, FeedbackProcess)

    @property
    def has_control(self) -> bool:
        return isinstance(self.process, ControlledProcess)

    def feedback_refusal(self, setting: str) -> SettingError:
        name = type(self.process).__name__
        return SettingError(f"{setting} cannot be combined with {name}, whose paths have feedback")

    def _dated(self) -> Iterator[Dated]:
        for part in (self.process, self.payoff, self.driver):
            yield from dated_in(part)
