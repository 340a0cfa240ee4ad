"""A martingale from the value network itself, by inner simulation.

From each exercise date to the next, its increment is the value that the path reaches, less the mean
of the value over fresh continuations. That has mean zero whatever the network is.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.schemes.discounted import DiscountedScheme
from lightning_fbsde.sampling.batch import Batch, PathFeatures
from lightning_fbsde.sampling.inner_paths import InnerPaths
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.tensors import full_precision

# How much of the next date's regression error a target corrects. At 1 the targets are unbiased for
# the rule's value; below, they are less noisy.
_CARRIED = 0.7


class Nested:
    """What the value is expected to be at the next exercise date, seen from each one and today.

    Attributes:
        dates: the W+1 steps that bound the windows.
        expected: (W, B, V) that value and the flows on the way, in money at time 0.
    """

    def __init__(self, model: Model, sampler: Sampler, batch: Batch, scheme: Scheme) -> None:
        """The batch and `scheme` come from `sampler`, whose `branches` is not 0."""
        assert isinstance(scheme, DiscountedScheme)
        self.model, self.scheme, features = model, scheme, batch.features
        self._better = features.problem.exercise.better
        self.dates = [0, *features.problem.exercise.steps(features.grid), features.grid.steps]
        sampler = replace(sampler, problem=features.problem)
        z = scheme.z.detach()[:, :, 0].split([len(origin.x) for origin in batch.origins], 1)

        @torch.no_grad()
        def piece(i: int) -> Tensor:
            return self._expected(InnerPaths(sampler, batch.origins[i]), z[i])

        with full_precision(features.x.device):
            self.expected = torch.cat(in_parallel(piece, len(z)), 1)

    def hedged(self, continuation: Tensor) -> Scheme:
        """The batch's scheme under this martingale, given the continuation value (N, B, V)."""
        features, deflator = self.scheme.features, self.scheme.deflator
        assert features.proceeds is not None
        martingale = torch.zeros_like(continuation)
        for expected, (start, end) in zip(self.expected, pairwise(self.dates), strict=True):
            value = features.proceeds[end]
            if end < features.grid.steps:
                value = self._better(value, continuation[end])
            flows = None if features.flows is None else features.flows[start:end]
            martingale[end - 1] = (self._worth(value, flows, start, end) - expected) / deflator[
                end - 1
            ]
        return DiscountedScheme(features, self.scheme.z, martingale)

    def targets(self, continuation: Tensor, stop: Tensor) -> Tensor:
        """(W, B, V) for the continuation value at `dates[:-1]`, under the rule `stop`."""
        deflator, targets = self.scheme.deflator, [self.expected[-1]]
        for window in reversed(range(len(self.expected) - 1)):
            end = self.dates[window + 1]
            error = (targets[-1] - deflator[end] * continuation[end]) * ~stop[end]
            targets.append(self.expected[window] + _CARRIED * error)
        return torch.stack(targets[::-1]) / deflator[self.dates[:-1]]

    def _expected(self, inner: InnerPaths, z: Tensor) -> Tensor:
        sampler, inputs, grid = inner.sampler, self.model.inputs, inner.sampler.grid
        problem, transform, size = sampler.problem, sampler.signature, len(inner.origin.x)

        def signed_path(x: Tensor, whole: bool = False) -> Tensor:
            if transform.depth == 0:
                return x
            x = sampler.to_sign(x, whole)
            return x if inputs.embedding is None else inputs.embedding(x)

        so_far = replace(transform, log=False)(
            signed_path(inner.origin.x, True), grid.steps, grid.clock(z)
        )
        means = []
        for start, end in pairwise(self.dates):
            x, readings = inner.draw(start, end, z[start])
            assert readings.proceeds is not None
            value = readings.proceeds[0]
            if end < grid.steps:
                clock = grid.window(start, end).fine_times(x) / grid.maturity
                signature = transform.extended(
                    so_far[start], signed_path(x).unflatten(0, (size, -1)), clock
                )
                there = PathFeatures(
                    **vars(readings),
                    problem=problem,
                    grid=grid,
                    transform=transform,
                    signature=signature.flatten(0, 1)[None],
                    path=[],
                )
                held = self.model.value.at(
                    inputs.at(end, there), slice(end, end + 1), there, slice(None)
                )
                value = self._better(value, held[0])
            means.append(
                self._worth(value, readings.flows, start, end).unflatten(0, (size, -1)).mean(1)
            )
        return torch.stack(means)

    def _worth(self, value: Tensor, flows: Tensor | None, start: int, end: int) -> Tensor:
        """A value at `end` and the flows of the steps before it, in money at time 0."""
        deflator = self.scheme.deflator
        worth = deflator[end] * value
        return worth if flows is None else worth + (deflator[start + 1 : end + 1] * flows).sum(0)
