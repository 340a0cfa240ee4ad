"""The martingale's term for jumps: what a jump does to Y, less its mean."""

import math

import torch
from torch import Tensor

from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.model.kinks import bend, within_range
from lightning_fbsde.sampling.batch import Batch, PathFeatures

# For each source: seven sizes, and the place of a kink.
COEFFICIENTS = 8
# Rarer jumps than this many a path are scaled as if they were not: they are learned from few.
_FEWEST_JUMPS = 0.5


def jump_unit(features: PathFeatures) -> float:
    """The size of a coefficient that would explain the payoff's spread, in units of that spread
    over the root of the maturity."""
    law, maturity = features.problem.process.jump_noise, features.grid.maturity
    assert law is not None
    return math.sqrt(maturity / max(law.rate * maturity, _FEWEST_JUMPS))


def jump_term(coefficients: Tensor, batch: Batch, along: Tensor | None) -> Tensor:
    """(N, B, V) of mean exactly zero, and uncorrelated with dW.

    coefficients: (N, B, V, COEFFICIENTS, sources).
    along: (N, B, V or 1) a standardised Brownian increment. A jump changes the exposure to it.
    """
    law, step = batch.features.problem.process.jump_noise, batch.increments
    assert law is not None and step.jump_counts is not None and step.jump_marks is not None
    counts, marks = step.jump_counts[:, :, None], step.jump_marks[:, :, None]
    mean = batch.features.grid.spans(counts)[:, None, None, None] * law.intensity.like(counts)
    u = counts.new_zeros(()) if along is None else along[..., None]
    *sizes, knot = coefficients.unbind(3)
    knot = within_range(knot)
    return _terms(counts, marks, mean, -torch.expm1(-mean), u, knot, *sizes).sum(3)


@Fused
def _terms(
    count: Tensor,
    marks: Tensor,
    mean: Tensor,
    chance: Tensor,
    u: Tensor,
    knot: Tensor,
    each: Tensor,
    first: Tensor,
    slope: Tensor,
    square: Tensor,
    kink: Tensor,
    exposure: Tensor,
    product: Tensor,
) -> Tensor:
    """Given a count of one or more, the marks' sum over its root is standard normal."""
    hit, m = count.clamp_max(1), marks * count.clamp_min(1).rsqrt()
    curved = hit * (0.15 * square * (m.square() - 1) + 0.5 * kink * bend(m, knot))
    crossed = 0.3 * u * (exposure * (hit - chance) + product * m)
    return each * (count - mean) + 0.3 * first * (hit - chance) + slope * marks + curved + crossed
