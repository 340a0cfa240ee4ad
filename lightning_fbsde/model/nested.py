"""A martingale from the value network itself, by inner simulation.

Over each of the sampler's windows, its increment is the value that the path reaches, less the mean
of the value over fresh continuations. That has mean zero whatever the network is.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.model.inner_inputs import InnerInputs
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.schemes.linear import Expected, LinearScheme
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.inner_paths import InnerPaths
from lightning_fbsde.sampling.readings import Readings
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.tensors import full_precision

# How much of the next date's regression error a target corrects. At 1 the targets are unbiased for
# the rule's value; below, they are less noisy.
_CARRIED = 0.7


class Nested:
    """What the value is expected to be at the end of each window, seen from its start.

    Attributes:
        dates: the W+1 steps that bound the windows.
        expected: (W, B, V) that value and the flows on the way, in money at the window's start.
    """

    def __init__(
        self, model: Model, sampler: Sampler, batch: Batch, inputs: Tensor, scheme: Scheme
    ) -> None:
        """The batch, its inputs and `scheme` come from `sampler`, whose `branches` is not 0."""
        assert isinstance(scheme, LinearScheme)
        self.model, self.scheme, features = model, scheme, batch.features
        self._inputs, self._foresight = inputs, cast(Strategy, foresight(features))
        self._decisions = set(features.problem.exercise.steps(features.grid))
        self.dates, self._deflator = sampler.windows, scheme.deflator
        sampler = replace(sampler, problem=features.problem)
        rows = list(pairwise(accumulate((len(each.x) for each in batch.origins), initial=0)))

        @torch.no_grad()
        def piece(i: int) -> Expected:
            return self._expected(InnerPaths(sampler, batch.origins[i]), slice(*rows[i]))

        with full_precision(features.x.device):
            self.expected = _gathered(in_parallel(piece, len(rows)), partial(torch.cat, dim=1))

    def hedged(self, continuation: Tensor) -> Scheme:
        """The batch's scheme under this martingale, given the continuation value (N, B, V)."""
        features, deflator, flows = self.scheme.features, self._deflator, self.scheme.terms.flows
        martingale = torch.zeros_like(continuation)
        for expected, (start, end) in zip(self.expected.y, pairwise(self.dates), strict=True):
            held = self._reached(start, end, continuation) if end < features.grid.steps else None
            value = self._value(end, features, end, held)
            worth = deflator[end] * value - deflator[start] * expected
            if flows is not None:
                worth = worth + (deflator[start + 1 : end + 1] * flows[start:end]).sum(0)
            martingale[end - 1] = worth / deflator[end - 1]
        return self.scheme.nested(martingale, self.expected)

    def targets(self, continuation: Tensor, rule: Strategy) -> Tensor:
        """(W, B, V) for the continuation value at `dates[:-1]`, under the rule."""
        targets = [self.expected.y[-1]]
        # The share is that of the way from one decision to the next.
        carried = _CARRIED ** ((len(self._decisions) + 1) / len(self.expected.y))
        for window in reversed(range(len(self.expected.y) - 1)):
            start, end = self.dates[window : window + 2]
            error = targets[-1] - continuation[end]
            error = rule.decided(end, error) - rule.decided(end, 0 * error)
            error = error * (self._deflator[end] / self._deflator[start])
            targets.append(self.expected.y[window] + carried * error)
        return torch.stack(targets[::-1])

    def _reached(self, start: int, end: int, continuation: Tensor) -> Tensor:
        """(B, V) the paths' own continuation value at `end`, read as that of inner paths is."""
        value, inputs = self.model.value, self._inputs
        if value.steps_read == 1 or end == start + 1:
            return continuation[end]
        return value.continued(inputs, (start, end), inputs[end][None], self.scheme.features, end)

    def _value(self, step: int, readings: Readings, date: int, held: Tensor | None) -> Tensor:
        """(B, V) at a step, which is `date` among the readings. held: None at maturity."""
        if held is not None and step not in self._decisions:
            return held
        return self._foresight.best(readings, date, held)

    def _expected(self, inner: InnerPaths, rows: slice) -> Expected:
        grid, z = inner.sampler.grid, self.scheme.z.detach()[:, rows, 0]
        faded = self.scheme.features.faded_noise
        inputs = InnerInputs(self.model.inputs, inner, None if faded is None else faded[:, rows])
        means = []
        for start, end in pairwise(self.dates):
            drawn = inner.draw(start, end, z[start])
            held = None
            if end < grid.steps:
                reached, there = inputs.at_end(drawn)
                outer = self._inputs[:, rows]
                held = self.model.value.continued(outer, (start, end), reached, there, 0)
            value = self._value(end, drawn.readings, 0, held)
            means.append(self.scheme.expected(drawn, value, rows))
        return _gathered(means, torch.stack)


def _gathered(parts: list[Expected], join: Callable[[list[Tensor]], Tensor]) -> Expected:
    z = [part.z for part in parts if part.z is not None]
    return Expected(join([part.y for part in parts]), join(z) if z else None)
