"""Each path's own estimate of Y_0."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.american import Thinning, thinning_losses
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Sample, Tangent
from lightning_fbsde.problems.exercise import Exercise
from lightning_fbsde.sampling.batch import Batch


class Bounds(NamedTuple, Generic[Sample]):
    """The value of the learned rule, and the dual bound, which is better for whoever exercises."""

    rule: Sample
    dual: Sample


class PathEstimates(NamedTuple, Generic[Sample]):
    """A tensor (B, V) for each field, or its `Moments` over the paths.

    Attributes:
        y0: the estimate; with early exercise, the midpoint of the bounds.
        payoff: all that is paid if the contract is held to maturity.
        reached: one where the path pays anything.
        bounds: with early exercise.
        thinning: with exercise at any time, what fewer dates would lose.
        tangent: under a nonlinear driver, the parts of y0.
        square: the squared distance of y0 from a fixed centre, where the variance's error matters.
    """

    y0: Sample
    payoff: Sample
    reached: Sample
    bounds: Bounds[Sample] | None = None
    thinning: Thinning[Sample] | None = None
    tangent: Tangent[Sample] | None = None
    square: Sample | None = None

    @property
    def attained(self) -> Sample:
        """The value that the learned rule attains, if there is one."""
        return self.y0 if self.bounds is None else self.bounds.rule


Samples = PathEstimates[Tensor]
Measured = PathEstimates[Moments]


def pathwise(model: Model, batch: Batch, y0: Tensor | None = None) -> Samples:
    """Under a nonlinear driver, Y runs forward from y0 (V,); by default, the value network's."""
    features = batch.features
    inputs = model.inputs(features)
    scheme = model.scheme(inputs, batch)
    paid = (
        features.terminal if features.flows is None else features.terminal + features.flows.sum(0)
    )
    paid = scheme.with_today(paid)
    stop = model.stop(inputs, features)
    if stop is None:
        value, tangent = scheme.price(
            batch.increments.dw,
            lambda: model.value(inputs, features, slice(1))[0, 0] if y0 is None else y0,
            model.scale,
        )
        return PathEstimates(value, paid, (paid != 0).to(paid.dtype), tangent=tangent)
    rule, dual = scheme.stopped_value(stop), model.dual(scheme)
    reached = ((paid != 0) | stop[:-1].any(0)).to(paid.dtype)
    thinning = thinning_losses(scheme, stop, rule)
    return PathEstimates((rule + dual) / 2, paid, reached, Bounds(rule, dual), thinning)


def columns(samples: Samples, exercise: Exercise) -> Tensor:
    """(B, 4, V) in the order of `Column`."""
    lower, upper = exercise.ordered(*samples.bounds or (samples.y0, samples.y0))
    return torch.stack([samples.y0, lower, upper, samples.payoff], 1)


def gap_between(measured: Measured) -> Tensor:
    """(V,) the distance between the bounds; zero if there are none."""
    rule, dual = measured.bounds or (measured.y0, measured.y0)
    return (dual.mean - rule.mean).abs()
