"""A forward-backward SDE, composed of three parts."""

import copy
import datetime as dt
from functools import cached_property
from operator import attrgetter

from lightning_fbsde.contracts.exercise import exercise_right
from lightning_fbsde.contracts.payoffs.base import Payoff
from lightning_fbsde.dates.calendar import Calendar, Time
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.layout import build_grid
from lightning_fbsde.dates.schedule import Times, dated_in, resolved
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.feedback import FeedbackProcess
from lightning_fbsde.markets.jumps import Jumps
from lightning_fbsde.problems.drivers import Discounting, Driver
from lightning_fbsde.problems.feedback import first_state, on_calendar, with_feedback
from lightning_fbsde.problems.region import Region
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS, Statement
from lightning_fbsde.problems.traits import Traits
from lightning_fbsde.problems.trial import attempted
from lightning_fbsde.settings import SettingError, asset_names, count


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
        region: dict[str, float | list[float]] | None = None,
        names: list[str] | None = None,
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
        self.traits, self.names = Traits(self), asset_names(names, process.assets)
        self.process = on_calendar(process, calendar)
        self.driver = copy.copy(resolved(driver, calendar))
        self.driver.process = self.process
        self.payoff = resolved(payoff, calendar)
        self.process.calibrations()  # Fits now, so that a fault in the quotes costs no training.
        self.payoff.check(self.process)
        self.driver.check(self.process)
        unset = [name for name in payoff._init_args if getattr(self.payoff, name, None) is None]
        self.payoff = self.payoff.fixed_for(self)
        self.exercise = self.payoff.rights_beside(self.exercise)
        # The payoff's arguments that were left null, and that `fixed_for` filled in.
        self.terms_from_market = [n for n in unset if getattr(self.payoff, n, None) is not None]
        if region is not None:
            self.region = Region(region, self.process, len(self.start_state))
            self.require_restartable("problem.region")
        if isinstance(self.process, FeedbackProcess):
            self.process = self.driver.process = with_feedback(self, self.process)
            self.traits = Traits(self)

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
