"""How long to train, when the user does not say: until more would cost more than it saves.

Everything is decided from counted work and from samples merged over ranks, never from the clock.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch

from lightning_fbsde.estimation.bias.driver import network_bias
from lightning_fbsde.estimation.bounds.rare_gap import closer_gap
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.diagnostics import trusted_gap
from lightning_fbsde.estimation.pathwise import Measured, gap_between
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.signatures.fading import FadingSignature

_WARM_UP, _KINKS_FIRST = 4, 60
_FIRST_REVIEW, _REVIEW_GROWTH, _LAST_REVIEW = 20, 1.3, 1200
# A path costs this many times as much to train on as to evaluate.
_TRAINING_COST = 8
# The last steps, as a share of those before, take the rate to zero.
_ANNEALING = 0.6
# Training has stalled if doubling it leaves more than this of the variance, or of the gap.
_STALLED, _SOONEST_STALL = 0.85, 200
# A gap up to this share of its aim will still be within it on other paths.
_SAFE_GAP = 0.95
# Differences need this many times the paths of a price, and a gap this many times as small.
_GREEK_PATHS, _GREEK_GAP = 12, 5
# The steps between reviews of the sampling drift double at this step and at twice it.
_STEERING_ROUND = 48
# Until training has seen this many jumps, a pilot says little of how well they are hedged.
_FEWEST_JUMPS = 2000
# A pilot estimate of its own, apart from those of the estimate.
_PILOT = 1 << 16


class _Progress(NamedTuple):
    """How an optimiser gets on.

    Attributes:
        full_rate: the step from which its rate decays.
        variance_gain, gap_gain: the factors by which the last steps cut these.
        nested_gap: the relative gap of the nested bound, times the square of the steps.
    """

    full_rate: int
    variance_gain: float
    gap_gain: float
    nested_gap: float


_PROGRESS = {"adam": _Progress(100, 2.5, 1.6, 35), "soap": _Progress(25, 3.0, 2.0, 20)}
# Assets that differ leave a nested gap this many times as wide.
_UNLIKE = 2.3
# With fading memory the gap falls too slowly to judge a stall, and the last steps gain this share
# as much. From this review on, the nested bound narrows it for less than more training would.
_FADING_GAIN, _FADING_REVIEW = 0.7, 600
# Where the aim is out of reach, training settles for this share of the widest trusted gap.
_SETTLED_GAP = 0.8
# Under a nonlinear driver, the nested bound leaves a gap about this many times as narrow.
_NESTING_GAIN = 6


@dataclass
class TrainingBudget:
    """Attributes:
    peak: scales the learning rate; it is lower for weights that are trained already.
    end: the last step, once it is known.
    reviews: for each, its step, the paths that the estimate would need, and the gap over its aim.
    optimiser: its name.
    """

    peak: float = 1.0
    end: int | None = None
    reviews: list[list[float]] = field(default_factory=list)
    optimiser: str = "adam"

    def rate(self, step: int) -> float:
        """The learning rate, as a share of its peak."""
        full = _PROGRESS[self.optimiser].full_rate
        rate = self.peak * min((step + 1) / _WARM_UP, math.sqrt(full / max(step, full)))
        if self.end is None:
            return rate
        return rate * min(max(self.end - step, 0) / (self.end - self.reviews[-1][0]), 1)

    def due(self, step: int) -> bool:
        if self.end is not None:
            short = step < _SOONEST_STALL and self.reviews[-1][2] > 0
            return step == self.end - 1 and (short or self._out_of_reach)
        return step >= (self.reviews[-1][0] * _REVIEW_GROWTH if self.reviews else _FIRST_REVIEW)

    def may_steer(self, step: int, max_steps: int) -> bool:
        """Whether to review the sampling drift. It follows Z until shortly before the end."""
        every = _WARM_UP << min(step // _STEERING_ROUND, 2)
        end = max_steps if max_steps >= 0 else self.end or math.inf
        return 0 < step < end - every and step % every == 0

    def may_rescale(self, step: int, max_steps: int) -> bool:
        """Whether the networks' scales may follow the drift. Later that undoes what they learnt."""
        late = self.end is not None if max_steps < 0 else step * (1 + _ANNEALING) > max_steps
        return step < 2 * _STEERING_ROUND and not late

    def over(self, step: int) -> bool:
        return self.end is not None and step >= self.end

    def review(self, step: int, context: EvaluationContext, batch_size: int) -> None:
        """Look at fresh paths. Fix the end if it is time, or put it off if a gap is too wide."""
        pilot, evaluation = context.pilot_estimate(_PILOT), context.evaluation
        y0 = pilot.y0
        paths = float(
            (y0.variance / evaluation.largest_error(y0.mean).square().clamp(min=1e-300)).max()
        )
        gap, aim = gap_between(pilot), evaluation.widest_gap(y0.mean)
        if tangent := pilot.tangent:
            # No training removes the error of the steps, so the rest need not be far smaller.
            gap = gap + 2 * network_bias(tangent) + tangent.doubt.mean
            aim = torch.maximum(aim, tangent.curvature.mean.abs())
        excess = float((gap / aim.clamp(min=1e-300)).max())
        if evaluation.greeks:
            paths, excess = _GREEK_PATHS * paths, _GREEK_GAP * excess
        progress = _PROGRESS[self.optimiser]
        if self.end is not None:
            # The last steps gained less than foreseen. More of them cost less than a nested bound.
            missed = excess > _SAFE_GAP and not context.model.shape.inner_paths
            if missed and step >= _SOONEST_STALL:
                missed = 1 < _over_settled(context, pilot, 1) <= progress.gap_gain
            if missed:
                self.reviews.append([step, paths, excess])
                self.end = math.ceil(step * (1 + _ANNEALING))
            return
        self.reviews.append([step, paths, excess])

        spent = step * (1 + _ANNEALING) * _TRAINING_COST * batch_size * context.source.world_size
        # A scheme with a bias is also evaluated on finer grids.
        dearer = 1 if context.problem.process.exact_steps else 3
        to_come = min(paths / progress.variance_gain, 4 * evaluation.max_paths) * dearer
        precise = to_come <= spent or self._stalled(1)
        jumps = step * batch_size * context.source.world_size * context.problem.rarest_jumps
        precise &= jumps >= _FEWEST_JUMPS or step >= _SOONEST_STALL
        if context.model.shape.inner_paths:
            # The max-projection says nothing of the nested bound, whose gap falls like 1 / steps^2.
            share = float((evaluation.widest_gap(y0.mean) / y0.mean.abs().clamp(min=1e-300)).min())
            tight = step**2 * share >= progress.nested_gap * (
                _UNLIKE if context.model.inputs.unlike else 1
            )
            if not context.problem.driver_form.linear:
                # Inner paths remove only some of what the networks' errors put into the remainder.
                tight &= excess <= _NESTING_GAIN * progress.gap_gain or self._stalled(2)
        else:
            # One review can be lucky.
            recent = max(excess, math.sqrt(excess * self.reviews[-2:][0][2]))
            tight = recent <= progress.gap_gain or self._stalled(2)
            if isinstance(context.sampler.signature, FadingSignature):
                tight = recent <= _FADING_GAIN * progress.gap_gain or step >= _FADING_REVIEW
            elif self._out_of_reach and not tight:
                tight = _over_settled(context, pilot, progress.gap_gain) <= 1
        # Nothing measures the error of values along paths, so they get all the steps there are.
        tight &= not (evaluation.path_values or evaluation.exposure)
        if (precise and tight) or step >= _LAST_REVIEW:
            self.end = math.ceil(step * (1 + _ANNEALING))

    @property
    def _out_of_reach(self) -> bool:
        """Whether the gap would miss its aim at the last review, if it fell like 1 / steps."""
        step, _, excess = self.reviews[-1]
        far = excess * step > _LAST_REVIEW * _PROGRESS[self.optimiser].gap_gain
        return far and _SOONEST_STALL <= step < _LAST_REVIEW

    def _stalled(self, column: int) -> bool:
        """Judged on the best of a few reviews, since the weights still jitter."""
        step = self.reviews[-1][0]
        if step < _SOONEST_STALL:
            return False
        earlier = min(review[column] for review in self.reviews if review[0] <= step / 2)
        return min(review[column] for review in self.reviews[-3:]) > _STALLED * earlier


def _over_settled(context: EvaluationContext, pilot: Measured, gain: float) -> float:
    """The gap once it is cut by `gain`, over one that is safely trusted. Infinite where the gap is
    not the only error."""
    if pilot.tangent is not None:
        return math.inf
    limit = gain * _SETTLED_GAP * trusted_gap(context.evaluation, pilot.y0.mean)
    return float((closer_gap(context, pilot, limit, _PILOT) / limit.clamp(min=1e-300)).max())


def squares_wait(features: PathFeatures, step: int) -> bool:
    """Whether the martingale's kinks still train without its squares.

    Until the networks have found the exercise boundary in the faded past, a square less a kink in
    the wrong tail fits about as well as the right kink, and training would settle there.
    """
    fades = isinstance(features.transform, FadingSignature)
    return fades and features.problem.exercise.early and step < _KINKS_FIRST
