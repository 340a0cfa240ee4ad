"""The scheme for any driver: the linear BSDE of its tangent along the learned Y and Z.

That lies below the true one if the driver is convex, and above it if concave.
"""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from lightning_fbsde.dates.curves import forward
from lightning_fbsde.model.recursion import Terms, so_far, summed_back
from lightning_fbsde.model.schemes.base import Bounds, Scheme, Tangent, at_steps
from lightning_fbsde.model.schemes.discounted import discount_factors
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, Piece, per_unit
from lightning_fbsde.model.schemes.heun import HeunScheme
from lightning_fbsde.model.schemes.linear import Expected, LinearScheme
from lightning_fbsde.model.schemes.linearisation import (
    Integrals,
    TangentStep,
    bounded_exp,
    tempered,
)
from lightning_fbsde.model.schemes.probe import Probe
from lightning_fbsde.model.schemes.remainder import Remainder
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.inner_paths import Continuations
from lightning_fbsde.tensors import cached, dot

_HEAVIEST = 20


class TangentScheme(LinearScheme):
    """Its deflator holds the change of measure."""

    has_tangent = True
    # Y and Z over each step, if inner paths know them better than the networks do.
    _inner: Expected | None = None
    # (N, B, 1) or a number: one where the change of measure is wanted.
    _weighs: Tensor | float = 1.0

    def for_training(self) -> Scheme:
        return UnweightedScheme(self.features, self.hedged)

    def for_pilot(self) -> Scheme:
        return HeunScheme(self.features, self.hedged)

    def forward(self, y0: Tensor) -> Tensor:
        return self.for_pilot().forward(y0)

    def realised(self, y: Tensor) -> Tensor:
        return self.for_pilot().realised(y)

    def _backward(self, strategy: Strategy | None) -> Tensor:
        if strategy is not None:
            return strategy.values(self.terms)
        ratio, last = self._ratio, self.features.terminal.expand_as(self.martingale[:1])
        return summed_back(torch.cat([ratio, 0 * ratio[:1]]), torch.cat([self.terms.added, last]))

    def held(self, y: Tensor) -> Tensor:
        return self._ratio * (y[1:] + self.step.income) - self.terms.martingale

    def continuation_from(self, first: Tensor, rule: Strategy | None) -> Tensor:
        twin = TangentScheme(self.features, self.hedged)
        steps = torch.arange(self.grid.steps, device=first.device)
        twin._weighs = (steps[:, None] >= first)[..., None].to(self.martingale)
        worth, curvature = twin.held(twin.backward(rule)), twin._remainder.curvature(rule)
        if rule is None:
            return at_steps(worth + summed_back(twin._ratio, curvature), first)
        # What the curvature adds is the value of a flow of that size.
        bent = replace(twin.terms, martingale=twin.terms.martingale - curvature)
        return at_steps(twin.held(rule.values(bent)) + curvature, first)

    def control(self) -> Tensor:
        factors = discount_factors(self.features)
        return so_far(factors[:-1] * self.martingale) / factors

    # The linear BSDE

    @cached
    def step(self) -> TangentStep:
        """Every step at once: (N, B, V)."""
        features, y = self.features, self.hedged.continuation()
        point = per_unit(y, self.z.detach(), features.alive, slice(-1))
        dw, dt = self.hedged.dw[:, :, None], self.grid.spans(y)[:, None, None]
        start, end = (self.driver.planes(*point, end) for end in (False, True))
        step = TangentStep(
            start,
            end,
            Integrals.over(self.driver.pieces(Piece(start, end, dt, dw))),
            y,
            self.z,
            dw,
            dt,
            1.0 if features.alive is None else features.alive[:-1],
            features.flows,
            features.waiting,
            forward(self.problem.accrual_rate, self.t[:-1, None, None]),
            self._weighs,
        )
        return self._capped(step)

    def _capped(self, step: TangentStep) -> TangentStep:
        """A path's weight stops changing once it is heavy, so no few paths can carry the price."""
        heavy = so_far(step.log_weight)[:-1] > math.log(_HEAVIEST)
        if not heavy.any():
            return step
        return replace(step, weighted=(heavy.cumsum(0) == 0).to(step.y) * step.weighted)

    @cached
    def _ratio(self) -> Tensor:
        """(N, B, V) what money at the end of each step is worth at its start."""
        return bounded_exp(self.step.log_discount + self.step.log_weight)

    def _terms(self) -> Terms:
        step = self.step
        deflator = bounded_exp(so_far(step.log_discount + step.log_weight))
        return Terms(deflator, step.income, step.control + self._higher_order, self._ratio)

    @cached
    def _higher_order(self) -> Tensor:
        """(N, B, V) the martingale beyond z dW, in money at the start of each step."""
        return self.martingale - dot(self.z, self.step.dw)

    @cached
    def driver(self) -> DriverSteps:
        return DriverSteps(self.features)

    # What the tangent leaves out

    @cached
    def _remainder(self) -> Remainder:
        return Remainder(
            self.features,
            self.driver,
            self.step,
            self.terms,
            self._higher_order,
            self.hedged.jumps(),
            self.hedged.scale,
        )

    @property
    def probe(self) -> Probe:
        return self._remainder.probe

    def price(self) -> Tensor:
        return self._to_maturity.value + self._to_maturity.curvature

    def tangent(self, rule: Strategy | None) -> Tangent[Tensor]:
        if rule is None:
            return self._to_maturity._replace(networks=self._remainder.doubts())
        return self._remainder.parts(self.value(rule), rule)

    @cached
    def _to_maturity(self) -> Tangent[Tensor]:
        return self._remainder.parts(super().price(), None)

    def bounds(self, rule: Strategy, attained: Tensor) -> Bounds[Tensor]:
        def bound(sign: int) -> Tensor:
            """The upper one (+1), or the lower."""
            strategy = rule.foreseen_by(sign)
            # A convex driver's remainder is never negative, and a concave one's never positive.
            if self.problem.traits.convexity * sign < 0:
                return attained if strategy is rule else self.value(strategy)
            return self.with_today(self._remainder.recursion(strategy, sign, self._inner))

        return Bounds(*(bound(side * self.problem.exercise.sign) for side in (-1, 1)))

    # Inner paths

    def expected(self, inner: Continuations, value: Tensor, rows: slice) -> Expected:
        outer, n, readings = self.step, inner.start, inner.readings

        def own(series: Tensor | float) -> Tensor | float:
            if not isinstance(series, Tensor):
                return series
            return series[n, rows, None] if series.shape[1] > 1 else series[n]

        def branched(series: Tensor | None) -> Tensor | None:
            return None if series is None else inner.by_origin(series[0])

        start = outer.start.part(n, rows)
        whole = Piece(
            start.part(slice(None), None),
            self.driver.inner_plane(n, rows, readings, start.y, start.z),
            outer.dt[n],
            inner.by_origin(inner.dw)[:, :, None],
        )
        step = TangentStep(
            whole.start,
            whole.end,
            Integrals.over([whole]),
            outer.y[n, rows, None],
            outer.z[n, rows, None],
            whole.dw,
            whole.dt,
            own(outer.alive),
            branched(readings.flows),
            branched(readings.waiting),
            own(outer.earned),
            own(outer.weighted),
        )
        worth = (step.log_discount + step.log_weight).exp() * (inner.by_origin(value) + step.income)
        miss = worth - step.control - step.y
        z = step.z[:, 0]
        return Expected(
            step.y[:, 0] + inner.mean(miss), z + inner.mean(miss[..., None] * step.shock) / step.dt
        )

    def nested(self, martingale: Tensor, expected: Expected) -> Self:
        twin = super().nested(martingale, expected)
        twin._inner = expected
        vars(twin).pop("_remainder", None)
        return twin


class UnweightedScheme(TangentScheme):
    """With no change of measure on any path, and with far misses `tempered`."""

    _weighs = 0.0

    def _backward(self, strategy: Strategy | None) -> Tensor:
        if self.problem.exercise.modes or strategy is not None or self.problem.driver_form.linear:
            return super()._backward(strategy)
        ratio, slips = self._ratio.double(), self._remainder.slips(None).double()
        misses = tempered(summed_back(ratio, slips), self.hedged.scale)
        return torch.cat([self.step.y + misses, self.features.terminal[None]])
