"""The martingale part of Y: Z dW, and the terms that tighten it."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.markets.base import Market
from lightning_fbsde.model.jump_term import COEFFICIENTS as JUMP_COEFFICIENTS
from lightning_fbsde.model.jump_term import jump_term, jump_unit
from lightning_fbsde.model.kinks import bend, within_range
from lightning_fbsde.model.outputs import DIRECTION_COEFFICIENTS, OutputLayout
from lightning_fbsde.model.scaling import StepScaler
from lightning_fbsde.model.settings import ModelSettings
from lightning_fbsde.sampling.batch import Batch, Increments, PathFeatures
from lightning_fbsde.tensors import NARROW, dot, full_precision, joined, reciprocal_or_zero

# Gives the polynomial terms about the spread of the kink, so that they learn at its pace.
_SMOOTH_GAIN = 0.3
# The jump at a barrier is about this many spreads of the payoff.
_OPTION_GAIN = 3


class Hedge(NamedTuple):
    """A step's martingale increment, as far as it is known at the start of the step.

    Attributes:
        projection: works out `z`, which plain discounting never needs.
        linear: (N, B, V, loadings) holdings of the assets, then the coefficient of dW. Or
            (N, B, V, 1), if they are all the same.
        no_touch: (N, B, V, L) holdings of the options of `PathFeatures.no_touch`, if it has any.
        jumps: (N, B, V, coefficients, sources) those of `jump_term`, if the process has jumps.
        direction: (N, B, V, K or 1, noise) unit vectors.
        size: (N, B, V, K, 4) coefficients of the higher-order terms along each.
        knot: (N, B, V, K) where each kink lies, in standard deviations.
        tilt: (N, B, V, K) the angle by which each kink turns from the increment to the area.

    The last four are empty if K is 0.
    """

    projection: Callable[[], Tensor]
    linear: Tensor
    no_touch: Tensor | None
    jumps: Tensor | None
    direction: Tensor
    size: Tensor
    knot: Tensor
    tilt: Tensor

    @property
    def z(self) -> Tensor:
        """(N, B, V, noise) its projection on dW."""
        return self.projection()

    def without_squares(self) -> "Hedge":
        """The same, with no term in u^2 - 1."""
        if not self.size.numel():
            return self
        return self._replace(size=F.pad(self.size[..., 1:], (1, 0)))


class Martingale(nn.Module):
    """Turns network outputs into Z and into increments of conditional mean exactly zero.

    The first-order term is Z dW, or holdings times the assets' gains. Along each of K learned
    directions, with u and a the step's standardised increment and area, it adds multiples of
    u^2 - 1, a, u a and a kink: the nonlinear part of (u cos c + a sin c - b)+. Jumps have a term
    of their own. The means vanish whatever the networks output, so the estimates are unbiased and
    the bounds hold before training as after.
    """

    scale: Tensor
    unit: Tensor
    start_direction: Tensor
    start_knot: Tensor
    gradient_unit: Tensor | None

    def __init__(self, example: PathFeatures, values: int, settings: ModelSettings) -> None:
        super().__init__()
        process, state = example.problem.process, example.x.shape[2]
        self.layout = layout = OutputLayout.of(process, state, settings)
        self.values, self.noise = values, process.noise_size
        self.outputs = self.values * layout.size
        self.takes_shocks = settings.asset_increments
        self.state_scaler = StepScaler(example.grid.steps, state) if layout.pooled else None
        start = _first_directions(layout)
        self.register_buffer("start_direction", start if settings.learn_directions else start[:1])
        self.register_buffer(
            "start_knot", torch.linspace(-1, 1, layout.directions + 2)[1:-1].clone()
        )
        self.register_buffer("scale", torch.ones(self.values, 1))
        self.register_buffer("unit", torch.ones(layout.loadings))
        self.register_buffer(
            "gradient_unit", torch.ones(self.values, 1) if layout.intrinsic else None
        )

    def fit(self, pilot: PathFeatures, spread: Tensor) -> None:
        """Make outputs of order one explain the spread (V,) of the pilot paths."""
        if self.state_scaler is not None:
            self.state_scaler.fit(pilot.problem.process.coordinates(pilot.x[:-1]))
        self.scale.copy_(spread[:, None] / math.sqrt(pilot.grid.maturity))
        self.unit.fill_(1 / math.sqrt(self.noise))
        if self.layout.assets:
            x0 = pilot.x[0, 0]
            risk = _market(pilot).exposure(x0, x0.new_ones(self.layout.assets)).norm()
            self.unit[: self.layout.assets] = reciprocal_or_zero(risk)
        if self.layout.ranks:
            self.unit.mul_(math.sqrt(self.layout.loadings))
        if self.gradient_unit is not None:
            risk = self._exposure(pilot, self._gradient(pilot)).square().sum(3).mean((0, 1)).sqrt()
            self.gradient_unit.copy_(self.scale * reciprocal_or_zero(risk)[:, None])

    def forward(self, hedge: Hedge, batch: Batch) -> Tensor:
        """(N, B, V) the increments, in money at the start of each step."""
        return self.diffusive(hedge, batch) + self.of_jumps(hedge, batch)

    def of_jumps(self, hedge: Hedge, batch: Batch) -> Tensor | float:
        """The part of the increments that is `jump_term`."""
        if hedge.jumps is None:
            return 0.0
        dw, along = batch.increments.dw, None
        if self.layout.directions:
            root = batch.features.grid.spans(dw).sqrt()[:, None, None]
            along = dot(hedge.direction[..., 0, :], dw[:, :, None]) / root
        return jump_term(hedge.jumps, batch, along)

    def diffusive(self, hedge: Hedge, batch: Batch) -> Tensor:
        """The rest of them."""
        first_order = self._first_order(hedge, batch.increments)
        if not self.layout.directions:
            return first_order
        step, root = batch.increments, batch.features.grid.spans(first_order).sqrt()[:, None, None]
        u, a = (dot(hedge.direction, w[:, :, None, None]) for w in (step.dw, step.area))
        # With one substep there is no area.
        tilt = hedge.tilt if batch.features.grid.substeps > 1 else u.new_zeros(())
        terms = _higher_terms(u, a, root[..., None], hedge.knot, tilt, *hedge.size.unbind(4))
        return sum(terms.unbind(3), first_order)

    def hedge(self, outputs: Tensor, features: PathFeatures) -> Hedge:
        """The coefficients that the networks' outputs (N, B, self.outputs) stand for."""
        outputs, jumps = outputs.unflatten(2, (self.values, -1)), None
        if self.layout.jumps:
            jumps, outputs = outputs.tensor_split([self.layout.jumps], 3)
            jumps = self._jump_coefficients(jumps, features)
        options, linear, rest = outputs.tensor_split(
            [self.layout.no_touch, self.layout.no_touch + self.layout.linear], 3
        )
        along, rest = rest.tensor_split([int(self.layout.intrinsic)], 3)
        if self.state_scaler is not None:
            # Many like components share most of their loading, and learn it from all their noise.
            level, slope, rest = rest.tensor_split([1, 2], 3)
            state = self.state_scaler(features.problem.process.coordinates(features.x[:-1]))
            linear = level + slope * state[:, :, None] + linear / math.sqrt(self.layout.loadings)
        linear = self._by_asset(linear, features)
        linear = linear * (self.unit[: linear.shape[3]] * self.scale)
        gradient = None
        if self.gradient_unit is not None:
            gradient = self._gradient(features)
            linear = torch.addcmul(linear, along * self.gradient_unit, gradient)
        if features.alive is not None:
            linear = linear * features.alive[:-1, ..., None]
        units = None
        if features.no_touch:
            grid, count = features.grid, len(features.no_touch.levels)
            units = options[..., :count] * (self.scale * (_OPTION_GAIN * math.sqrt(grid.maturity)))
            units = units if features.alive is None else units * features.alive[:-1, ..., None]
        z = partial(self._z, features, linear, units)
        if not self.layout.directions:
            return Hedge(z, linear, units, jumps, rest, rest, rest, rest)
        return Hedge(z, linear, units, jumps, *self._higher_order(rest, features, gradient))

    def _gradient(self, features: PathFeatures) -> Tensor:
        """(N, B, V, loadings) the hedge of the intrinsic value."""
        gradient, process = features.intrinsic.gradient, features.problem.process
        if self.layout.assets:
            return F.pad(
                gradient[..., : self.layout.assets], (0, self.layout.loadings - self.layout.assets)
            )
        z = process.z_of(features.grid.times(gradient)[:-1], features.x[:-1], gradient)
        return F.pad(gradient, (0, self.noise - gradient.shape[3])) if z is None else z

    def _jump_coefficients(self, outputs: Tensor, features: PathFeatures) -> Tensor:
        outputs = outputs.unflatten(3, (JUMP_COEFFICIENTS, -1))
        if self.layout.ranked_jumps:
            outputs = self._by_asset(outputs, features)
        unit = self.scale[..., None] * jump_unit(features)
        unit = unit if features.alive is None else unit * features.alive[:-1, ..., None, None]
        # The last is a place, and no amount.
        return torch.cat([outputs[..., :-1, :] * unit, outputs[..., -1:, :]], 3)

    def _z(self, features: PathFeatures, linear: Tensor, units: Tensor | None) -> Tensor:
        with full_precision(linear.device):
            z = self._exposure(features, linear.expand(-1, -1, -1, self.layout.loadings))
            if features.no_touch is None or units is None:
                return z
            return z + features.no_touch.z(features.grid, features.x, units)

    def _first_order(self, hedge: Hedge, step: Increments) -> Tensor:
        noise = step.shocks if self.takes_shocks and step.shocks is not None else step.dw
        moves = step.gains if self.layout.assets and step.gains is not None else noise
        if 0 < self.layout.assets < self.layout.loadings:
            moves = joined([moves, noise], 2)
        if hedge.linear.shape[3] < self.layout.loadings:
            moves = moves.sum(2, keepdim=True)
        total = dot(hedge.linear, moves[:, :, None])
        if hedge.no_touch is None or step.no_touch is None:
            return total
        return total + dot(hedge.no_touch, step.no_touch[:, :, None])

    def _higher_order(
        self, outputs: Tensor, features: PathFeatures, gradient: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The direction, size, knot and tilt of `Hedge`."""
        outputs = outputs.unflatten(
            3, (self.layout.directions, self.layout.turn + DIRECTION_COEFFICIENTS)
        )
        turn, size, place = outputs.tensor_split([self.layout.turn, -2], 4)
        loading = self.start_direction
        if self.layout.turn:
            loading = loading + turn / math.sqrt(self.layout.linear)
        if self.layout.ranks:
            loading = self._by_asset(loading.expand(*turn.shape[:3], -1, -1), features)
        vector = self._exposure(features, loading * self.unit)
        if gradient is not None and self.layout.turn:
            along = F.normalize(self._exposure(features, gradient), dim=3)[:, :, :, None]
            vector = vector + F.pad(along, (0, 0, 0, self.layout.directions - 1))
        # Terms shrink with the vector, so one that vanishes cannot leave a mean behind.
        length = (dot(vector, vector)[..., None] + 1e-30).sqrt()
        weight = length * self.scale[..., None]
        if features.alive is not None:
            weight = weight * features.alive[:-1, ..., None, None]
        knot, tilt = place.unbind(4)
        knot = within_range(knot + self.start_knot)
        return vector / length, size * weight, knot, tilt

    def _by_asset(self, outputs: Tensor, features: PathFeatures) -> Tensor:
        """(N, B, ..., outputs) -> (N, B, ..., loadings)."""
        if features.order is None:
            return outputs
        own, common = outputs.tensor_split([self.layout.ranks], -1)
        order = (
            features.order[:-1, :, None] if own.ndim == 4 else features.order[:-1, :, None, None]
        ).expand_as(own)
        shared = (common / self.layout.loadings).expand(*own.shape[:-1], self.layout.loadings)
        if self.layout.loadings > NARROW:
            return shared.scatter_add(-1, order, own)
        shared, order, own = (each.movedim(1, -1) for each in (shared, order, own))
        return shared.scatter_add(-2, order, own).movedim(-1, 1)

    def _exposure(self, features: PathFeatures, loadings: Tensor) -> Tensor:
        """(N, B, ..., loadings) -> their Z, (N, B, ..., noise)."""
        if not self.layout.assets:
            return loadings
        x = features.x[:-1, :, None] if loadings.ndim == 4 else features.x[:-1, :, None, None]
        t = features.grid.times(x)[:-1].reshape(-1, *[1] * (x.ndim - 1))
        z = _market(features).exposure_at(t, x, loadings[..., : self.layout.assets])
        return (
            z + loadings[..., self.layout.assets :]
            if self.layout.loadings > self.layout.assets
            else z
        )


@Fused
def _higher_terms(
    dw: Tensor,
    dw_area: Tensor,
    root: Tensor,
    knot: Tensor,
    tilt: Tensor,
    square: Tensor,
    area: Tensor,
    product: Tensor,
    kink: Tensor,
) -> Tensor:
    """Those of one direction, from the increment and the area along it, of spread `root`."""
    u, a = dw / root, dw_area / root
    bent = bend(u * tilt.cos() + a * tilt.sin(), knot)
    smooth = square * (u.square() - 1) + a * (area + product * u)
    return (kink * bent + (2 * _SMOOTH_GAIN) * smooth) * (root / 2)


def _first_directions(layout: OutputLayout) -> Tensor:
    """(K, linear): one unit of each, or nothing but the intrinsic gradient; then random ones.
     By rank: the leader, its lead over the
    second, and so on."""
    count = layout.directions
    start = torch.randn(count, layout.linear)
    start[:1] = not (layout.intrinsic and layout.turn)
    if layout.ranks:
        start = 0.1 * start - torch.eye(count, layout.linear)
        start[:, 0] += 1 + torch.eye(count)[:, :1].sum(1)
    return start


def _market(features: PathFeatures) -> Market:
    return cast(Market, features.problem.process)
