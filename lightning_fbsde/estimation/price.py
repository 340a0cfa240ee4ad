"""From the moments of the paths to the price, its bounds and its interval."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.estimation import american
from lightning_fbsde.estimation.estimate import NORMAL_95
from lightning_fbsde.estimation.linearised import driver_bias
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.refinement import Refinement
from lightning_fbsde.estimation.trial import Measured, Trial

_ESTIMATES = ("y0", "lower", "upper")


@dataclass
class Price:
    """Every tensor is (V,).

    Attributes:
        sampled: the moments of `pathwise`; with a nested gap, `y0` is the rule's value.
        gap: the distance from that to the nested bound, if it is used.
        exercise: what exercise today pays, if it is possible.
    """

    trial: Trial
    sampled: Measured
    refinement: Refinement
    gap: Moments | None
    exercise: Tensor | None

    @cached_property
    def held(self) -> Measured:
        """The estimates if one does not exercise today."""
        held = dict(self.sampled)
        for name in {*_ESTIMATES, "tangent"} & set(held):
            for change in self.refinement.corrections:
                held[name] = _plus(held[name], change)
        if self.gap is not None:
            rule, sign = held["y0"], self.trial.problem.exercise_sign
            held["lower"], held["upper"] = (rule, _plus(rule, self.gap, sign))[::sign]
            held["y0"] = _plus(rule, self.gap, sign / 2)
        return held

    @cached_property
    def measured(self) -> Measured:
        """The same, or the known value of exercise today where that is better."""
        if self.exercise is None:
            return self.held
        best = dict(self.held)
        for name in _ESTIMATES:
            paths, mean, variance = best[name]
            advantage = self.trial.problem.exercise_sign * (self.exercise - mean)
            clear = advantage > 4 * best[name].stderr
            best[name] = Moments(
                paths, mean.where(advantage <= 0, self.exercise), variance * ~clear
            )
        middle = (best["lower"].mean + best["upper"].mean) / 2
        return {**best, "y0": best["y0"]._replace(mean=middle)}

    @property
    def y0(self) -> Moments:
        return self.measured["y0"]

    @property
    def exercised_today(self) -> Tensor:
        return self.y0.mean == (torch.nan if self.exercise is None else self.exercise)

    @property
    def largest_stderr(self) -> Tensor:
        return torch.stack([each.stderr for each in self._estimates]).amax(0)

    @property
    def side_noise(self) -> Tensor:
        """The error of the corrections and the nested gap, which more paths cannot shrink."""
        parts = [*self.refinement.corrections, *([self.gap] if self.gap else [])]
        return sum((part.stderr**2 for part in parts), 0 * self.y0.mean).sqrt()

    @property
    def driver_bias(self) -> Tensor:
        if "tangent" not in self.sampled:
            return torch.zeros_like(self.y0.mean)
        return driver_bias(self.sampled, self.trial.sampler.grid.steps)

    @property
    def distance(self) -> Tensor:
        """How far exercise at any time could lie beyond the bounds."""
        held, sign = self.held, self.trial.problem.exercise_sign
        if "halved" not in held:
            return torch.zeros_like(self.y0.mean)
        dual = "upper" if sign > 0 else "lower"
        taken_today = sign * (self.measured[dual].mean - held[dual].mean)
        return (american.distance(held["halved"], held["quartered"]) - taken_today).relu()

    @property
    def either_way(self) -> Tensor:
        """The part of the bias whose sign is not known."""
        return self.refinement.bias + self.driver_bias

    @property
    def bias(self) -> Tensor:
        return self.either_way + self.distance

    @property
    def interval(self) -> Tensor:
        """(V, 2)."""
        # When the bounds all but meet, noise can swap them.
        ends = torch.stack(
            [m.mean + s * NORMAL_95 * m.stderr for m in self._estimates for s in (-1, 1)]
        )
        down, up = (self.either_way, self.bias)[:: self.trial.problem.exercise_sign]
        return torch.stack([ends.amin(0) - down, ends.amax(0) + up], 1)

    @property
    def _estimates(self) -> list[Moments]:
        return [self.measured[name] for name in _ESTIMATES if name in self.measured]


def _plus(estimate: Moments, other: Moments, weight: float = 1) -> Moments:
    """An estimate plus a multiple of an independent one."""
    paths, mean, variance = estimate
    return Moments(
        paths, mean + weight * other.mean, variance + paths * (weight * other.stderr) ** 2
    )
