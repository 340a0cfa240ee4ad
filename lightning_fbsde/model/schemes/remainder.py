"""What a driver's tangent leaves out: the remainder, f less the tangent.

It is of second order in the errors of the learned Y and Z, and has the sign of a convex or concave
driver's bend. Added at a Y and Z that see the future, it gives the bound that the tangent does not:
see Bender, Schweizer and Zhuo, "A primal-dual algorithm for BSDEs".
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.schemes.base import Tangent
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, per_unit
from lightning_fbsde.model.schemes.linear import Expected, Terms, so_far
from lightning_fbsde.model.schemes.linearisation import TangentStep, bounded_exp
from lightning_fbsde.sampling.batch import PathFeatures

# The remainder is taken no further than this from the learned value, in spreads of the payoff.
# A driver of fast growth would otherwise feed on its own noise, and overflow.
_FURTHEST = 10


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
    jumps: Tensor
    scale: Tensor

    def recursion(
        self, decide: Callable[[int, Tensor], Tensor], sign: int, inner: Expected | None
    ) -> Tensor:
        """(B, V) Y_0 path by path, with the remainder added wherever it has this sign.

        decide: gives Y at a step from the value of holding on.
        inner: Y and Z over each step, if inner paths know them better than the networks do.
        """
        step, (_, flows, martingale), alive = self.step, self.terms, self.features.alive
        mean_y, mean_z = inner or (step.y, step.known_discount[..., None] * step.z)
        assert flows is not None and mean_z is not None and self.features.proceeds is not None
        ratio, spans = (step.log_discount + step.log_weight).exp(), step.dt.flatten().tolist()
        limit, y = _FURTHEST * self.scale, self.features.proceeds[-1]
        for n in reversed(range(len(spans))):
            held = ratio[n] * (y + flows[n]) - martingale[n]
            miss = (held - mean_y[n]).clamp(-limit, limit)
            # Given the path so far, the mean of this is the Z of the Y that follows.
            z = torch.addcmul(mean_z[n], miss[..., None], step.shock[n], value=1 / spans[n])
            point = per_unit(mean_y[n] + miss, z, alive, n)
            remainder = self.driver.one(n, *point) - step.start.part(n).at(*point)
            remainder = (sign * remainder).nan_to_num(0).relu() * (sign * spans[n])
            y = decide(n, held + (remainder if alive is None else remainder * alive[n]))
        return y

    def parts(self, value: Tensor, stop: Tensor | None) -> Tangent[Tensor]:
        """Given the tangent's value (B, V) under the rule `stop`."""
        step, alive, half = self.step, self.features.alive, self.step.dt / 2
        going = 1 if stop is None else stop[:-1].cumsum(0) == 0
        deflator = self.terms.deflator[1:] * going
        drift = (step.end.f - step.start.f) * (step.alive * half) + step.interest
        variance, doubt = step.start.b.square().sum(3) * step.dt * going, 0 * value
        if alive is not None:
            doubt = (deflator * step.end.source.abs() * (alive[:-1] - alive[1:]) * half).sum(0)
        if isinstance(step.weighted, Tensor):
            # By Cauchy and Schwarz, for the error of Z along b.
            after = (1 - step.weighted) * going
            miss = (self.terms.deflator[:-1] * self._slips(stop) * after).sum(0)
            doubt = doubt + miss.abs() * ((variance * after).sum(0) * math.pi / 2).sqrt()
        probe, error = self._probe() if stop is None else (0 * value, 0 * value)
        return Tangent(
            value=value,
            drift=(deflator * drift).sum(0),
            doubt=doubt,
            curvature=(deflator * self._at_ends(stop) * half).sum(0),
            probe=probe,
            miss=error,
            spread=variance.sum(0),
        )

    def _reached(self, stop: Tensor | None) -> Tensor:
        """(N, B, V) the learned value at the end of each step, after its flows."""
        y = torch.cat([self.step.y[1:], self.features.terminal[None]])
        proceeds = self.features.proceeds
        return y if stop is None or proceeds is None else proceeds[1:].where(stop[1:], y)

    def _slips(self, stop: Tensor | None) -> Tensor:
        """(N, B, V) by how much the learned Y and Z miss each step's equation."""
        step = self.step
        later = step.log_discount.exp() * (self._reached(stop) + step.income)
        return later - step.y - step.gains - self.higher_order

    def _at_ends(self, stop: Tensor | None) -> Tensor:
        """(N, B, V) at the learned Y and Z just before the next date. At the start it is zero."""
        step, flows, alive = self.step, self.features.flows, self.features.alive
        y = self._reached(stop)
        if flows is not None:
            # What was paid as the contract ended is no part of the value of one that goes on.
            y = y + (flows if alive is None else flows * (alive[1:] == alive[:-1]))
        y, z = per_unit(y, step.z.roll(-1, 0), alive, slice(1, None))
        z[-1] = step.start.z[-1]
        remainder = (self.driver.each(y, z, end=True) - step.end.at(y, z)).nan_to_num(0)
        return remainder if alive is None else remainder * alive[1:]

    def _probe(self) -> tuple[Tensor, Tensor]:
        """`Tangent.probe` and `miss`. The miss has no known direction or date, so it is spread
        evenly."""
        step, start = self.step, self.step.start
        discount = bounded_exp(so_far(step.log_discount))
        dy = (discount[:-1] * self._slips(None)).flip(0).cumsum(0).flip(0) / discount[:-1]
        miss = (dy[0] - dy[0].mean(0)) / discount[-1].sqrt()
        size = (self.higher_order - self.jumps) / step.dt.sqrt()
        size = size + miss / self.features.grid.maturity**0.5
        dz = size[..., None] * F.normalize(step.dw, dim=3)
        if self.features.alive is not None:
            # The miss is in money, of which little is left where survival is unlikely.
            dy = dy / self.features.alive[:-1].clamp(min=0.1)
        up, down = (self.driver.each(start.y + s * dy, start.z + s * dz) for s in (1, -1))
        bend = ((up + down) / 2 - start.f).nan_to_num(0)
        # The miss depends on the whole path, so it takes the whole path's change of measure.
        weights = discount[:-1] * bounded_exp(step.log_weight.sum(0)) * step.alive * step.dt
        return (weights * bend).sum(0), (weights * size.square()).sum(0)
