"""A forward-backward SDE, composed of three parts."""

import copy
import datetime as dt
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.problems.component import Component, declares, is_ours
from lightning_fbsde.problems.continuation import keeps_apart
from lightning_fbsde.problems.driver_form import DISCOUNTING, DriverForm, tried
from lightning_fbsde.problems.drivers import Discounting, Driver
from lightning_fbsde.problems.exercise import exercise_right
from lightning_fbsde.problems.freezing import frozen
from lightning_fbsde.problems.jumps import Jumps
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import Payoff
from lightning_fbsde.problems.processes.base import Process, driven, trial_jumps
from lightning_fbsde.problems.symmetry import leading_side
from lightning_fbsde.problems.time.calendar import SAME_TIME, Calendar, Time
from lightning_fbsde.problems.time.curves import Curve, integrated
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.problems.time.layout import build_grid
from lightning_fbsde.problems.time.schedule import Schedule, Times, dated_in, resolved
from lightning_fbsde.settings import SettingError, count
from lightning_fbsde.tensors import full_precision

Result = TypeVar("Result")
# "Just before" a jump, as a fraction of the maturity.
_MOMENT = 10 * SAME_TIME


class Problem(Component):
    """dY = -f(t, X, Y, Z) dt - cash flows + Z dW, with Y equal to the payoff at maturity.

    Args:
        process: the forward process X.
        payoff: what the path pays.
        driver: f; by default, discounting at the process's rate.
        maturity: T, in years, as a tenor such as 6M, or as a date.
        exercise_dates: null for exercise at T only; a schedule; or american, for any time from
            today on. T is always an exercise date.
        today: the date of time 0, which lets any time be a date.
        exercised_by: holder, or issuer, who minimises.
        holidays: weekends, an exchange's code such as XNYS, or a list of dates or codes. Dates
            from tenors and rules then roll by modified following.
        day_count: actual/365, actual/360, 30/360 or actual/actual.

    Examples:
        >>> from lightning_fbsde import BlackScholes, Vanilla
        >>> put = Problem(BlackScholes(spot=36, rate=0.06), Vanilla("put", 40), exercise_dates=50)
        >>> put.discount_rate
        0.06
    """

    def __init__(
        self,
        process: Process,
        payoff: Payoff,
        driver: Driver | None = None,
        maturity: Time = 1.0,
        exercise_dates: Times | str | None = None,
        today: str | dt.date | None = None,
        exercised_by: str = "holder",
        holidays: str | list[str | dt.date] | None = None,
        day_count: str = "actual/365",
    ) -> None:
        driver = Discounting() if driver is None else driver
        for part, base in ((process, Process), (payoff, Payoff), (driver, Driver)):
            if not isinstance(part, base):
                name = base.__name__
                raise SettingError(f"problem.{name.lower()} must be a {name}, got {part!r}")
        count(f"{type(process).__name__}.noise_size", getattr(process, "noise_size", None))
        if not isinstance(process.jump_noise, Jumps | None):
            raise SettingError(f"{type(process).__name__}.jump_noise must be a Jumps, or None")
        self.calendar = calendar = Calendar.read(today, maturity, holidays, day_count)
        self.today, self.maturity = calendar.today, calendar.maturity
        self.exercise = exercise_right(exercise_dates, exercised_by, calendar)
        self.exercise_dates, self.exercised_by = exercise_dates, self.exercise.by
        self._grids: list[TimeGrid] = []
        self.process = resolved(process, calendar)
        self.driver = copy.copy(resolved(driver, calendar))
        self.driver.process = self.process
        self.payoff = resolved(payoff, calendar)
        self.process.calibrations()  # Fits now, so that a fault in the quotes costs no training.
        self.payoff.check(self.process)
        self.driver.check(self.process)
        unset = [name for name in payoff._init_args if getattr(self.payoff, name, None) is None]
        self.payoff = self.payoff.fixed_for(self)
        # The payoff's arguments that were left null, and that `fixed_for` filled in.
        self.terms_from_market = [n for n in unset if getattr(self.payoff, n, None) is not None]

    @property
    def has_bounds(self) -> bool:
        """Whether theory gives both bounds: early exercise, and a convex or concave driver."""
        return self.nests and (self.driver_form.linear or self.driver.convexity != 0)

    @property
    def nests(self) -> bool:
        """Whether inner paths can tighten its lower and upper estimates."""
        return self.exercise.early and not self.driver_form.coupled

    @cached_property
    def driver_form(self) -> DriverForm:
        if self.discount_rate is not None:
            return DISCOUNTING
        form = self._on_trial(lambda own, paths: tried(own.driver, own.payoff, paths))
        return form or DriverForm()

    @cached_property
    def leading_side(self) -> int:
        """+1 or -1 if the payoff is seen to rank the assets by their highest or lowest prices."""
        if not (self.process.markovian and self.process.assets == self.process.noise_size > 1):
            return 0
        return self._on_trial(lambda own, paths: leading_side(own.payoff, paths)) or 0

    @property
    def nonnegative(self) -> bool:
        """Whether Y is never negative, because no payment is and the driver takes nothing away."""
        return self.payoff.nonnegative and self.driver_form.keeps_sign

    @property
    def discount_rate(self) -> float | Curve | None:
        """r if the driver is f = -r y; None for any other driver."""
        driver = self.driver
        if isinstance(driver, Discounting) and type(driver).f is Discounting.f:
            return driver.rate
        return None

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
        """Whether the fine dates may be part of the contract, as they are for any user's class."""
        return not self.windowed or getattr(self.payoff, "monitoring", None) == "grid"

    @property
    def steps_in_python(self) -> bool:
        """Whether X or Y needs a loop over time, which wants many paths at once."""
        form = self.driver_form
        return self.process.steps_in_python or form.coupled or not form.vectorises

    @property
    def takes_any_strides(self) -> bool:
        """Whether paths may come in any memory layout, since no user's class reads them."""
        return all(is_ours(type(part)) for part in (self.process, self.payoff, self.driver))

    @property
    def windowed(self) -> bool:
        """Whether the payoff and driver can be read off part of a path: see `Payoff.windowed`."""
        return type(self.driver).state is Driver.state and declares(self.payoff, "windowed")

    @cached_property
    def continuable(self) -> bool:
        """Whether paths can be continued from a date with their running statistics alone."""
        if not self.windowed:
            return False
        return keeps_apart(self.payoff, self.process, self._grid(4, 2), self.start_state)

    @property
    def hides_noise(self) -> bool:
        """Whether the past matters, and the signed path has too few components to show its W."""
        process = self.process
        shown = process.signed_size or len(self.start_state)
        return not process.markovian and process.noise_size > shown

    @property
    def start_prices(self) -> list[float]:
        """What payoffs read as today's prices."""
        return self.start_state[: self.process.price_count]

    @cached_property
    def start_state(self) -> list[float]:
        for grid, still in self._trial_noise(2, self.process):
            try:
                with torch.no_grad():
                    process = frozen(self.process, still)
                    jumps = trial_jumps(process, grid, still, torch.Generator().manual_seed(0))
                    return driven(process.simulate, grid, still, jumps)[0, 0].tolist()
            except Exception as error:
                failure = error
        raise SettingError(
            f"{type(self.process).__name__}.simulate raised {type(failure).__name__}: {failure}"
        ) from failure

    def _on_trial(self, task: Callable[["Problem", Paths], Result]) -> Result | None:
        """`task` on a frozen copy and some paths. None if a class fails: the checks before
        training say why."""
        for grid, dw in self._trial_noise(512, self.process, self.payoff, self.driver):
            with suppress(Exception), torch.no_grad(), full_precision(dw.device):
                own, generator = frozen(self, dw), torch.Generator().manual_seed(0)
                dw = dw.normal_(generator=generator) * grid.fine_spans(dw).sqrt()[:, None]
                uniform = dw.new_empty(dw.shape[:2]).uniform_(generator=generator)
                jumps = trial_jumps(own.process, grid, dw, generator)
                x = driven(own.process.simulate, grid, dw, jumps).to(dw.dtype)
                paths = Paths(own.process, grid, x, uniform if own.payoff.continuous else None)
                return task(own, paths)
        return None

    def _trial_noise(self, most: int, *parts: Component) -> Iterator[tuple[TimeGrid, Tensor]]:
        """Grids and zero increments to try in turn: a user's process may work on its config's grid
        alone, or in float32 alone. most: the most paths. parts: those whose dates are needed."""
        schedules = [dated.times for part in parts for dated in dated_in(part)]
        grids = [build_grid(self.maturity, 20, 5, (), schedules), *self._grids]
        for grid, dtype in product(grids, (torch.float64, torch.float32)):
            shape = (grid.fine_steps, self.process.noise_size)
            size = min(most, max(16, 2**21 // (shape[0] * shape[1])))
            yield grid, torch.zeros(size, *shape, dtype=dtype, device="cpu")

    def grid(self, steps: int, substeps: int) -> TimeGrid:
        """A grid of at least that many steps and substeps, which contains every date."""
        self._grids = [self._grid(steps, substeps)]
        return self._grids[0]

    def _grid(self, steps: int, substeps: int) -> TimeGrid:
        jumps = self.process.jump_times
        before = [time - _MOMENT * self.maturity for time in jumps]
        decisions, steps = self.exercise.decisions(
            self.maturity, steps, [*jumps, *before], 0 if self.reads_grid else self.interest
        )
        parts = (self.process, self.payoff, self.driver)
        schedules = [dated.times for part in parts for dated in dated_in(part)]
        return build_grid(self.maturity, steps, substeps, decisions, schedules, before)

    def exercise_instants(self, grid: TimeGrid) -> list[int]:
        """The step dates on which the value can jump, if the right can be used just before."""
        return self.exercise.instants(
            grid, [*self.payoff.value_jump_times(), *self.process.jump_times]
        )

    # What users' programs may read of `exercise`.

    early_exercise = property(attrgetter("exercise.early"))
    american = property(attrgetter("exercise.any_time"))
    exercise_times = property(attrgetter("exercise.times"))
    exercise_today = property(attrgetter("exercise.today"))
    exercise_sign = property(attrgetter("exercise.sign"))

    def exercise_steps(self, grid: TimeGrid) -> list[int]:
        return self.exercise.steps(grid)
