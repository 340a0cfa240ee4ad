"""Each path's own estimate of Y_0."""

from typing import Generic, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.contracts.exercise import Exercise
from lightning_fbsde.estimation.bias.american import Thinning, thinning_losses
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Bounds, Sample, Tangent
from lightning_fbsde.model.schemes.driver_steps import DriverSteps
from lightning_fbsde.sampling.batch import Batch


class PathEstimates(NamedTuple, Generic[Sample]):
    """A tensor (B, V) for each field, or its `Moments` over the paths.

    Attributes:
        y0: the estimate; with early exercise, the midpoint of the bounds.
        payoff: all that is paid if the contract is held to maturity; with choices, under the rule.
        reached: one where the path pays anything, or the driver does.
        bounds: with early exercise.
        ruled: with early exercise, the value under the learned rule.
        thinning: with exercise at any time, what fewer dates would lose.
        tangent: under a driver that is not plain discounting, the parts of the estimate.
        square: the squared distance of y0 from a fixed centre, where the variance's error matters.
    """

    y0: Sample
    payoff: Sample
    reached: Sample
    bounds: Bounds[Sample] | None = None
    ruled: Sample | None = None
    thinning: Thinning[Sample] | None = None
    tangent: Tangent[Sample] | None = None
    square: Sample | None = None

    @property
    def attained(self) -> Sample:
        """The value under the learned rule, if there is one. It lies between the bounds."""
        return self.y0 if self.ruled is None else self.ruled


Samples = PathEstimates[Tensor]
Measured = PathEstimates[Moments]


def pathwise(model: Model, batch: Batch, doubts: bool = True) -> Samples:
    """doubts: false to save the work of `tangent`, where the estimate does not need it."""
    features = batch.features
    inputs = model.inputs(features)
    scheme = model.scheme(inputs, batch)
    paid = (
        features.terminal if features.flows is None else features.terminal + features.flows.sum(0)
    )
    paid = scheme.with_today(paid)
    rule, reached = model.rule(inputs, features), paid != 0
    if not (features.problem.driver.as_shipped or reached.all()):
        reached = reached | (DriverSteps(features).income() != 0).any(0)
    tangent = scheme.tangent(rule) if doubts or rule is not None else None
    if rule is None:
        return PathEstimates(scheme.price(), paid, reached.to(paid.dtype), tangent=tangent)
    ruled = scheme.value(rule) if tangent is None else tangent.value
    bounds, thinning = scheme.bounds(rule, ruled), thinning_losses(scheme, rule, ruled)
    decided, pays = rule.outcome()
    reached = (reached | pays).to(paid.dtype)
    middle = (bounds.rule + bounds.dual) / 2
    return PathEstimates(middle, paid + decided, reached, bounds, ruled, thinning, tangent)


def columns(samples: Samples, exercise: Exercise) -> Tensor:
    """(B, 4, V) in the order of `Column`."""
    lower, upper = exercise.ordered(*samples.bounds or (samples.y0, samples.y0))
    return torch.stack([samples.y0, lower, upper, samples.payoff], 1)


def gap_between(measured: Measured) -> Tensor:
    """(V,) the distance between the bounds; zero if there are none."""
    rule, dual = measured.bounds or (measured.y0, measured.y0)
    return (dual.mean - rule.mean).abs()
