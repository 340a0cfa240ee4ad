"""The scheme for a system: a vector Y whose values read each other.

It is the tangent's scheme with matrices. With A and B the driver's Jacobians in y and z, money at
the end of a step is worth G = exp(A dt + B dW - B^2 dt / 2) times as much at its start.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.dates.curves import forward
from lightning_fbsde.model.schemes.base import Doubts, Hedged, Scheme, Tangent, at_steps
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, Piece, Plane, per_unit
from lightning_fbsde.model.schemes.heun import HeunScheme
from lightning_fbsde.model.schemes.linearisation import tempered
from lightning_fbsde.model.schemes.moves import Moves
from lightning_fbsde.model.schemes.probe import Probe
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import cached, dot

# The largest matrix whose exponential is summed as a series, and the terms of that.
_SMALL, _TERMS = 0.1, 4
_MOST_SQUARINGS = 20


class _Steps(NamedTuple):
    """Attributes:
    ratio: (N, B, V, V) G.
    slips: (N, B, V) by how much the learned Y and Z miss each step's equation.
    """

    ratio: Tensor
    slips: Tensor


class SystemScheme(HeunScheme):
    """With no early exercise. Y runs forward by Heun's steps.

    weighted: whether G has the terms in B. If not, B z stays in the driver, at the learned z.
    """

    has_tangent = True

    def __init__(self, features: PathFeatures, hedged: Hedged, weighted: bool = True) -> None:
        super().__init__(features, hedged)
        self.driver, self._weighted = DriverSteps(features, coupled=True), weighted
        self._y, self._dt = hedged.continuation(), self.grid.spans(hedged.dw)[:, None, None]
        self._alive = 1.0 if features.alive is None else features.alive[:-1]

    def for_training(self) -> Scheme:
        return SystemScheme(self.features, self.hedged, weighted=False)

    def for_pilot(self) -> Scheme:
        return HeunScheme(self.features, self.hedged)

    def _backward(self, strategy: Strategy | None) -> Tensor:
        if self._weighted or self.problem.driver_form.linear:
            misses = _summed_back(*self._steps_back)
        else:
            misses = _summed_back(*(each.double() for each in self._steps_back))
            misses = tempered(misses, self.hedged.scale)
        return torch.cat([self._y + misses, self.features.terminal[None]])

    def held(self, y: Tensor) -> Tensor:
        ratio, slips = self._steps_back
        return self._y + slips + _applied(ratio, y[1:] - self._reached)

    def price(self) -> Tensor:
        ratio, slips = self._steps_back
        return self.with_today(self._y[0] + _summed_back(ratio, slips + self._curvature)[0])

    def continuation_from(self, first: Tensor, rule: Strategy | None) -> Tensor:
        ratio, slips = self._steps_back
        return at_steps(self._y + _summed_back(ratio, slips + self._curvature), first)

    @cached
    def probe(self) -> Probe:
        start, dw = self._whole.start, self._whole.dw
        own = start.b.diagonal(0, 2, 3).movedim(3, 2)
        unweighted = self._integrated(weighted=False)
        return Probe(
            self.features,
            self.driver,
            start,
            self._moves,
            start.a.diagonal(0, 2, 3) * self._dt,
            dot(own, dw - own * (self._dt[..., None] / 2)),
            _summed_back(*unweighted),
            self.martingale - self.hedged.jumps() - dot(self.z, dw),
            dw,
            self.hedged.scale,
        )

    @cached
    def _whole(self) -> Piece:
        point = per_unit(self._y, self.z.detach(), self.features.alive, slice(-1))
        start, end = (self.driver.planes(*point, end) for end in (False, True))
        return Piece(start, end, self._dt, self.hedged.dw[:, :, None])

    @cached
    def _reached(self) -> Tensor:
        return torch.cat([self._y[1:], self.features.terminal[None]])

    @cached
    def _steps_back(self) -> _Steps:
        return self._integrated(self._weighted)

    def _integrated(self, weighted: bool) -> _Steps:
        features, whole, ratio = self.features, self._whole, None
        source = torch.zeros_like(self._y)
        for start, end, dt, dw in self.driver.pieces(whole):
            log, f = (start.a + end.a) * (dt[..., None] / 2), (start.f + end.f) * (dt / 2)
            half = _exponential(log / 2)
            own = _product(half, half)
            if weighted:
                squares = sum(_product(each, each) for each in start.b.unbind(4))
                moves = dot(start.b, dw[:, :, None]) - squares * (dt[..., None] / 2)
                own = _product(_product(half, _exponential(moves)), half)
                f = f - _along(start, start.z) * dt
            f = _applied(half, f)
            source = source + (f if ratio is None else _applied(ratio, f))
            ratio = own if ratio is None else _product(ratio, own)
        assert ratio is not None
        rise, start = self._reached - self._y, whole.start
        if features.flows is not None:
            rise = rise + features.flows
        if features.waiting is not None:
            rise = rise - _applied(start.a, features.waiting) - self._earned * features.waiting
        # What follows is known to have mean zero, and is near the noise of the rest.
        control = self.martingale
        if weighted:
            gains = _applied(dot(start.b, whole.dw[:, :, None]), dot(self.z, whole.dw))
            control = control + gains - _along(start, self.z) * self._dt
        return _Steps(ratio, _applied(ratio, rise) + source * self._alive - control)

    @property
    def _earned(self) -> Tensor:
        return forward(self.problem.accrual_rate, self.t[:-1, None, None]) + 0 * self._dt

    @cached
    def _curvature(self) -> Tensor:
        """(N, B, V) each step's, in money at its start."""
        alive = 1 if self.features.alive is None else self.features.alive[1:]
        return _applied(self._steps_back.ratio, self._moves.at_ends * alive * (self._dt / 2))

    @cached
    def _moves(self) -> Moves:
        return Moves.to(self._reached, self.z, self.features, self.driver, self._whole.end)

    def tangent(self, rule: Strategy | None) -> Tangent[Tensor]:
        features, (start, end, dt, _) = self.features, self._whole
        deflators = [torch.eye(self._y.shape[2]).to(self._y).expand_as(start.a[0])]
        for ratio in self._steps_back.ratio[:-1]:
            deflators.append(_product(deflators[-1], ratio))
        deflator, unsure = torch.stack(deflators), torch.zeros_like(self._y)
        if features.alive is not None:
            unsure = end.source.abs() * (features.alive[:-1] - features.alive[1:]) * (dt / 2)
        if features.waiting is not None:
            rate = start.a.abs().sum(3) + self._earned.abs()
            rate = rate.square() * dt + (end.a - start.a).abs().sum(3)
            unsure = unsure + rate * features.waiting.abs().amax(2, keepdim=True) / 2
        each = self.probe.doubts()
        # A loss in one value is a gain in another wherever the deflator is negative.
        same, opposite = deflator.relu(), (-deflator).relu()

        def sided(own: Tensor, other: Tensor) -> Tensor:
            return _total(same, own) + _total(opposite, other)

        doubts = Doubts(
            _total(deflator, each.uneven),
            sided(each.lost, each.gained),
            sided(each.gained, each.lost),
            sided(each.lost_by_moves, each.gained_by_moves),
            sided(each.gained_by_moves, each.lost_by_moves),
            _total(deflator.abs(), each.miss),
        )
        return Tangent(
            value=self.with_today(self._y[0] + _total(deflator, self._steps_back.slips)),
            doubt=_total(deflator.abs(), unsure),
            curvature=_total(deflator, self._curvature),
            spread=(start.b.square().sum((3, 4)) * dt).sum(0),
            networks=doubts,
        )


def _total(deflator: Tensor, series: Tensor) -> Tensor:
    """(N, B, V, V) and (N, B, V) -> (B, V)."""
    return _applied(deflator, series).sum(0).nan_to_num()


def _applied(matrix: Tensor, vector: Tensor) -> Tensor:
    return dot(matrix, vector[..., None, :])


def _along(plane: Plane, z: Tensor) -> Tensor:
    """B z, (..., V)."""
    return dot(plane.b, z[..., None, :, :]).sum(-1)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """torch's own product is slow for very small matrices."""
    return (
        left @ right if left.shape[-1] > 3 else dot(left[..., None, :], right.mT[..., None, :, :])
    )


def _exponential(log: Tensor) -> Tensor:
    """By scaling and squaring: torch's own is far slower on many small matrices."""
    size = float(log.abs().sum(-1).max().nan_to_num(0))
    squarings = min(math.ceil(math.log2(max(size / _SMALL, 1))), _MOST_SQUARINGS)
    log, one = log / 2**squarings, torch.eye(log.shape[-1]).to(log)
    result = one + log / _TERMS
    for order in range(_TERMS - 1, 0, -1):
        result = one + _product(log, result) / order
    for _ in range(squarings):
        result = _product(result, result)
    return result


def _summed_back(ratio: Tensor, added: Tensor) -> Tensor:
    """(N, B, V) the x with x_n = added_n + ratio_n x_{n+1}, and x_N = 0."""
    x = [torch.zeros_like(added[0])]
    for matrix, own in zip(ratio.unbind()[::-1], added.unbind()[::-1], strict=True):
        x.append(own + _applied(matrix, x[-1]))
    return torch.stack(x[:0:-1])
