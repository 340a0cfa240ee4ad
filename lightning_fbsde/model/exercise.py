"""When exercise is possible, and when the learned rule takes it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fbsde.sampling.batch import History


@dataclass(frozen=True)
class ExerciseRule:
    """Exercise on the first exercise date where that pays more than the continuation value."""

    history: History

    @property
    def early_steps(self) -> slice:
        """The steps, before maturity, that are exercise dates."""
        steps = self.history.grid.steps
        stride = steps // (self.history.problem.exercise_dates or 1)
        return slice(stride, steps, stride)

    @property
    def exercise(self) -> Tensor:
        """(N+1, B, V) what exercise pays."""
        assert self.history.exercise is not None
        return self.history.exercise

    def allowed(self, skip_worthless: bool = True) -> Tensor:
        """(N+1, B, V): the dates at which a holder might stop.

        A payoff that is never negative is never worth exercising early for nothing.
        """
        allowed = torch.zeros_like(self.exercise, dtype=torch.bool)
        skip = skip_worthless and self.history.problem.payoff.nonnegative
        allowed[self.early_steps] = self.exercise[self.early_steps] > 0 if skip else True
        allowed[-1] = True
        return allowed

    def stop(self, continuation: Tensor) -> Tensor:
        """(N+1, B, V): where the rule stops, given the continuation value on `early_steps`."""
        stop = self.allowed()
        stop[self.early_steps] &= self.exercise[self.early_steps] > continuation
        return stop
