"""What a payoff must provide, and what the options share."""

from typing import NamedTuple, Protocol, Self

from torch import Tensor

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.lags import Lagged, Lags
from lightning_fbsde.contracts.menus import Menu
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.calendar import Calendar
from lightning_fbsde.dates.curves import Curve
from lightning_fbsde.dates.schedule import Schedule, Times, dated_in, forms_of
from lightning_fbsde.markets.base import Process
from lightning_fbsde.parts.component import Component
from lightning_fbsde.settings import SettingError, as_list, number, word
from lightning_fbsde.tensors import Constant

# call or put
Kind = str
# continuous, grid, or a schedule
Monitoring = Times | str


class Edge(NamedTuple):
    """A time, and the price at which the value then jumps or has a corner; None if not known.

    A price exactly at `level` counts as being on its `side`: +1 above, or -1 below.
    """

    time: float
    level: float | None = None
    side: int = 1


class ProblemTerms(Protocol):
    """What a payoff needs of its `Problem` to fill in its terms."""

    process: Process
    exercise: Exercise
    maturity: float
    calendar: Calendar

    @property
    def start_state(self) -> list[float]: ...

    @property
    def start_prices(self) -> list[float]: ...

    @property
    def discount_rate(self) -> float | Curve | None: ...

    @property
    def accrual_rate(self) -> float | Curve: ...


class Payoff(Component):
    """A function of the path. Define `exercise`, or `terminal` if it pays only at maturity.

    A last axis of size V prices V contracts at once. Attributes that are a `Schedule` put their
    dates on the grid.

    Attributes:
        continuous: whether it reads extremes between grid points, which must then be sampled. A
            trial run finds that out, unless it reads them on rare paths alone.
        nonnegative: whether nothing that it pays can be negative, so that exercising for nothing
            is never right. That tightens the bounds, and is checked on the paths of the price.
        windowed: whether it reads the past only through the running quantities of `Paths`. That
            speeds up inner paths, and is checked on the paths of the price.
        smoothed: whether it puts the chance of a touch between dates in place of a sampled one.
        jumps_at_barrier: whether it is smoothed, and a touch just before maturity changes what it
            pays. No-touch options then hedge it well.
    """

    continuous: bool = False
    nonnegative: bool = False
    windowed: bool = False
    smoothed: bool = False
    jumps_at_barrier: bool = False

    def exercise(self, paths: Paths) -> Tensor | None:
        """(B, N+1) or (B, N+1, V): what exercise pays at each step date, given the path so far."""
        return None

    def exercise_before(self, paths: Paths) -> Tensor | None:
        """(B, N+1) what exercise in the first instant of each step date pays, less that date's
        flows, times the chance of getting there. None has the payoff read again for each date."""
        return None

    def terminal(self, paths: Paths) -> Tensor:
        """(B,) or (B, V): what is paid at maturity."""
        values = self.exercise(paths)
        if values is None:
            raise SettingError(f"{type(self).__name__} must define exercise or terminal")
        return values[:, -1]

    def terminal_given(self, paths: Paths, exercise: Tensor | None) -> Tensor:
        """`terminal`, without computing `exercise` a second time."""
        if (
            exercise is not None
            and type(self).terminal is Payoff.terminal
            and "terminal" not in vars(self)
        ):
            return exercise[:, -1]
        return self.terminal(paths)

    def cash_flows(self, paths: Paths) -> Tensor | None:
        """(B, F+1) or (B, F+1, V): what is paid on each fine date, given the path so far.

        A flow on an exercise date is paid whether or not the contract is exercised.
        """
        return None

    def flow_lead(self, paths: Paths) -> Tensor | None:
        """(B, F+1) how long before each fine date its flow was paid, if that is between dates."""
        return None

    def leading_flows(self, paths: Paths) -> Tensor | None:
        """(B, F+1) the part of `cash_flows` that `flow_lead` is about; None for all of it."""
        return None

    def terminates(self, paths: Paths) -> Tensor | None:
        """(B, F+1) whether the contract ends on each fine date, once that date's flow is paid.

        It may be the chance of that, with flows as expected amounts.
        """
        return None

    def lags(self) -> Lags | None:
        """The waits of its payments, if any are made after the date that fixes them."""
        return None

    def lagged_flows(self, paths: Paths) -> Lagged | None:
        """The payments of `cash_flows` and `terminal` that wait, for a contract that is alive."""
        return None

    def choice_menus(self, paths: Paths) -> list[Menu]:
        """What can be decided, and all that depends on that, if its rights are `Choices`."""
        return []

    def rights_beside(self, stated: Exercise) -> Exercise:
        """Its own rights, together with that of `problem.exercise_dates`."""
        return stated

    def discounted_at(self, rate: float | Curve) -> Self:
        """The payoff, or a copy whose payments that wait are valued at this rate."""
        return self

    def value_jump_times(self) -> list[float]:
        """When the contract's value can jump: by default, on the dates of all its schedules."""
        return [time for dated in dated_in(self) for time in dated.times]

    def value_edges(self, asset: int) -> list[Edge]:
        """Where the value jumps or has a corner in an asset's price. Greeks keep clear of these."""
        return [Edge(time) for time in self.value_jump_times() if time]

    def fixed_for(self, problem: ProblemTerms) -> Self:
        """The payoff, or a copy with the terms that depend on the problem filled in."""
        return self

    def aged(self, past: Fixings) -> Self | None:
        """For `problem.start`: a copy as it stands today, with its schedules `past.remaining`. None
        if it has ended. One that reads neither dates nor its past can return itself."""
        raise SettingError(
            f"problem.start: what {type(self).__name__} did before today cannot be replayed. "
            "Define its `aged`, write it as a script, or state it as it stands today"
        )

    def remarks(self, problem: ProblemTerms) -> list[str]:
        """What a user should be told about the contract as it stands today."""
        return []

    def state(self, paths: Paths) -> Tensor | None:
        """(B, N+1, k): running quantities that help the networks, given the path so far."""
        return None

    def ranking(self, paths: Paths) -> tuple[Tensor, Tensor | None] | None:
        """For a payoff that treats its assets alike, what `model.ranks` needs in place of `state`.

        A score for each asset (B, N+1, assets), highest for the one that matters most; and the
        rest of the state (B, N+1, k), if there is any.
        """
        return None

    @property
    def monitors_grid(self) -> bool:
        """Whether its `monitoring` is grid, so that the fine dates are the contract's own."""
        return getattr(self, "monitoring", None) == "grid"

    @property
    def has_state(self) -> bool:
        return type(self).state is not Payoff.state

    def has_ranking(self) -> bool:
        return type(self).ranking is not Payoff.ranking

    def require_defined(self, paths: Paths) -> None:
        """Raise `SettingError` if the contract has no meaning on one of these simulated paths."""

    def check(self, process: Process) -> None:
        """Raise `SettingError` if this payoff has no meaning under `process`."""


class Option(Payoff):
    """A call or put on some level, at one strike or a ladder of them."""

    nonnegative = True

    def __init__(self, kind: Kind, strike: float | list[float]) -> None:
        self.sign = sign_of(kind)
        self.kind = kind.strip().lower()
        strikes = as_list(strike)
        if strikes == []:
            raise SettingError("problem.payoff.strike is an empty list")
        values = [number("problem.payoff.strike", value) for value in strikes or [strike]]
        self.strike = Constant(values if strikes else values[0])

    def aged(self, past: Fixings) -> Self | None:
        return self

    def intrinsic(self, level: Tensor) -> Tensor:
        """(B, N+1) -> (B, N+1), or (B, N+1, V) for a ladder."""
        strike = self.strike.like(level)
        return (self.sign * ((level[..., None] if strike.ndim else level) - strike)).relu()


def sign_of(kind: Kind) -> int:
    """+1 for a call, -1 for a put."""
    return 1 if word("problem.payoff.kind", kind, ("call", "put")) == "call" else -1


def monitoring_of(monitoring: Monitoring) -> str | Schedule:
    name = "problem.payoff.monitoring"
    if isinstance(monitoring, str):
        if monitoring.lower() not in ("continuous", "grid"):
            raise SettingError(
                f"{name} must be one of continuous, grid, or a schedule, got {monitoring!r}. A "
                f"schedule is {forms_of(monitoring)}"
            )
        return monitoring.lower()
    return some_dates(monitoring, name)


def some_dates(times: Times, name: str) -> Schedule:
    schedule = Schedule(times, name)
    if not schedule:
        raise SettingError(f"{name} is an empty list")
    return schedule


def past_values(past_fixings: list[float] | None) -> list[float]:
    name, past = "problem.payoff.past_fixings", as_list(past_fixings)
    if past is None and past_fixings is not None:
        raise SettingError(f"{name} must be a list of the values fixed, got {past_fixings!r}")
    return [number(name, value) for value in past or []]


def watched(paths: Paths, monitoring: str | Schedule, event: Tensor) -> Tensor:
    """`event` (B, F+1), on the dates that are monitored."""
    return event & paths.is_date(monitoring) if isinstance(monitoring, Schedule) else event


def still_watched(monitoring: str | Schedule, past: Fixings) -> str | Schedule:
    return past.remaining(monitoring) if isinstance(monitoring, Schedule) else monitoring


def watched_times(monitoring: str | Schedule) -> tuple[float, ...]:
    """A schedule's times. Other monitoring starts today."""
    return monitoring.times if isinstance(monitoring, Schedule) else (0.0,)


def watches_today(monitoring: str | Schedule) -> bool:
    return 0 in watched_times(monitoring)


def require_one_price(payoff: Payoff, process: Process) -> None:
    prices = process.assets or process.noise_size
    if prices != 1:
        raise SettingError(
            f"problem.payoff: {type(payoff).__name__} is written on one asset, but the process "
            f"has {prices}: set problem.process.assets to 1"
        )
