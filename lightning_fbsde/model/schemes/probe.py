"""What the errors of the learned Y and Z may add to the price, through the driver's bend.

A path's **miss** is what it went on to be worth, less the learned value. Its square has the mean of
the integral of the squared error in Z, so it shows how large that error is, but not where.
"""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.recursion import so_far
from lightning_fbsde.model.schemes.base import Doubts
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, Plane
from lightning_fbsde.model.schemes.linearisation import bounded_exp
from lightning_fbsde.model.schemes.moves import Moves
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import cached, reciprocal_or_zero

# The remainder is taken no further than this from the learned value, in spreads of the payoff.
# A driver of fast growth would otherwise feed on its own noise, and overflow.
FURTHEST = 10


@dataclass(frozen=True)
class Probe:
    """Series are (N, B, V), in money at the start of each step.

    Attributes:
        plane: the tangents at the starts of the steps.
        moves: of the learned Y and Z over each step.
        log_discount, log_weight: each step's, for each value by itself.
        misses: from each step on, with no change of measure.
        higher_order: the learned martingale beyond z dW, but for its part for jumps.
        dw: (N, B, 1, noise).
        scale: (V,) the payoff's spread.
    """

    features: PathFeatures
    driver: DriverSteps
    plane: Plane
    moves: Moves
    log_discount: Tensor
    log_weight: Tensor
    misses: Tensor
    higher_order: Tensor
    dw: Tensor
    scale: Tensor

    @cached
    def spans(self) -> Tensor:
        """The steps' lengths, times the chance of being alive."""
        dt, alive = self.features.grid.spans(self.dw)[:, None, None], self.features.alive
        return dt if alive is None else dt * alive[:-1]

    @cached
    def discount(self) -> Tensor:
        return bounded_exp(so_far(self.log_discount))[:-1]

    @cached
    def miss(self) -> Tensor:
        """(B, V). An error in Z counts by the discount, so its square does by the root."""
        later = F.pad(self.misses[1:], (0, 0, 0, 0, 0, 1))
        return (self.discount.sqrt() * (self.misses - self.log_discount.exp() * later)).sum(0)

    def z_errors(self, centre: Tensor) -> Tensor:
        """Signed sizes: what the martingale shows of each step, and the miss spread evenly.

        centre: (V,) the part of the miss that is the error of today's learned value.
        """
        dt = self.features.grid.spans(self.dw)[:, None, None]
        return self.higher_order / dt.sqrt() + self._spread(centre)

    def bends(self, dy: Tensor | float, size: Tensor) -> Tensor:
        """The mean of f at two points, to either side of the learned one, less f there."""
        dz, plane = size[..., None] * self._direction, self.plane
        up, down = (self.driver.each(plane.y + s * dy, plane.z + s * dz) for s in (1, -1))
        return ((up + down) / 2 - plane.f).nan_to_num(0, 0, 0)

    @cached
    def _direction(self) -> Tensor:
        """Z is taken to err along the directions in which it moves."""
        if self.dw.shape[3] == 1:
            return self.dw.sign()
        length = self.moves.dz.norm(dim=3, keepdim=True)
        return (self.moves.dz / length).where(length > 0, F.normalize(self.dw, dim=3))

    def doubts(self) -> Doubts[Tensor]:
        """(N, B, V) each step's, before any discount."""
        moves, size = self.moves, self.z_errors(self.miss.mean(0))
        bends, in_z = self.bends(0.0, size), moves.remainder(0 * moves.dy, moves.dz) / 2
        twice = moves.remainder(*(each + each.roll(-1, 0) for each in (moves.dy, moves.dz)))
        uneven = twice / 2 - moves.at_ends
        uneven[-1] = 0
        rates = Doubts(
            uneven, (-bends).relu(), bends.relu(), (-in_z).relu(), in_z.relu(), size.square()
        )
        return Doubts(*(each * self.spans for each in rates))

    @cached
    def y_errors(self) -> Tensor:
        """The misses for a contract that is alive. Little money is left where that is unlikely."""
        alive = self.features.alive
        return self.misses if alive is None else self.misses / alive[:-1].clamp(min=0.1)

    def compounded(self) -> tuple[Tensor, Tensor]:
        """Each (B, V): how far below and above the tangent's value each path's own Y ends, if the
        remainder in y is added wherever it has that sign.

        What is added on one step is an error on the next, and may there meet a slope that the
        tangent does not have. So the second-order effect holds only if this stays near it.
        """
        limit, spans, ends, mixed = self._limit, self.spans.unbind(), [], self._mixed()
        for sign in (-1, 1):
            added = torch.zeros_like(self.misses[0])
            for n in reversed(range(len(spans))):
                plane, growth = self.plane.part(n), self.log_discount[n]
                y = plane.y + (self.y_errors[n] + added).clamp(-limit, limit)
                remainder = (self.driver.one(n, y, plane.z) - plane.at(y, plane.z)).nan_to_num(0)
                if plane.coupled:  # Any value's error may push this one either way.
                    others = plane.a - plane.a.diagonal(0, -2, -1).diag_embed()
                    remainder = sign * remainder.abs() + (others.abs() * added[:, None]).sum(2)
                felt = spans[n] * torch.where(growth.abs() > 1e-12, growth.expm1() / growth, 1)
                rate = (sign * remainder).relu() + mixed[n]
                added = added * growth.exp() + sign * rate * felt
                added = added.clamp(-limit, limit)
            ends.append(added.abs())
        return ends[0], ends[1]

    @property
    def _limit(self) -> Tensor:
        """(V,). Where nothing is random the payoff has no spread, but Y can still be wrong."""
        return FURTHEST * torch.maximum(self.scale, self.misses.abs().median(1).values.mean(0))

    def _mixed(self) -> Tensor:
        """The size of what errors in Y and Z add only together, if they are half correlated."""
        limit = self._limit
        dy, size = (
            self.y_errors.clamp(-limit, limit),
            self._spread(self.miss.mean(0)) + 0 * self.misses,
        )
        return (self.bends(dy, size) - self.bends(dy, -size)).abs() / 4

    def _spread(self, centre: Tensor) -> Tensor:
        """(B, V) the error in Z that gives the miss, if it is the same on every step."""
        dt = self.features.grid.spans(self.dw)[:, None, None]
        return (self.miss - centre) / (self.discount * dt).sum(0).sqrt()

    def growth(self, centre: Tensor) -> Tensor:
        """(B, V) the k for which f grows like k |z|^2 / 2, over the path's errors in Z."""
        weights, size = self.discount * self.spans, self.z_errors(centre)
        squares = (weights * size.square()).sum(0)
        near, far = ((weights * self.bends(0.0, k * size)).sum(0) for k in (1, 2))
        # Only growth that is faster than linear counts, and a kink has none.
        growth = (far - 2 * near).clamp(2 * near.clamp(max=0), 2 * near.clamp(min=0))
        return growth * reciprocal_or_zero(squares)
