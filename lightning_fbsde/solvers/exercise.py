"""When exercise is possible, and when the learned rule takes it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem


@dataclass(frozen=True)
class ExerciseRule:
    """Exercise on the first exercise date where that pays more than the continuation value."""

    problem: Problem
    grid: TimeGrid

    @property
    def early_steps(self) -> slice:
        """The steps, before maturity, that are exercise dates."""
        stride = self.grid.steps // (self.problem.exercise_dates or 1)
        return slice(stride, self.grid.steps, stride)

    def allowed(self, exercise: Tensor, skip_worthless: bool = True) -> Tensor:
        """(N+1, B, V): the dates at which a holder might stop, given the exercise values.

        A payoff that is never negative is never worth exercising early for nothing.
        """
        allowed = torch.zeros_like(exercise, dtype=torch.bool)
        skip = skip_worthless and self.problem.payoff.nonnegative
        allowed[self.early_steps] = exercise[self.early_steps] > 0 if skip else True
        allowed[-1] = True
        return allowed

    def stop(self, exercise: Tensor, continuation: Tensor) -> Tensor:
        """(N+1, B, V): where the rule stops, given the continuation value on `early_steps`."""
        stop = self.allowed(exercise)
        stop[self.early_steps] &= exercise[self.early_steps] > continuation
        return stop
