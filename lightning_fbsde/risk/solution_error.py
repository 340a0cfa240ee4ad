"""The networks' errors along paths, with no true solution at hand.

Each path is continued several times from a random step. If R1 and R2 are what two independent
continuations are worth, (R1 - y)(R2 - y) has the mean of y's squared error. Likewise for z, with
the change in R when W is moved just after that step's date.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import at_steps
from lightning_fbsde.model.strategies.mode_loss import shares
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.tensors import reciprocal_or_zero

# It takes paths until each squared error is known to this share of itself, within these limits.
_PRECISION, _PATHS = 0.25, (512, 4096)
# The continuations of each path. Their pairs, and so the precision, grow like the square of this.
_FUTURES = 24
# The move of W, as a share of its spread at maturity.
_SHIFT = 0.02
# The most that it spends, in units of `Sampler.cost`.
_MOST_WORK = 2**27


class _Squares(NamedTuple):
    """Each (B, V): of the errors, and of the learned values."""

    y_error: Any
    y: Any
    z_error: Any
    z: Any


def solution_error(estimator: Estimator) -> dict[str, Any]:
    """`y` and `z`: root mean squares over the step dates of the process's own paths, as shares of
    those of Y and Z. With early exercise they are of the value of holding on."""
    context, least = estimator.context, _PATHS[0]
    if estimator.refinement.factor > 1 or context.problem.discount_rate is None:
        context = context if estimator.refinement.doubt else context.refined(RATIO)

    def task(sampler: Sampler, noise: Noise) -> _Squares:
        return _squares(context, sampler, noise)

    most = min(
        _PATHS[1],
        max(_MOST_WORK // (_FUTURES * context.sampler.cost), least),
        max(context.evaluation.max_paths // _FUTURES, 2),
    )
    for found in context.measure(Purpose.SOLUTION, most, task, size=min(context.size, least)):
        errors = (found.y_error, found.z_error)
        if found.y.paths >= least and all((e.stderr <= _PRECISION * e.mean).all() for e in errors):
            break

    def relative(error: Moments, size: Moments) -> Any:
        # An error that the noise hides may be as large as that noise.
        square = torch.maximum(error.mean, error.stderr)
        return context.listed((square * reciprocal_or_zero(size.mean)).sqrt())

    return {"y": relative(found.y_error, found.y), "z": relative(found.z_error, found.z)}


def _squares(context: EvaluationContext, sampler: Sampler, noise: Noise) -> _Squares:
    model, grid, dw = context.model, sampler.simulated, noise.dw
    first = torch.randint(grid.steps, (len(dw),), generator=noise.generator, device=dw.device)
    signs = 2 * torch.empty_like(dw[:, 0]).bernoulli_(generator=noise.generator) - 1
    date, shift = first * grid.substeps, _SHIFT * (grid.maturity / dw.shape[2]) ** 0.5
    noise = replace(noise, drifts_from=first)
    misses = []
    for _ in range(_FUTURES):
        future = noise.then(
            Noise.draw(sampler.problem, grid, len(dw), dw, noise.generator), date, grid
        )
        area, worth = future.increments(grid)[1], []
        for move in (shift * signs, -shift * signs):
            batch = sampler.assemble(future.kicked(move, date))
            # The hedge then takes z times the move, and nothing for when in the step it came.
            batch.increments.area = area
            y, z, each = _continued(model, batch, first)
            worth.append(each - y)
        up, down = worth
        misses.append(torch.stack([(up + down) / 2, (up - down) / (2 * shift)]).double())
    all_misses = torch.stack(misses)
    pairs = (all_misses.sum(0).square() - all_misses.square().sum(0)) / (_FUTURES * (_FUTURES - 1))
    squares = (pairs[0], y.square().double(), pairs[1], z.square().sum(2).double())
    pooled = sampler.problem.exercise.modes is not None
    return _Squares(*(each.sum(1, keepdim=True) if pooled else each for each in squares))


def _continued(model: Model, batch: Batch, first: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The learned Y and Z at each path's step `first` (B,), and what it goes on to be worth."""
    inputs = model.inputs(batch.features)
    scheme = model.scheme(inputs, batch)
    rule = model.rule(inputs, batch.features)
    y, z, worth = scheme.hedged.continuation(), scheme.z, scheme.continuation_from(first, rule)
    y, z = at_steps(y, first), at_steps(z, first)
    if batch.features.problem.exercise.modes:  # Only those count that a path can be in.
        weights = shares(batch.features, after=True)[first].sqrt()
        y, z, worth = y * weights, z * weights[..., None], worth * weights
    return y, z, worth
