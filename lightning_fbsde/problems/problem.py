"""A forward-backward SDE, composed of three parts."""

import copy
import datetime as dt
from collections import UserDict
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

from lightning_fbsde.contracts.exercise import Exercise, exercise_right
from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.payoffs.base import Payoff
from lightning_fbsde.dates.calendar import Calendar, Time, optional_date
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.layout import build_grid
from lightning_fbsde.dates.schedule import Times, dated_in, resolved
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.markets.jumps import Jumps
from lightning_fbsde.problems.ageing import read_fixings, restated, settled
from lightning_fbsde.problems.assets import Assets
from lightning_fbsde.problems.drivers import Discounting, Driver
from lightning_fbsde.problems.expiring import INSTANT, paid_at_once
from lightning_fbsde.problems.feedback import first_state, on_calendar, with_feedback
from lightning_fbsde.problems.region import Region
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS, Statement
from lightning_fbsde.problems.traits import Traits
from lightning_fbsde.problems.trial import attempted
from lightning_fbsde.settings import SettingError, count, notice


class Problem(Statement):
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
        region: {low, high}, each a number or one for each component of the state. Training covers
            starts in this box, for a solver's `solution`. The price is still for the stated start.
        names: one for each of the process's assets, for scenarios and risk.csv.
        assets: the names of those that the contract reads, in its order; by default, all.
        start: the trade date, from which the contract's times run; by default, today.
        fixings: a price history, on which the contract is replayed from its start: a CSV file, or
            {date: prices}.

    Attributes:
        process: that of the contract's `assets` alone.
        replayed: what the replay from its start found, in sentences.

    Examples:
        >>> from lightning_fbsde import BlackScholes, Vanilla
        >>> put = Problem(BlackScholes(spot=36, rate=0.06), Vanilla("put", 40), exercise_dates=50)
        >>> put.discount_rate
        0.06
    """

    replayed: list[str]
    _fixings: Mapping[dt.date, list[float]] = {}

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
        region: dict[str, float | list[float]] | None = None,
        names: list[str] | None = None,
        assets: list[str] | str | None = None,
        start: str | dt.date | None = None,
        fixings: str | dict[Any, Any] | None = None,
    ) -> None:
        driver = Discounting() if driver is None else driver
        for part, base in ((process, Process), (payoff, Payoff), (driver, Driver)):
            if not isinstance(part, base):
                name = base.__name__
                raise SettingError(f"problem.{name.lower()} must be a {name}, got {part!r}")
        count(f"{type(process).__name__}.noise_size", getattr(process, "noise_size", None))
        if not isinstance(process.jump_noise, Jumps | None):
            raise SettingError(f"{type(process).__name__}.jump_noise must be a Jumps, or None")
        self.selection = Assets.stated(names, assets, process.assets)
        self.exercise_dates, self.names, self.replayed = exercise_dates, self.selection.names, []
        own = process if assets is None else process.marginal(self.selection.read)
        self._market = None if own is process else process
        self.start = optional_date("problem.start", start)
        self.today = _today(today, self.start)
        if fixings is not None and self.start is None:
            notice("problem.fixings is not read: with no problem.start, the contract starts today")
        traded = Calendar.read(self.start or today, maturity, holidays, day_count)
        right = exercise_right(exercise_dates, exercised_by, traded)
        if self.start is None or self.today is None or self.start == self.today:
            self._place(own, driver, replace(traded, ages=self.start is not None))
            self._agree(resolved(payoff, traded), right)
        else:
            self._age(own, payoff, driver, right, traded, fixings)
        if region is not None:
            self.region = Region(region, self.process, len(self.start_state))
            self.require_restartable("problem.region")
        if isinstance(self.process, FeedbackProcess):
            self.process = self.driver.process = with_feedback(self, self.process)
            self.traits = Traits(self)

    def _place(self, process: Process, driver: Driver, calendar: Calendar) -> None:
        """Put the market and the driver on today's calendar."""
        self.calendar, self.maturity, self.traits = calendar, calendar.maturity, Traits(self)
        self.process = on_calendar(process, calendar)
        self.driver = copy.copy(resolved(driver, calendar))
        self.driver.process = self.process
        self.process.calibrations()  # Fits now, so that a fault in the quotes costs no training.

    def _agree(self, payoff: Payoff, right: Exercise) -> None:
        """Take a contract whose times are in years from today."""
        self.payoff, self.exercise, self.exercised_by = payoff, right, right.by
        payoff.check(self.process)
        self.driver.check(self.process)
        unset = [name for name in payoff._init_args if getattr(payoff, name, None) is None]
        self.payoff = payoff.fixed_for(self)
        self.exercise = self.payoff.rights_beside(right)
        # The payoff's arguments that were left null, and that `fixed_for` filled in.
        self.terms_from_market = [n for n in unset if getattr(self.payoff, n, None) is not None]

    def _age(
        self,
        process: Process,
        payoff: Payoff,
        driver: Driver,
        right: Exercise,
        traded: Calendar,
        fixings: Any,
    ) -> None:
        """Take a contract from an earlier date, as its fixings have left it."""
        assert self.start is not None and self.today is not None
        if driver.has_state:
            raise SettingError(f"problem.start: the past of {type(driver).__name__} is not known")
        calendar, last_day = traded.seen_from(self.today), traded.final_day == self.today
        self._place(process, driver, replace(calendar, maturity=INSTANT) if last_day else calendar)
        resolved(payoff, traded).check(self.process)
        spot, positive = self.start_prices, self.process.bridge_scale.positive
        prices = read_fixings(fixings, self.selection, spot, self.start, self.today)
        past = Fixings(traded, self.calendar, prices, spot, positive, remarks=self.replayed)
        self._fixings = UserDict(prices)  # `frozen` would search a dict for tensors on every batch.
        self._agree(*restated(payoff, right, past))
        if last_day:
            paid, *others = paid_at_once(self).tolist()
            if others:
                raise SettingError("problem.start: on its last day, price each value by itself")
            self.replayed.append("The contract expires today, so its price is its payoff")
            self._place(process, driver, calendar)
            self._agree(settled([(paid, 0.0)], calendar), Exercise())

    @property
    def market(self) -> Process:
        """The whole process as it was given, of which `process` has the contract's `assets`."""
        return self.process if self._market is None else on_calendar(self._market, self.calendar)

    def file_contents(self) -> dict[str, Any]:
        def row(prices: list[float]) -> Any:
            return dict(zip(self.names, prices, strict=True)) if self.names else prices

        return {"fixings": {str(day): row(x) for day, x in self._fixings.items()} or None}

    def require_restartable(self, setting: str) -> None:
        """Raise `SettingError` unless the process can be started from any state."""
        traits = self.traits
        if self.has_feedback:
            raise self.feedback_refusal(setting)
        if not (self.process.markovian and traits.continues_quickly and traits.forgets_its_noise):
            raise SettingError(
                f"{setting}: {type(self.process).__name__} cannot be continued from its last state "
                "alone. That takes `markovian = True` and `continued`, which an SDE has"
            )

    def tried_on(self, grid: TimeGrid) -> "Problem":
        """Itself; or, if a user's class cannot run on the default grid, a copy tried on this."""
        return self if self.traits.runs else self.believing(Traits(self, [grid]))

    def with_sampled_touches(self) -> "Problem":
        """The same, where each path has touched a barrier or not, and holds no chance of it."""
        twin = copy.copy(self)
        twin.payoff = copy.copy(self.payoff)
        twin.payoff.smoothed = False
        return twin

    def believing(self, traits: Traits) -> "Problem":
        """A copy with other traits."""
        twin = copy.copy(self)
        twin.traits = traits
        return twin

    @property
    def has_bounds(self) -> bool:
        """Whether theory gives both bounds: early exercise, and a convex or concave driver."""
        return self.nests and (self.driver_form.linear or self.traits.convexity != 0)

    @property
    def nests(self) -> bool:
        """Whether inner paths can tighten its lower and upper estimates."""
        return self.exercise.early and not self.driver_form.coupled

    @property
    def steps_in_python(self) -> bool:
        """Whether X or Y needs a loop over time, which wants many paths at once."""
        form = self.driver_form
        bounded = self.exercise.early and self.discount_rate is None  # See `Remainder.recursion`.
        return self.process.steps_in_python or bounded or form.coupled or not form.vectorises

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
        # The payoff may be asking, and so have no dates yet.
        times = [dated.times for dated in dated_in(self.process)]
        grids = [build_grid(self.maturity, STEPS, SUBSTEPS, (), times), *self.traits.grids]
        try:
            return attempted(first_state, self, grids, 2)
        except Exception as error:
            raise SettingError(
                f"{type(self.process).__name__}.simulate raised {type(error).__name__}: {error}"
            ) from error

    # Traits that are often asked for, or that users' programs may read.

    driver_form = property(attrgetter("traits.driver_form"))
    nonnegative = property(attrgetter("traits.nonnegative"))
    windowed = property(attrgetter("traits.windowed"))
    continuable = property(attrgetter("traits.continuable"))
    leading_side = property(attrgetter("traits.leading_side"))
    takes_any_strides = property(attrgetter("traits.as_shipped"))

    # What users' programs may read of `exercise`.

    early_exercise = property(attrgetter("exercise.early"))
    american = property(attrgetter("exercise.any_time"))
    exercise_times = property(attrgetter("exercise.times"))
    exercise_today = property(attrgetter("exercise.today"))
    exercise_sign = property(attrgetter("exercise.sign"))

    def exercise_steps(self, grid: TimeGrid) -> list[int]:
        return self.exercise.steps(grid)


def _today(today: Any, start: dt.date | None) -> dt.date | None:
    day = optional_date("problem.today", today)
    if start is not None and (day is None or day < start):
        raise SettingError(f"problem.start is {start}, so set problem.today to that day or later")
    return day
