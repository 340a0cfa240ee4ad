"""A martingale from the value network itself, by inner simulation.

From each exercise date to the next, its increment is the value that the path reaches, less the mean
of the value over fresh continuations. That has mean zero whatever the network is.
"""

from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from lightning_fbsde.model.model import Model
from lightning_fbsde.model.recursion import Recursion
from lightning_fbsde.sampling.batch import Batch, History
from lightning_fbsde.sampling.branches import Branches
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

    def __init__(self, model: Model, sampler: Sampler, batch: Batch, recursion: Recursion) -> None:
        """The batch and `recursion` come from `sampler`, whose `branches` is not 0."""
        self.model, self.recursion, history = model, recursion, batch.history
        self.dates = [0, *history.problem.exercise_steps(history.grid), history.grid.steps]
        sampler = replace(sampler, problem=history.problem)
        z = recursion.z.detach()[:, :, 0].split([len(x) for _, x in batch.origins], 1)

        @torch.no_grad()
        def piece(i: int) -> Tensor:
            return self._expected(Branches(sampler, *batch.origins[i]), z[i])

        with full_precision(history.x.device):
            self.expected = torch.cat(in_parallel(piece, len(z)), 1)

    def hedged(self, continuation: Tensor) -> Recursion:
        """The batch's recursion under this martingale, given the continuation value (N, B, V)."""
        history, discount = self.recursion.history, self.recursion.discount
        assert history.exercise is not None
        martingale = torch.zeros_like(continuation)
        for expected, (start, end) in zip(self.expected, pairwise(self.dates), strict=True):
            last = end == history.grid.steps
            value = (
                history.terminal if last else self._best(history.exercise[end], continuation[end])
            )
            flows = None if history.flows is None else history.flows[start:end]
            martingale[end - 1] = (self._worth(value, flows, start, end) - expected) / discount[
                end - 1
            ]
        return Recursion(history, self.recursion.z, martingale)

    def targets(self, continuation: Tensor, stop: Tensor) -> Tensor:
        """(W, B, V) for the continuation value at `dates[:-1]`, under the rule `stop`."""
        discount, targets = self.recursion.discount, [self.expected[-1]]
        for window in reversed(range(len(self.expected) - 1)):
            end = self.dates[window + 1]
            error = (targets[-1] - discount[end] * continuation[end]) * ~stop[end]
            targets.append(self.expected[window] + _CARRIED * error)
        return torch.stack(targets[::-1]) / discount[self.dates[:-1]]

    def _expected(self, branches: Branches, z: Tensor) -> Tensor:
        sampler, inputs, grid = branches.sampler, self.model.inputs, branches.sampler.grid
        problem, signer, size = sampler.problem, sampler.signature, len(branches.x)

        def signed_path(x: Tensor, whole: bool = False) -> Tensor:
            if signer.depth == 0:
                return x
            x = sampler.to_sign(x, whole)
            return x if inputs.embedding is None else inputs.embedding(x)

        so_far = replace(signer, log=False)(
            signed_path(branches.x, True), grid.steps, grid.clock(z)
        )
        means = []
        for start, end in pairwise(self.dates):
            x, readings = branches.draw(start, end, z[start])
            value = readings["terminal"]
            if end < grid.steps:
                clock = grid.window(start, end).fine_times(x) / grid.maturity
                signature = signer.extended(
                    so_far[start], signed_path(x).unflatten(0, (size, -1)), clock
                )
                there = History(
                    problem,
                    grid,
                    signer,
                    **readings,
                    signature=signature.flatten(0, 1)[None],
                    path=[],
                )
                held = self.model.value.at(
                    inputs.at(end, there), slice(end, end + 1), there, slice(None)
                )
                value = self._best(readings["exercise"][0], held[0])
            means.append(
                self._worth(value, readings["flows"], start, end).unflatten(0, (size, -1)).mean(1)
            )
        return torch.stack(means)

    def _best(self, exercise: Tensor, held: Tensor) -> Tensor:
        problem = self.recursion.problem
        return (
            torch.maximum(exercise, held)
            if problem.exercise_sign > 0
            else torch.minimum(exercise, held)
        )

    def _worth(self, value: Tensor, flows: Tensor | None, start: int, end: int) -> Tensor:
        """A value at `end` and the flows of the steps before it, in money at time 0."""
        discount = self.recursion.discount
        worth = discount[end] * value
        return worth if flows is None else worth + (discount[start + 1 : end + 1] * flows).sum(0)
