"""The martingale part of Y: Z dW, and the terms that tighten it."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_fbsde.networks.scaling import StepScaler
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.processes.base import Market, Process
from lightning_fbsde.sampling.batch import Increments
from lightning_fbsde.solvers.architecture import Architecture
from lightning_fbsde.tensors import reciprocal_or_zero

# For each direction: the sizes of its square, area, product and kink terms, and the kink's place
# and tilt.
_COEFFICIENTS = 6
_WIDEST_KNOT = 2.0
# Gives the polynomial terms about the spread of the kink, so that they learn at its pace.
_SMOOTH_GAIN = 0.3


class Hedge(NamedTuple):
    """A step's martingale increment, as far as it is known at the start of the step.

    Attributes:
        z: (N, B, V, noise) its projection on dW.
        linear: (N, B, V, loadings) holdings of the assets, then the coefficient of dW.
        direction: (N, B, V, K, noise) unit vectors.
        size: (N, B, V, K, 4) coefficients of the higher-order terms along each.
        knot: (N, B, V, K) where each kink lies, in standard deviations.
        tilt: (N, B, V, K) the angle by which each kink turns from the increment to the area.

    The last four are empty if K is 0.
    """

    z: Tensor
    linear: Tensor
    direction: Tensor
    size: Tensor
    knot: Tensor
    tilt: Tensor


class Martingale(nn.Module):
    """Turns network outputs into Z and into increments of conditional mean exactly zero.

    The first-order term is Z dW, or holdings times the assets' gains. Along each of K learned
    directions, with u and a the step's standardised increment and area, it adds multiples of
    u^2 - 1, a, u a and a kink: the nonlinear part of (u cos c + a sin c - b)+. The means vanish
    whatever the networks output, so the estimates are unbiased and the bounds hold before
    training as after.
    """

    scale: Tensor
    unit: Tensor
    start_direction: Tensor
    start_knot: Tensor

    def __init__(
        self, process: Process, grid: TimeGrid, shape: Architecture, state: int, values: int
    ) -> None:
        super().__init__()
        self.process = process
        self.market = process if shape.asset_increments and isinstance(process, Market) else None
        self.grid = grid
        self.values = values
        self.directions = directions = shape.directions
        self.noise = process.noise_size
        self.held = process.assets if self.market else 0
        # dW is still needed for whatever the assets cannot hedge.
        self.loadings = self.held + (self.noise if self.noise > self.held else 0)
        self.turning = self.loadings if self.noise > 1 else 0
        pooled = shape.state_inputs and self.loadings == state > 1
        self.standing = StepScaler(grid.steps, state) if pooled else None
        self.outputs = values * (
            self.loadings + 2 * pooled + directions * (self.turning + _COEFFICIENTS)
        )

        start = torch.randn(directions, self.loadings)
        start[:1] = 1
        self.register_buffer("start_direction", start)
        self.register_buffer("start_knot", torch.linspace(-1, 1, directions + 2)[1:-1].clone())
        self.register_buffer("scale", torch.ones(values, 1))
        self.register_buffer("unit", torch.ones(self.loadings))

    def fit(self, x: Tensor, spread: Tensor) -> None:
        """Make outputs of order one explain the spread (V,) of pilot paths x (N, B, state)."""
        x0 = x[0, 0]
        if self.standing is not None:
            self.standing.fit(self.process.coordinates(x))
        self.scale.copy_(spread[:, None] / math.sqrt(self.grid.maturity))
        self.unit.fill_(1 / math.sqrt(self.noise))
        if self.market:
            risk = self.market.exposure(x0, x0.new_ones(self.held)).norm()
            self.unit[: self.held] = reciprocal_or_zero(risk)

    def forward(self, outputs: Tensor, x: Tensor) -> Hedge:
        """outputs (N, B, self.outputs) and x (N, B, state)."""
        outputs = outputs.unflatten(2, (self.values, -1))
        linear, rest = outputs.tensor_split([self.loadings], 3)
        if self.standing is not None:
            # Many like components share most of their loading, and learn it from all their noise.
            level, slope, rest = rest.tensor_split([1, 2], 3)
            standing = self.standing(self.process.coordinates(x))[:, :, None]
            linear = level + slope * standing + linear / math.sqrt(self.loadings)
        linear = linear * (self.unit * self.scale)
        z = self._exposure(x[:, :, None], linear)

        if not self.directions:
            return Hedge(z, linear, rest, rest, rest, rest)

        rest = rest.unflatten(3, (self.directions, self.turning + _COEFFICIENTS))
        turn, size, place = rest.tensor_split([self.turning, -2], 4)
        loading = (
            self.start_direction + turn / math.sqrt(self.loadings)
            if self.turning
            else self.start_direction
        )
        vector = self._exposure(x[:, :, None, None], loading * self.unit)
        # Terms shrink with the vector, so one that vanishes cannot leave a mean behind.
        length = (vector.square().sum(-1, keepdim=True) + 1e-30).sqrt()
        size = size * (length * self.scale[..., None])
        # Left free, a kink drifts out of the data's range and never comes back.
        knot = _WIDEST_KNOT * torch.tanh((place[..., 0] + self.start_knot) / _WIDEST_KNOT)
        tilt = place[..., 1] * (self.grid.substeps > 1)  # With one substep there is no area.
        direction = vector / length
        return Hedge(z, linear, direction, size, knot, tilt)

    def increments(self, hedge: Hedge, step: Increments) -> Tensor:
        """(N, B, V), in money at the start of each step."""
        sources = [step.gains] if self.held and step.gains is not None else []
        sources += [step.dw] if self.loadings > self.held else []
        total = (hedge.linear * torch.cat(sources, 2)[:, :, None]).sum(3)
        if not self.directions:
            return total
        root = math.sqrt(self.grid.dt)
        u = (hedge.direction * step.dw[:, :, None, None]).sum(4) / root
        a = (hedge.direction * step.area[:, :, None, None]).sum(4) / root
        w, b = u * hedge.tilt.cos() + a * hedge.tilt.sin(), hedge.knot
        density = torch.exp(-b.square() / 2) / math.sqrt(2 * math.pi)
        # Less its mean and its projection on w, so that it leaves Z alone.
        bend = F.relu(w - b) - density - (w - b) * torch.special.ndtr(-b)
        square, area, product, kink = hedge.size.unbind(4)
        smooth = square * (u.square() - 1) + a * (area + product * u)
        return total + root * (_SMOOTH_GAIN * smooth + kink * bend).sum(3)

    def _exposure(self, x: Tensor, loadings: Tensor) -> Tensor:
        if not self.market:
            return loadings
        z = self.market.exposure(x, loadings[..., : self.held])
        return z + loadings[..., self.held :] if self.loadings > self.held else z
