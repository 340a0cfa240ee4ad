"""A forward-backward SDE, composed of three parts."""

import copy

from lightning_fbsde.problems.component import Component
from lightning_fbsde.problems.drivers import Discounting, Driver
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.payoffs.base import Payoff
from lightning_fbsde.problems.processes.base import Process
from lightning_fbsde.settings import SettingError, count, positive


class Problem(Component):
    """dY = -f(t, X, Y, Z) dt + Z dW, with Y equal to the payoff of X's path at maturity.

    Args:
        process: the forward process X.
        payoff: what the path pays.
        driver: f; by default, discounting at the process's rate.
        maturity: T, in years.
        exercise_dates: null for exercise at T only; n for n equally spaced dates, the last at T.

    Example:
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
        maturity: float = 1.0,
        exercise_dates: int | None = None,
    ) -> None:
        driver = Discounting() if driver is None else driver
        for part, base in ((process, Process), (payoff, Payoff), (driver, Driver)):
            if not isinstance(part, base):
                name = base.__name__
                raise SettingError(f"problem.{name.lower()} must be a {name}, got {part!r}")
        count(f"{type(process).__name__}.noise_size", getattr(process, "noise_size", None))
        self.process = process
        self.payoff = payoff
        self.driver = copy.copy(driver)
        self.driver.process = process
        self.maturity = positive("problem.maturity", maturity)
        if exercise_dates is not None:
            count("problem.exercise_dates", exercise_dates)
        self.exercise_dates = exercise_dates
        self.payoff.check(process)
        self.driver.check(process)

    @property
    def early_exercise(self) -> bool:
        return (self.exercise_dates or 1) > 1

    @property
    def discount_rate(self) -> float | None:
        """r if the driver is f = -r y; None for any other driver."""
        driver = self.driver
        if isinstance(driver, Discounting) and type(driver).f is Discounting.f:
            return driver.rate
        return None

    def grid(self, steps: int, substeps: int) -> TimeGrid:
        """A grid whose steps include every exercise date."""
        grid = TimeGrid(self.maturity, steps, substeps)
        dates = self.exercise_dates or 1
        if steps % dates:
            raise SettingError(
                f"problem.exercise_dates ({dates}) miss the grid: data.steps ({steps}) must be a "
                f"multiple of it, such as {dates * -(-steps // dates)}"
            )
        return grid
