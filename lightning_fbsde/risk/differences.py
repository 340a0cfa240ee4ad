"""Derivatives by differences on common random numbers, with the frozen hedge as a control variate.

Differences at two sizes of shift are extrapolated to none. Under early exercise they are of the
learned rule's value, which is optimal to first order. The rule can be worse in a shifted market
than in its own, by up to the gap between the bounds. So differences of that gap count as error.
A nonlinear driver's tangent is optimal to first order too, and is taken anew on the shifted paths.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.price import Price
from lightning_fbsde.risk.factors import Factor, Sensitivity, aged, enough, from_the_gap, sampler_in
from lightning_fbsde.risk.stencils import (
    SHARES,
    Derivatives,
    Stencil,
    extrapolated,
    room,
    spot_stencil,
)
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# Paths for one Greek, shared between its entries, and the fewest for one entry.
PATHS, _FEWEST = 330_000, 512
# The batch index of a rough look, apart from those of other pilots.
_ROUGH = 15

Task = Callable[[Sampler, Noise], Derivatives[Tensor]]


@dataclass
class Shift:
    """Differences in one factor, which is one of so many `entries`.

    Attributes:
        exercised: (V,) where the contract is taken to be exercised today.
        other: a second spot. The second derivative is then the mixed one.
        smooth: false if the value showed a kink even at the smallest shift.
    """

    factor: Factor
    price: Price
    exercised: Tensor
    entries: int
    other: Factor | None = None
    smooth: bool = True

    def __post_init__(self) -> None:
        self.context, most = self.factor.context, self.factor.context.evaluation.max_paths
        self.paths = max(min(most, PATHS) // self.entries, min(_FEWEST, most))

    def derivatives(self, orders: list[int]) -> list[Sensitivity]:
        """One (V,) for each order."""
        (stencil, task), evaluation = self._chosen, self.context.evaluation
        allowed, scale = evaluation.largest_error(self.price.y0.mean), self.factor.scale
        scales = {1: scale, 2: scale * (self.other or self.factor).scale}
        for measured in self.context.measure(Purpose.GREEKS, self.paths, task):
            errors = {k: measured[k - 1].value.stderr[0] for k in orders}
            precise = all((e <= enough(allowed, k, scales[k])).all() for k, e in errors.items())
            if precise and measured.first.value.paths >= evaluation.least_paths / self.entries:
                break
        found = []
        for k in orders:
            both, correction = measured[k - 1].value, measured[k - 1].correction.mean[0].abs()
            left = correction * (10 * correction / both.mean[0].abs().clamp(min=1e-300)).clamp(
                max=1
            )
            rounding = 1e-7 * self.price.y0.mean.abs() / stencil.step**k
            bias = torch.stack([left, from_the_gap(both.mean, both.stderr)[1], rounding])
            found.append(Sensitivity(both.mean[0], both.stderr[0], bias.norm(dim=0)))
        return found

    def variance(self, order: int) -> Tensor:
        """(V,) that of one path's derivative, roughly: at the widest shift, on a few paths."""
        factor, stencil = self.factor, Stencil(SHARES[0] * self.factor.scale)
        if factor.what == "time" or self.other:
            task = self._chosen[1]
        elif factor.what == "spot":
            task = self._in_market(self._widest)
        else:
            task = self._in_market(stencil)
        found = next(self.context.measure(Purpose.PILOT_ESTIMATE, 2 * _FEWEST, task, _ROUGH))
        return found[order - 1].value.variance[0]

    @property
    def _widest(self) -> Stencil:
        asset, scale = self.factor.asset, self.factor.scale
        return spot_stencil(self.context.problem, asset, SHARES[0] * scale, scale)

    @cached_property
    def _chosen(self) -> tuple[Stencil, Task]:
        factor, problem = self.factor, self.context.problem
        stencil = Stencil(SHARES[0] * factor.scale)
        if factor.what == "time":
            return stencil, self._in_time(stencil)
        if factor.what != "spot":
            if problem.exercise.early:
                # The frozen hedge widens the gap less in a nearer market, but jumps are noisier.
                sizes = (stencil, Stencil(SHARES[1] * factor.scale))
                stencil = min(sizes, key=self._foreseen_error)
            return stencil, self._in_market(stencil)
        if self.other is not None:
            return self._in_two_spots(self.other)
        widest = self._widest
        for attempt, share in enumerate(SHARES):
            stencil = widest._replace(step=widest.step * share / SHARES[0])
            task = self._in_market(stencil)
            self.smooth = not _sees_kink(self._pilot(task, attempt))
            if self.smooth:
                break
        return stencil, task

    def _pilot(self, task: Task, attempt: int = 0) -> Derivatives[Moments]:
        """A first look, on paths that are not reported."""
        paths = self.paths // 4 + 2
        return next(self.context.measure(Purpose.PILOT_ESTIMATE, paths, task, 8 + attempt))

    def _foreseen_error(self, stencil: Stencil) -> float:
        """That of the first derivative, from pilot paths."""
        both = self._pilot(self._in_market(stencil)).first.value
        noise = both.stderr[0] * (both.paths / self.paths) ** 0.5
        return float(noise.hypot(from_the_gap(both.mean, both.stderr)[1]).norm())

    def _value(self, sampler: Sampler, noise: Noise) -> Tensor:
        """(B, 2, V): the value under the rule, and the gap between the bounds."""
        batch, today = sampler.assemble(noise), self.exercised
        samples = self.context.samples(batch)
        rule, dual = (each.double() for each in samples.bounds or (samples.y0, samples.y0))
        value, gap = samples.attained.double(), (dual - rule) * ~today
        if today.any():
            value = value.where(~today, batch.features.ended_today())
        return torch.stack([value, gap], 1)

    def _in_market(self, stencil: Stencil) -> Task:
        samplers = {k: self.factor.sampler(k * stencil.step) for k in stencil.multiples}

        def task(sampler: Sampler, noise: Noise) -> Derivatives[Tensor]:
            each = {**samplers, 0: sampler} if self.factor.what == "spot" else samplers
            return stencil.derivatives({k: self._value(s, noise) for k, s in each.items()})

        return task

    def _in_two_spots(self, other: Factor) -> tuple[Stencil, Task]:
        first, problem = self.factor, self.context.problem
        one, two = (
            min(
                spot_stencil(problem, each.asset, SHARES[0] * each.scale, each.scale).step,
                min(room(problem, each.asset).values()) / 2.2,
            )
            for each in (first, other)
        )
        if not one * two:
            raise SettingError("a spot is on a barrier")

        def corner(i: int, j: int) -> Sampler:
            moved = first.of(problem.process).shifted(i * one)
            return sampler_in(self.context, other.of(moved).shifted(j * two))

        squares = [{(i, j): corner(i, j) for i in (-k, k) for j in (-k, k)} for k in (1, 2)]

        def task(sampler: Sampler, noise: Noise) -> Derivatives[Tensor]:
            terms = ([self._value(s, noise) / (i * j) for (i, j), s in c.items()] for c in squares)
            mixed = extrapolated((torch.stack(each).mean(0) / (one * two) for each in terms), 2)
            return Derivatives(mixed, mixed)

        return Stencil((one * two) ** 0.5), task

    def _in_time(self, stencil: Stencil) -> Task:
        first = self.context.sampler.simulated.dates[1]
        step = min(stencil.step / 20, first / 3)
        later = [aged(self.context, k * step) for k in (0, 1, 2)]

        def task(sampler: Sampler, noise: Noise) -> Derivatives[Tensor]:
            v = [self._value(each, noise.aged(k * step / first)) for k, each in enumerate(later)]
            return Derivatives(extrapolated(((v[k] - v[0]) / (k * step) for k in (1, 2)), 1))

        return task


def _sees_kink(measured: Derivatives[Moments]) -> bool:
    """Whether the two sizes of shift disagree by more than a smooth value would make them."""
    return any(
        (correction.mean.abs() > 4 * correction.stderr + 0.02 * value.mean.abs())[0].any()
        for value, correction in filter(None, measured)
    )
