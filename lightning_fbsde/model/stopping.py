"""When the learned rule exercises."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.model.networks import Steps
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import reciprocal_or_zero

# Gives the continuation value (n, B, V) at some of the steps.
Continuation = Callable[[Steps], Tensor]

# What counts as a close call, as a share of the payoff's spread, and its extra weight.
_CLOSE, _CLOSE_WEIGHT = 0.03, 30


@dataclass(frozen=True)
class HoldToMaturity:
    """The rule of a contract with no early exercise."""

    features: PathFeatures

    def stop(self, continuation: Continuation) -> Tensor | None:
        """(N+1, B, V) where the rule stops; None if it has no choice."""
        return None

    def signals(self, held: Tensor) -> Tensor:
        """The continuation value (N, B, V) -> the same shape: whether to exercise, today
        included, once that date's events have happened."""
        return torch.zeros_like(held, dtype=torch.bool)

    def emphasis(self, held: Tensor, scale: Tensor) -> Tensor | float:
        """(N, B, V) the weight of each error in the continuation value, given its spread (V,)."""
        return 1.0

    def foresight(self, scheme: Scheme) -> Tensor:
        """(N+1, B, V) Y for one who knows the future."""
        return scheme.backward()


class StoppingRule(HoldToMaturity):
    """Exercise on the first exercise date where that beats the continuation value.

    `stop` leaves exercise today to the estimate, which can compare two known numbers.
    """

    @cached_property
    def early_steps(self) -> Steps:
        """The steps, after today and before maturity, that are exercise dates."""
        steps = self.features.problem.exercise.steps(self.features.grid)
        if not steps:
            return slice(0)
        even = range(steps[0], steps[-1] + 1, steps[1] - steps[0] if steps[1:] else 1)
        return slice(even.start, even.stop, even.step) if list(even) == steps else steps

    @property
    def exercise(self) -> Tensor:
        """(N+1, B, V) what exercise adds to each date's flows."""
        assert self.features.proceeds is not None
        return self.features.proceeds

    def allowed(self, skip_worthless: bool = True) -> Tensor:
        """(N+1, B, V): the dates at which one might stop.

        The holder of a payoff that is never negative never does well to exercise for nothing.
        """
        problem, early = self.features.problem, self.early_steps
        allowed = torch.zeros_like(self.exercise, dtype=torch.bool)
        skip = skip_worthless and problem.nonnegative and problem.exercise.by == "holder"
        allowed[early] = self.exercise[early] > 0 if skip else True
        if self.features.alive is not None:
            # On the date that it ends, exercise may still have come first.
            allowed &= (self.features.alive > 0) | (self.exercise != 0)
        allowed[-1] = True
        return allowed

    def unbeatable(self, steps: Steps) -> Tensor:
        """(n, B, V) where an issuer can end for nothing a contract that never pays less."""
        problem, exercise = self.features.problem, self.exercise[steps]
        if problem.nonnegative and problem.exercise.by == "issuer":
            return exercise <= 0
        return torch.zeros_like(exercise, dtype=torch.bool)

    def stop(self, continuation: Continuation) -> Tensor:
        stop, early, right = self.allowed(), self.early_steps, self.features.problem.exercise
        better = right.gain(self.exercise[early], continuation(early)) > 0
        stop[early] &= better | self.unbeatable(early)
        return stop

    def signals(self, held: Tensor) -> Tensor:
        right, exercise = self.features.problem.exercise, self.features.exercise
        assert exercise is not None
        allowed = self.allowed()[:-1]
        allowed[0] = right.today
        return allowed & (right.gain(exercise[:-1], held) > 0)

    def emphasis(self, held: Tensor, scale: Tensor) -> Tensor:
        # Decisions turn on tiny amounts, so close calls count for more.
        margin = (held - self.exercise[:-1]) * reciprocal_or_zero(scale)
        return 1 + self.allowed()[:-1] * (_CLOSE_WEIGHT / (1 + (margin / _CLOSE).square()))

    def foresight(self, scheme: Scheme) -> Tensor:
        return scheme.max_projection(self.allowed())


def stopping_rule(features: PathFeatures) -> HoldToMaturity:
    return (StoppingRule if features.problem.exercise.early else HoldToMaturity)(features)
