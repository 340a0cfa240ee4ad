"""When exercise is possible, and when the learned rule takes it."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.model.networks import Steps
from lightning_fbsde.sampling.batch import History


@dataclass(frozen=True)
class ExerciseRule:
    """Exercise on the first exercise date where that beats the continuation value.

    Exercise today is left to the estimate, which can compare two known numbers.
    """

    history: History

    @cached_property
    def early_steps(self) -> Steps:
        """The steps, after today and before maturity, that are exercise dates."""
        steps = self.history.problem.exercise_steps(self.history.grid)
        if not steps:
            return slice(0)
        even = range(steps[0], steps[-1] + 1, steps[1] - steps[0] if steps[1:] else 1)
        return slice(even.start, even.stop, even.step) if list(even) == steps else steps

    @property
    def exercise(self) -> Tensor:
        """(N+1, B, V) what exercise pays."""
        assert self.history.exercise is not None
        return self.history.exercise

    def allowed(self, skip_worthless: bool = True) -> Tensor:
        """(N+1, B, V): the dates at which one might stop.

        The holder of a payoff that is never negative never does well to exercise for nothing.
        """
        problem, early = self.history.problem, self.early_steps
        allowed = torch.zeros_like(self.exercise, dtype=torch.bool)
        skip = skip_worthless and problem.payoff.nonnegative and problem.exercise_sign > 0
        allowed[early] = self.exercise[early] > 0 if skip else True
        if self.history.alive is not None:
            allowed &= self.history.alive > 0
        allowed[-1] = True
        return allowed

    def stop(self, continuation: Tensor) -> Tensor:
        """(N+1, B, V): where the rule stops, given the continuation value on `early_steps`."""
        stop, early = self.allowed(), self.early_steps
        stop[early] &= (
            self.history.problem.exercise_sign * (self.exercise[early] - continuation) > 0
        )
        return stop
