"""What a contract pays on each fine date of each path, under a rule."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.lags import Lagged
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.model.strategies.base import Course
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import alive_by_date, paid_by_date


@dataclass
class Ledger:
    """Each series is (B, F+1, P or 1).

    Attributes:
        course: what the rule does; None if the contract is held to its end.
    """

    problem: Problem
    paths: Paths
    course: Course | None = None

    @cached_property
    def reached(self) -> Tensor:
        """Whether no decision has ended the contract before that date."""
        return self._dates <= self._last

    @property
    def paid(self) -> Tensor:
        """With a payment that waits on the date that fixes it, at its value then. It has the
        terminal value only if there is a course."""
        flows = paid_by_date(self.problem, self.paths) * self.reached
        return flows if self.course is None else flows + self.on_fine_dates(self.course.paid)

    @property
    def end_chance(self) -> Tensor:
        alive = alive_by_date(self.problem, self.paths)[..., None]
        return (self._alive_before - alive) * self.reached + alive * (self._dates == self._last)

    @property
    def lagged(self) -> Lagged | None:
        """The payments in `paid` that wait."""
        if not (parts := self._lagged):
            return None
        return parts[0]._replace(amounts=torch.stack([part.amounts for part in parts]).sum(0))

    def owed(self, dates: np.ndarray, before_decisions: bool = False) -> Tensor | float:
        """(n, B, 1) on n fine dates, the value of the payments that are fixed and still wait."""
        parts = zip(self._lagged, (False, before_decisions), strict=False)
        return sum(part.owed(self.paths.grid, dates, early).T[..., None] for part, early in parts)

    def on_fine_dates(self, series: Tensor) -> Tensor:
        """(N+1, B, k) -> (B, F+1, k), with zeros between the step dates."""
        whole = series.new_zeros(series.shape[1], len(self._dates), series.shape[2])
        whole[:, :: self.paths.grid.substeps] = series.transpose(0, 1)
        return whole

    @cached_property
    def _lagged(self) -> list[Lagged]:
        """Those of the path alone, and then any that follow from decisions."""
        if (own := self.problem.payoff.lagged_flows(self.paths)) is None:
            return []
        parts = [own.amounts * self._alive_before * self.reached]
        if self.course is not None and self.course.lagged:
            parts.append(self.on_fine_dates(torch.cat(self.course.lagged, 2)))
        return [own._replace(amounts=amounts) for amounts in parts]

    @cached_property
    def _alive_before(self) -> Tensor:
        return F.pad(alive_by_date(self.problem, self.paths)[:, :-1], (1, 0), value=1)[..., None]

    @property
    def _dates(self) -> Tensor:
        return torch.arange(self.paths.grid.fine_steps + 1, device=self.paths.x.device)[:, None]

    @property
    def _last(self) -> Tensor | int:
        """(B, 1, P) the fine date on which a decision ends the contract, or the maturity."""
        grid = self.paths.grid
        steps = grid.steps if self.course is None else self.course.going.sum(0)[:, None]
        return steps * grid.substeps
