"""The simplest strategy: one mode, and one choice, which ends the contract.

Its recursions are running sums and maxima, so they need no loop over time.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.dates.grid import evenly
from lightning_fbsde.model.networks import Steps
from lightning_fbsde.model.recursion import Terms, summed_back
from lightning_fbsde.model.strategies.base import (
    Continuation,
    Course,
    Regression,
    Strategy,
    closeness,
)
from lightning_fbsde.sampling.readings import Readings
from lightning_fbsde.tensors import cached, reciprocal_or_zero


@dataclass(frozen=True)
class Stopping(Strategy):
    """Exercise today is left to the estimate, which can compare two known numbers.

    Attributes:
        stop: (N+1, B, V) where the rule stops; None for foresight.
        dates: the same shape: those that foresight chooses from, if not `allowed`.
    """

    stop: Tensor | None = None
    dates: Tensor | None = None

    def following(self, continuation: Continuation) -> Self:
        stop, early, right = self.allowed(), self._early, self.features.problem.exercise
        better = right.gain(self._exercise[early], continuation(early)) > 0
        stop[early] &= better | self.unbeatable(early)
        return replace(self, stop=stop)

    def foreseen_by(self, sign: int) -> Self:
        return replace(self, stop=None) if sign == self.features.problem.exercise.sign else self

    def exercising(self, dates: Tensor) -> Self:
        return replace(self, stop=self._stop & dates)

    def ending_today(self, where: Tensor) -> Self:
        return replace(self, stop=torch.cat([where.expand_as(self._stop[:1]), self._stop[1:]]))

    def allowed(self, skip_worthless: bool = True) -> Tensor:
        """(N+1, B, V): the dates at which one might stop.

        The holder of a payoff that is never negative never does well to exercise for nothing.
        """
        problem, early = self.features.problem, self._early
        allowed = torch.zeros_like(self._exercise, dtype=torch.bool)
        skip = skip_worthless and problem.nonnegative and problem.exercise.by == "holder"
        allowed[early] = self._exercise[early] > 0 if skip else True
        if self.features.alive is not None:
            # On the date that it ends, exercise may still have come first.
            allowed &= (self.features.alive > 0) | (self._exercise != 0)
        allowed[-1] = True
        return allowed

    def unbeatable(self, steps: Steps) -> Tensor:
        """(n, B, V) where an issuer can end for nothing a contract that never pays less."""
        problem, exercise = self.features.problem, self._exercise[steps]
        if problem.nonnegative and problem.exercise.by == "issuer":
            return exercise <= 0
        return torch.zeros_like(exercise, dtype=torch.bool)

    def signals(self, held: Tensor) -> Tensor:
        """The continuation value (N, B, V) -> the same shape: whether to exercise, today
        included, once that date's events have happened."""
        right, exercise = self.features.problem.exercise, self.features.exercise
        assert exercise is not None
        allowed = self.allowed()[:-1]
        allowed[0] = right.today
        return allowed & (right.gain(exercise[:-1], held) > 0)

    # Values

    def decided(self, step: int, held: Tensor) -> Tensor:
        exercise = self._exercise[step]
        if step == self.features.grid.steps:
            return exercise
        if self.stop is not None:
            return exercise.where(self.stop[step], held)
        better = self.features.problem.exercise.gain(exercise, held) > 0
        return exercise.where(self._dates[step] & better, held)

    def best(self, readings: Readings, date: int, held: Tensor | None) -> Tensor:
        assert readings.proceeds is not None
        exercise = readings.proceeds[date]
        return exercise if held is None else self.features.problem.exercise.better(exercise, held)

    def values(self, terms: Terms) -> Tensor:
        stop, exercise, last = self.stop, self._exercise, self.features.grid.steps
        if stop is None:
            best = self._ranked(terms).flip(0).cummax(0).values.flip(0)
            final = self.features.problem.exercise.sign * best
        elif terms.stiff_ratio is None:
            dates = torch.arange(last + 1, device=stop.device)[:, None, None]
            when = torch.where(stop, dates, last).flip(0).cummin(0).values.flip(0)
            final = terms.hedged_cash(self._exercise).gather(0, when)
        else:
            ratio, added = terms.ratio * ~stop[:-1], exercise[:-1].where(stop[:-1], terms.added)
            return summed_back(torch.cat([ratio, 0 * ratio[:1]]), torch.cat([added, exercise[-1:]]))
        return (final + terms.hedged) / terms.deflator

    def value(self, terms: Terms) -> Tensor:
        if self.stop is None:
            return self.features.problem.exercise.sign * self._ranked(terms).amax(0)
        return terms.hedged_cash(self._exercise).gather(0, self.stop.max(0, keepdim=True).indices)[
            0
        ]

    # Of a rule

    def chosen(self, held: Tensor) -> Tensor:
        return self._exercise.where(self._stop, torch.cat([held, self.features.terminal[None]]))

    @cached
    def course(self) -> Course:
        stops = self._stop.cumsum(0)
        return Course(self._exercise * (self._stop & (stops == 1)), stops == 0, {})

    def outcome(self) -> tuple[Tensor | float, Tensor]:
        return 0.0, self._stop[:-1].any(0)

    def in_mode(self, series: Tensor) -> Tensor:
        return series

    def deflator(self, terms: Terms) -> Tensor:
        return terms.deflator

    # Training

    def mean_square(self, errors: Tensor, scale: Tensor) -> Tensor:
        return errors.square().mean((0, 1))

    def regression_loss(self, fit: Regression) -> Tensor:
        margin = (fit.held - self._exercise[:-1]) * reciprocal_or_zero(fit.scale)
        return (fit.squares * (1 + self.allowed()[:-1] * closeness(margin))).mean()

    @property
    def _exercise(self) -> Tensor:
        """(N+1, B, V) what exercise adds to each date's flows."""
        assert self.features.proceeds is not None
        return self.features.proceeds

    @property
    def _stop(self) -> Tensor:
        assert self.stop is not None
        return self.stop

    @cached
    def _early(self) -> Steps:
        """The steps, after today and before maturity, that are exercise dates."""
        return evenly(self.features.problem.exercise.steps(self.features.grid))

    @cached
    def _dates(self) -> Tensor:
        return self.allowed(self.skip_worthless) if self.dates is None else self.dates

    def _ranked(self, terms: Terms) -> Tensor:
        """`Terms.hedged_cash`, signed so that the best date that is allowed has the most."""
        cash = self.features.problem.exercise.sign * terms.hedged_cash(self._exercise)
        return cash.where(self._dates, -torch.inf)
