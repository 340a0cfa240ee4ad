"""From the moments of the paths to the price, its bounds and its interval."""

from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.estimation.bias import american
from lightning_fbsde.estimation.bias.driver import driver_bias
from lightning_fbsde.estimation.bias.refinement import Refinement
from lightning_fbsde.estimation.bias.stress import Stresses
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import NORMAL_95, Moments
from lightning_fbsde.estimation.pathwise import Measured
from lightning_fbsde.model.schemes.base import Bounds


@dataclass
class Price:
    """Every tensor is (V,).

    Attributes:
        sampled: the moments of `pathwise`; with a nested gap, `y0` is the rule's value.
        gap: the distances from that to the nested bounds, if they are used.
        stress: what a driver may add beyond the second order, if there is no early exercise.
        exercise: what the contract pays if it is exercised today, if that is possible.
        unbeatable: whether going on cannot be better than that, whatever the paths show.
        random: whether the paths differ, and the contract goes on after today.
        lag_bias: what a driver may change in the payments that wait.
    """

    context: EvaluationContext
    sampled: Measured
    refinement: Refinement
    gap: Bounds[Moments] | None
    stress: Stresses | None
    exercise: Tensor | None
    unbeatable: Tensor
    random: bool
    lag_bias: Tensor | float = 0.0

    @cached_property
    def held(self) -> Measured:
        """The estimates if one does not exercise today."""

        def corrected(estimate: Moments) -> Moments:
            return reduce(Moments.plus, self.refinement.corrections, estimate)

        y0, bounds, tangent = corrected(self.sampled.y0), self.sampled.bounds, self.sampled.tangent
        bounds = bounds and Bounds(*map(corrected, bounds))
        tangent = tangent and tangent._replace(value=corrected(tangent.value))
        ruled = self.sampled.ruled and corrected(self.sampled.ruled)
        if self.gap is not None:
            (rule, dual), sign = self.gap, self._right.sign
            bounds = Bounds(y0.plus(rule, -sign), y0.plus(dual, sign))
            y0 = y0.plus(rule, -sign / 2).plus(dual, sign / 2)
        return self.sampled._replace(y0=y0, bounds=bounds, ruled=ruled, tangent=tangent)

    @cached_property
    def measured(self) -> Measured:
        """The same, or the known value of exercise today where that is better."""
        held, exercise = self.held, self.exercise
        if exercise is None or held.bounds is None:
            return held

        def best(estimate: Moments) -> Moments:
            paths, mean, variance = estimate
            gain = self._right.gain(exercise, mean)
            taken, clear = (
                (gain > 0) | self.unbeatable,
                (gain > 4 * estimate.stderr) | self.unbeatable,
            )
            return Moments(paths, exercise.where(taken, mean), variance * ~clear)

        bounds = Bounds(*map(best, held.bounds))
        middle = (bounds.rule.mean + bounds.dual.mean) / 2
        return held._replace(y0=best(held.y0)._replace(mean=middle), bounds=bounds)

    @property
    def y0(self) -> Moments:
        return self.measured.y0

    @property
    def exercised_today(self) -> Tensor:
        return self.y0.mean == (torch.nan if self.exercise is None else self.exercise)

    @property
    def largest_stderr(self) -> Tensor:
        return torch.stack([each.stderr for each in self._estimates]).amax(0)

    @property
    def side_noise(self) -> Tensor:
        """The error of the corrections and the nested gap, which more paths cannot shrink."""
        parts = [*self.refinement.corrections, *(self.gap or ())]
        return sum((part.stderr**2 for part in parts), 0 * self.y0.mean).sqrt()

    @property
    def driver_bias(self) -> Tensor:
        """On the side where it is larger."""
        return torch.maximum(*self._driver_sides)

    @cached_property
    def _driver_sides(self) -> tuple[Tensor, Tensor]:
        """Below the interval and above it. Exercise today may be so good that it does not count."""
        below, above = driver_bias(self.sampled, self.stress, self.context.problem.traits.convexity)
        held, best = self.held.bounds, self.measured.bounds
        if not (held and best):
            return below, above
        worse, better = self._right.ordered(below, above)
        far = 0 if self.held.thinning is None else american.distance(self.held.thinning)
        better = (better - (self._right.gain(best.dual.mean, held.dual.mean) - far).relu()).relu()
        if self.exercise is not None:
            worse = torch.minimum(worse, self._right.gain(best.rule.mean, self.exercise))
        return self._right.ordered(worse, better * ~self.unbeatable)

    @property
    def distance(self) -> Tensor:
        """How far exercise at any time could lie beyond the bounds."""
        held, best = self.held, self.measured.bounds
        if not (held.thinning and held.bounds and best):
            return torch.zeros_like(self.y0.mean)
        taken_today = self._right.gain(best.dual.mean, held.bounds.dual.mean)
        distance = (american.distance(held.thinning) - taken_today).relu()
        return distance * ~self.unbeatable

    @property
    def unseen(self) -> Tensor:
        """What an event that changes the value by its own size could add, if no path showed it.

        With 95% confidence, its chance is below 3 / paths.
        """
        known = self.exercised_today & (self.y0.variance == 0)
        return self.random * ~known * 3 * self.y0.mean.abs() / self.y0.paths

    @property
    def either_way(self) -> Tensor:
        """What the bias adds to each side, apart from what only stretches the bounds one way."""
        below, above = self._driver_sides
        driver = torch.minimum(below, above) if self.held.bounds else (below + above) / 2
        return self.refinement.bias + self.lag_bias + driver

    @property
    def bias(self) -> Tensor:
        return torch.maximum(*self._margins)

    @property
    def _margins(self) -> tuple[Tensor, Tensor]:
        """What the bias adds to the interval, below and above."""
        both = self.refinement.bias + (self.unseen - NORMAL_95 * self.largest_stderr).relu()
        both = both + self.lag_bias
        down, up = self._right.ordered(both, both + self.distance)
        return down + self._driver_sides[0], up + self._driver_sides[1]

    @property
    def interval(self) -> Tensor:
        """(V, 2)."""
        # When the bounds all but meet, noise can swap them.
        ends = torch.stack(
            [m.mean + s * NORMAL_95 * m.stderr for m in self._estimates for s in (-1, 1)]
        )
        down, up = self._margins
        return torch.stack([ends.amin(0) - down, ends.amax(0) + up], 1)

    @property
    def _estimates(self) -> list[Moments]:
        return [self.y0, *(self.measured.bounds or ())]

    @property
    def _right(self) -> Exercise:
        return self.context.problem.exercise
