"""What a driver's tangent leaves out: the remainder, f less the tangent.

It is of second order in the errors of the learned Y and Z, and has the sign of a convex or concave
driver's bend. Added at a Y and Z that see the future, it gives the bound that the tangent does not:
see Bender, Schweizer and Zhuo, "A primal-dual algorithm for BSDEs".
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fbsde.model.recursion import Terms, summed_back
from lightning_fbsde.model.schemes.base import Doubts, Tangent
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, per_unit
from lightning_fbsde.model.schemes.linear import Expected
from lightning_fbsde.model.schemes.linearisation import TangentStep, bounded_exp
from lightning_fbsde.model.schemes.moves import Moves
from lightning_fbsde.model.schemes.probe import FURTHEST, Probe
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import ONE_LOOP, cached


@dataclass(frozen=True)
class Remainder:
    """Attributes:
    step: every step at once, (N, B, V).
    terms: those of the tangent's linear scheme.
    higher_order: (N, B, V) the learned martingale beyond z dW, in money at each step's start.
    jumps: (N, B, V) the part of that which is for jumps, and so shows no error in Z.
    scale: (V,) the payoff's spread.
    """

    features: PathFeatures
    driver: DriverSteps
    step: TangentStep
    terms: Terms
    higher_order: Tensor
    jumps: Tensor | float
    scale: Tensor

    def recursion(self, strategy: Strategy, sign: int, inner: Expected | None) -> Tensor:
        """(B, V) Y_0 path by path, with the remainder added wherever it has this sign.

        inner: Y and Z over each step, if inner paths know them better than the networks do.
        """
        step, alive = self.step, self.features.alive
        flows, martingale = self.terms.flows, self.terms.martingale
        mean_y, mean_z = inner or (step.y, step.z)
        assert flows is not None and mean_z is not None
        ratio, spans = (step.log_discount + step.log_weight).exp(), step.dt.flatten().tolist()
        limit, y = FURTHEST * self.scale, strategy.decided(len(spans), self.features.terminal)
        with ONE_LOOP:
            for n in reversed(range(len(spans))):
                held = ratio[n] * (y + flows[n]) - martingale[n]
                miss = (held - mean_y[n]).clamp(-limit, limit)
                # Given the path so far, the mean of this is the Z of the Y that follows.
                z = torch.addcmul(mean_z[n], miss[..., None], step.shock[n], value=1 / spans[n])
                point = per_unit(mean_y[n] + miss, z, alive, n)
                left = self.driver.one(n, *point) - step.start.part(n).at(*point)
                left = (sign * left).nan_to_num(0).relu() * (sign * spans[n])
                y = strategy.decided(n, held + (left if alive is None else left * alive[n]))
        return y

    def parts(self, value: Tensor, rule: Strategy | None) -> Tangent[Tensor]:
        """Given the tangent's value (B, V) under the rule."""
        step, deflator = (
            self.step,
            self.terms.deflator if rule is None else rule.deflator(self.terms),
        )

        def along(series: Tensor) -> Tensor:
            return series if rule is None else rule.in_mode(series) * rule.course.going[:-1]

        variance = along(step.start.b.square().sum(3) * step.dt)
        doubt = (deflator[1:] * along(within_step(step, self.features.alive))).sum(0)
        if isinstance(step.weighted, Tensor):
            # By Cauchy and Schwarz, for the error of Z along b.
            after = along(1 - step.weighted)
            miss = (deflator[:-1] * along(self.slips(rule)) * after).sum(0)
            doubt = doubt + miss.abs() * ((variance * after).sum(0) * math.pi / 2).sqrt()
        curvature = (deflator[:-1] * along(self.curvature(rule))).sum(0)
        return Tangent(value, doubt, curvature, variance.sum(0))

    def doubts(self) -> Doubts[Tensor]:
        # The miss depends on the whole path, so it takes the whole path's change of measure.
        weights = self.probe.discount * bounded_exp(self.step.log_weight.sum(0))
        return Doubts(*((weights * each).sum(0).nan_to_num() for each in self.probe.doubts()))

    def curvature(self, rule: Strategy | None) -> Tensor:
        """(N, B, V) what the moves of Y and Z add over each step, in money at its start."""
        step, alive = self.step, self.features.alive
        moves = self._moves if rule is None else self._moves_to(self._reached(rule))
        # A remainder that grows evenly has its centre two thirds of the way through the step.
        added = (
            moves.at_ends
            * bounded_exp(step.log_discount * (2 / 3) + step.log_weight)
            * (step.dt / 2)
        )
        return added if alive is None else added * alive[1:]

    @cached
    def _moves(self) -> Moves:
        return self._moves_to(self._reached(None))

    def _moves_to(self, y: Tensor) -> Moves:
        return Moves.to(y, self.step.z, self.features, self.driver, self.step.end)

    @cached
    def probe(self) -> Probe:
        step = self.step
        return Probe(
            self.features,
            self.driver,
            step.start,
            self._moves,
            step.log_discount,
            step.integrals.log_weight,
            summed_back(step.log_discount.exp(), self.slips(None)),
            self.higher_order - self.jumps,
            step.dw,
            self.scale,
        )

    def _reached(self, rule: Strategy | None) -> Tensor:
        """(N, B, V) the learned value at the end of each step, after its flows."""
        if rule is None:
            return torch.cat([self.step.y[1:], self.features.terminal[None]])
        return rule.chosen(self.step.y)[1:]

    def slips(self, rule: Strategy | None) -> Tensor:
        """(N, B, V) by how much the learned Y and Z miss each step's equation."""
        step = self.step
        later = step.log_discount.exp() * (self._reached(rule) + step.income)
        return later - step.y - step.gains - self.higher_order


def within_step(step: TangentStep, alive: Tensor | None) -> Tensor:
    """(N, B, V) the size of the errors from events between two step dates: the source after the
    contract ended, and the next order of a flow's interest."""
    unsure = torch.zeros_like(step.y)
    if alive is not None:
        unsure = step.end.source.abs() * (alive[:-1] - alive[1:]) * (step.dt / 2)
    if step.waiting is not None:
        rate = (step.start.a + step.earned).square() * step.dt + (step.end.a - step.start.a).abs()
        unsure = unsure + step.waiting.abs() * rate / 2
    return unsure
