"""The value on the networks' own dates, and what ever shorter steps add to it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.moments import Moments, concatenated
from lightning_fbsde.estimation.pathwise import Measured, Samples
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.model import Outcome
from lightning_fbsde.feedback.rollout import Decision, Draws, Feedback, rolled
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.model.schemes.base import Bounds
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# The batch indices that each difference may take up, and the first number that is no level's.
_INDICES, _HOLDING = 2**16, 8


class Base:
    """The value itself.

    Attributes:
        moments: (2, V) under the exercise rule, and with foresight.
    """

    measured: Measured

    def __init__(self, context: FeedbackContext) -> None:
        self.context, self.cost, self._tally = context, 1, context.tally()
        self._centre: Tensor | None = None

    def add(self, pieces: Sequence[Noise]) -> None:
        def task(i: int, seed: int) -> Samples:
            found = outcome(self.context, pieces[i])
            reached = (found.unhedged != 0).to(found.y0.dtype)
            bounds = Bounds(found.y0, found.foreseen)
            return Samples(found.y0, found.unhedged, reached, bounds, None, found.thinning)

        found = self.context.map(Purpose.EVALUATE, 0, len(pieces), task)
        samples = concatenated(found)
        self._centre = samples.y0.mean(0) if self._centre is None else self._centre
        square = (samples.y0 - self._centre).double().square()
        self.measured = self._tally.add(samples._replace(square=square))

    @property
    def moments(self) -> Moments:
        assert self.measured.bounds is not None
        rule, dual = self.measured.bounds
        return Moments(rule.paths, *map(torch.stack, zip(rule[1:], dual[1:], strict=True)))


class Difference(ABC):
    """A difference between two values on the same noise, which draws its own paths.

    Args:
        cost: the work of one path, in those of `Base`.
        number: keeps its paths apart from those of others.

    Attributes:
        moments: (n, V).
    """

    moments: Moments

    def __init__(self, context: FeedbackContext, cost: int, number: int) -> None:
        self.context, self.cost, self._index = context, cost, number * _INDICES
        self._tally = context.tally()

    @abstractmethod
    def _samples(self, noise: Noise) -> Tensor:
        """(B, n, V)."""

    def draw(self, paths: int) -> None:
        """About that many more, over all ranks."""
        context, each = self.context, max(paths // self.context.source.world_size, 2)
        pieces = 2 * -(-each // context.size)

        def task(i: int, seed: int) -> Tensor:
            size = max(each // pieces, 1)
            return self._samples(context.sampler.noise(size, seed, context.source.like))

        found = context.map(Purpose.REFINE, self._index, pieces, task)
        self.moments, self._index = self._tally.add(torch.cat(found)), self._index + pieces
        context.tick("refine")


class Change(Difference):
    """What cutting each fine step into `RATIO` adds to `Base.moments`. The feedback then acts that
    much more often, so this holds Euler's error, and what the policy gains by that.

    Args:
        level: 1 for the first cut.
    """

    def __init__(self, context: FeedbackContext, level: int) -> None:
        self._coarse, fine = (context.refined(RATIO**k) for k in (level - 1, level))
        super().__init__(fine, RATIO**level + RATIO ** (level - 1), level)

    def _samples(self, noise: Noise) -> Tensor:
        fine, coarse = outcome(self.context, noise), outcome(self._coarse, noise.coarsened(RATIO))
        return torch.stack([fine.y0 - coarse.y0, fine.foreseen - coarse.foreseen], 1)


class Holding(Difference):
    """What the policy loses, from each of some strides to the next, if it acts only on every so
    many fine dates. The scheme is the same for all, so none of Euler's error is in it."""

    def __init__(
        self, context: FeedbackContext, strides: Sequence[int], refinement: int = 1
    ) -> None:
        self._strides, cost = strides, refinement * len(strides)
        super().__init__(context.refined(refinement), cost, _HOLDING + refinement)

    @property
    def losses(self) -> list[Moments]:
        paths, means, variances = self.moments
        return [Moments(paths, *each) for each in zip(means, variances, strict=True)]

    def _samples(self, noise: Noise) -> Tensor:
        model, sampler = self.context.model, self.context.sampler
        draws, values = Draws.of(noise, sampler), []
        for stride in self._strides:
            feedback = _held(model.feedback(sampler, None, 1.0), _acting(sampler, stride))
            values.append(model.outcome(rolled(sampler, draws, feedback)).y0)
        return -cast(ControlledProcess, sampler.problem.process).sign * torch.stack(values, 1).diff(
            dim=1
        )


def _acting(sampler: Sampler, stride: int) -> set[int]:
    """Every `stride`-th fine date, counted back from the maturity and from each event of the
    contract: the steps just before those matter most."""
    problem, grid = sampler.problem, sampler.simulated
    events = grid.positions([*problem.exercise.times, *problem.payoff.value_jump_times()])
    ends = [grid.fine_steps]
    for date in sorted(set(events.tolist()), reverse=True):
        ends += [date] * (min(date, ends[-1] - date) >= 4)
    periods = pairwise([*ends, 0])
    return {date for end, start in periods for date in (start, *range(end, start, -stride))}


def _held(feedback: Feedback, dates: set[int]) -> Feedback:
    last: list[Decision] = []

    def decide(date: int, t: Tensor, x: Tensor, observed: Tensor) -> Decision:
        if date in dates:
            last[:] = [feedback(date, t, x, observed)]
        return last[0]

    return decide


def outcome(context: FeedbackContext, noise: Noise) -> Outcome:
    model, sampler = context.model, context.sampler
    return model.outcome(model.roll(sampler, Draws.of(noise, sampler)))
