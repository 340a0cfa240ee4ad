"""Derivatives by differences on common random numbers, with the frozen hedge as a control variate.

Differences at two sizes of shift are extrapolated to none. Under early exercise they are of the
learned rule's value, which is optimal to first order. The rule can be worse in a shifted market
than in its own, by up to the gap between the bounds. So differences of that gap count as error.
A nonlinear driver's tangent is optimal to first order too, and is taken anew on the shifted paths.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.problems.shifts import in_market
from lightning_fbsde.risk.stencils import Derivatives, Stencil, extrapolated, spot_stencil
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# Shifts, as shares of the scale over which the value changes. The first that sees no kink is used.
_SHARES = (0.1, 0.025, 0.006, 0.0015)
# Paths for one kind of shift, shared between the assets, and the fewest for one asset.
_PATHS, _FEWEST = 330_000, 512
# By order: the error that is enough, over the scale, in units of the tolerance of the price.
_LOOSER = {1: 2.4, 2: 16}

Task = Callable[[Sampler, Noise], Derivatives[Tensor]]


@dataclass
class Shift:
    """One risk factor of one of so many assets, or time.

    Attributes:
        smooth: false if the value showed a kink even at the smallest shift.
    """

    estimator: Estimator
    what: str
    asset: int
    assets: int
    smooth: bool = True

    @cached_property
    def context(self) -> EvaluationContext:
        return self.estimator.once_refined

    @cached_property
    def scale(self) -> float:
        """About how far the quantity must move to change the value by its own size."""
        problem = self.context.problem
        if self.what == "time":
            return problem.maturity
        level = problem.process.risk_factor_of(self.what, self.asset).level
        if self.what == "volatility":
            if not level:
                raise SettingError("the volatility is zero")
            return level / 2
        spread = final_spreads(self.context)[self.asset] / (
            abs(problem.start_prices[self.asset]) or 1
        )
        spread = min(max(spread, 0.01), 0.5)
        return spread * (abs(level) or 1) if self.what == "spot" else spread / problem.maturity

    def derivatives(self, orders: list[int]) -> Tensor:
        """(orders, 3, V): each derivative, its error, and the part of that which is not noise."""
        context, price, scale = self.context, self.estimator.price, self.scale
        evaluation, most = context.evaluation, context.evaluation.max_paths
        paths = max(min(most, _PATHS) // self.assets, min(_FEWEST, most))
        stencil, task = self._chosen(paths)
        allowed = evaluation.largest_error(price.y0.mean)
        for measured in context.measure(Purpose.GREEKS, paths, task):
            errors = {k: measured[k - 1].value.stderr[0] for k in orders}
            precise = all((e <= _LOOSER[k] * allowed / scale**k).all() for k, e in errors.items())
            if precise and measured.first.value.paths >= evaluation.least_paths / self.assets:
                break
        # The price's own doubt can change by as much as itself over the scale.
        doubt = price.bias + gap_between(price.measured) + price.refinement.beyond_first
        found = []
        for k in orders:
            both, correction = measured[k - 1].value, measured[k - 1].correction.mean[0].abs()
            value, noise, rule = both.mean[0], both.stderr[0], _from_the_gap(both)
            left = correction * (10 * correction / value.abs().clamp(min=1e-300)).clamp(max=1)
            rounding = 1e-7 * price.y0.mean.abs() / stencil.step**k
            bias = torch.stack([left, rule, doubt / scale**k / self.assets**0.5, rounding]).norm(
                dim=0
            )
            found.append(torch.stack([value, noise.hypot(bias), bias]))
        return torch.stack(found)

    def sampler(self, size: float) -> Sampler:
        """That of the market moved by `size`."""
        context, problem = self.context, self.context.problem
        moved = in_market(
            problem, problem.process.risk_factor_of(self.what, self.asset).shifted(size)
        )
        return context.model.adapt(replace(context.sampler, problem=moved)).on(context.source.like)

    def _chosen(self, paths: int) -> tuple[Stencil, Task]:
        stencil = Stencil(_SHARES[0] * self.scale)
        if self.what == "time":
            return stencil, self._in_time(stencil)
        if self.what != "spot":
            if self.context.problem.exercise.early:
                # The frozen hedge widens the gap less in a nearer market, but jumps are noisier.
                sizes = (stencil, Stencil(_SHARES[1] * self.scale))
                stencil = min(sizes, key=lambda each: self._foreseen_error(each, paths))
            return stencil, self._in_market(stencil)
        widest = spot_stencil(self.context.problem, self.asset, stencil.step, self.scale)
        for attempt, share in enumerate(_SHARES):
            stencil = widest._replace(step=widest.step * share / _SHARES[0])
            task = self._in_market(stencil)
            self.smooth = not _sees_kink(self._pilot(task, paths, attempt))
            if self.smooth:
                break
        return stencil, task

    def _pilot(self, task: Task, paths: int, attempt: int = 0) -> Derivatives[Moments]:
        """A first look, on paths that are not reported."""
        return next(self.context.measure(Purpose.PILOT_ESTIMATE, paths // 4 + 2, task, 8 + attempt))

    def _foreseen_error(self, stencil: Stencil, paths: int) -> float:
        """That of the first derivative on so many paths, from pilot paths."""
        both = self._pilot(self._in_market(stencil), paths).first.value
        noise = both.stderr[0] * (both.paths / paths) ** 0.5
        return float(noise.hypot(_from_the_gap(both)).norm())

    def _value(self, sampler: Sampler, noise: Noise) -> Tensor:
        """(B, 2, V): the value under the rule, and the gap between the bounds."""
        batch, today = sampler.assemble(noise), self.estimator.price.exercised_today
        samples = self.context.samples(batch)
        rule, dual = (each.double() for each in samples.bounds or (samples.y0, samples.y0))
        value, gap = samples.attained.double(), (dual - rule) * ~today
        if today.any():
            value = value.where(~today, batch.features.ended_today())
        return torch.stack([value, gap], 1)

    def _in_market(self, stencil: Stencil) -> Task:
        samplers = {k: self.sampler(k * stencil.step) for k in stencil.multiples}

        def task(sampler: Sampler, noise: Noise) -> Derivatives[Tensor]:
            each = {**samplers, 0: sampler} if self.what == "spot" else samplers
            return stencil.derivatives({k: self._value(s, noise) for k, s in each.items()})

        return task

    def _in_time(self, stencil: Stencil) -> Task:
        base, like = self.context.sampler, self.context.source.like
        first = base.simulated.dates[1]
        step = min(stencil.step / 20, first / 3)
        aged = [
            replace(base, grid=base.simulated.later(k * step), refinement=1).on(like)
            for k in (0, 1, 2)
        ]

        def task(sampler: Sampler, noise: Noise) -> Derivatives[Tensor]:
            v = [self._value(each, noise.aged(k * step / first)) for k, each in enumerate(aged)]
            return Derivatives(extrapolated(((v[k] - v[0]) / (k * step) for k in (1, 2)), 1))

        return task


def final_spreads(context: EvaluationContext) -> list[float]:
    """Half the range of the middle 68% of each component at maturity."""
    ends = context.source.batch(Purpose.PILOT, 0, 256).features.x[-1]
    low, high = ends.quantile(ends.new_tensor([0.16, 0.84]), 0)
    return ((high - low) / 2).tolist()


def _from_the_gap(both: Moments) -> Tensor:
    """(V,) the part of the gap's derivative that is not noise."""
    return (both.mean.abs() - both.stderr)[1].relu()


def _sees_kink(measured: Derivatives[Moments]) -> bool:
    """Whether the two sizes of shift disagree by more than a smooth value would make them."""
    return any(
        (correction.mean.abs() > 4 * correction.stderr + 0.02 * value.mean.abs())[0].any()
        for value, correction in filter(None, measured)
    )
