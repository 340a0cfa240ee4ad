"""What more training would save, judged from fresh paths and counted in iterations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch

from lightning_fbsde.estimation.bias.driver import network_bias, step_bias
from lightning_fbsde.estimation.bias.stress import compounded
from lightning_fbsde.estimation.bounds.rare_gap import closer_gap
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.designs.choice import Designs
from lightning_fbsde.estimation.diagnostics import trusted_driver_bias, trusted_gap
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.likelihood import obstacle
from lightning_fbsde.estimation.pathwise import Measured, gap_between
from lightning_fbsde.risk.factors import GREEK_OF
from lightning_fbsde.signatures.fading import FadingSignature

# A pilot estimate of its own, apart from those of the estimate.
PILOT = 1 << 16
# Nothing is worth more iterations than this. A gap that misses its aim is worth that many, since
# it then takes the nested bound.
MOST_WORTH = 1200
# Nor, under a driver, more than this work: about a minute of one core. A step of a path counts as
# the second number, one more for each normal draw, and a half for each input of the networks.
_DRIVER_WORK, _STEP_WORK = 2.5e8, 16
# With fading memory, the nested bound narrows the gap for less than the later iterations would.
# The last iterations also gain only this share as much.
_FADING_WORTH, _FADING_GAIN = 600, 0.7
# With choices, the nested bound takes over from this iteration, if the gap is within so many times
# its aim. Nothing is worth more than this many modes times steps of paths: about a minute.
_CHOICES_WORTH, _CHOICES_EXCESS, _MODE_WORK = 350, 5, 3e8
# Training has stalled if doubling it leaves more than this of the variance, or of the gap.
_STALLED, SOONEST_STALL = 0.85, 200
# Differences need this many times the paths of a price, and a gap this many times as small.
_GREEK_PATHS, _GREEK_GAP = 12, 5
# The likelihood ratio aims higher, and takes the work of this many times as many.
_RATIO_PATHS = 60
# A scheme with a bias is also evaluated on finer grids, so its paths cost this many times as much.
_BIASED_COST = 3
# Until training has seen this many jumps, a pilot says little of how well they are hedged.
_FEWEST_JUMPS = 2000
# Assets that differ leave a nested gap this many times as wide.
_UNLIKE = 2.3
# Under a nonlinear driver, the nested bound leaves a gap about this many times as narrow.
_NESTING_GAIN = 6
# Where the aim is out of reach, training settles for this share of the widest trusted gap.
_SETTLED_GAP = 0.8


class Progress(NamedTuple):
    """How an optimiser gets on.

    Attributes:
        full_rate: the iteration from which its rate decays.
        variance_gain, gap_gain: the factors by which the last iterations cut these.
        nested_gap: the relative gap of the nested bound, times the square of the iterations.
    """

    full_rate: int
    variance_gain: float
    gap_gain: float
    nested_gap: float


PROGRESS = {"adam": Progress(100, 2.5, 1.6, 35), "soap": Progress(25, 3.0, 2.0, 20)}


class Review(NamedTuple):
    """Attributes:
    paths: those that the estimate would need.
    excess: the gap, and a driver's bias, over their aim.
    """

    iteration: int
    paths: float
    excess: float

    @classmethod
    def of(cls, iteration: int, context: EvaluationContext, pilot: Measured) -> "Review":
        evaluation, y0 = context.evaluation, pilot.y0
        paths = y0.variance / evaluation.largest_error(y0.mean).square().clamp(min=1e-300)
        gap, aim = gap_between(pilot), evaluation.widest_gap(y0.mean)
        if tangent := pilot.tangent:
            # No training removes the error of the steps, so the rest need not be far smaller.
            gap = gap + tangent.doubt.mean
            if tangent.networks:
                # These are squares of the networks' errors, which the last iterations cut further.
                gap = gap + sum((*network_bias(tangent.networks), *compounded(context, 1))) / 2
                aim = torch.minimum(aim, trusted_driver_bias(context, y0.mean) / 4)
            aim = torch.maximum(aim, step_bias(tangent) / (2 if tangent.networks else 1))
        more, tighter = (_greek_paths(context, pilot), _GREEK_GAP) if evaluation.greeks else (1, 1)
        excess = gap / aim.clamp(min=1e-300)
        return cls(iteration, more * float(paths.max()), tighter * float(excess.max()))

    def out_of_reach(self, progress: Progress) -> bool:
        """Whether the gap would never meet its aim, if it fell like 1 / iterations."""
        far = self.excess * self.iteration > MOST_WORTH * progress.gap_gain
        return far and SOONEST_STALL <= self.iteration < MOST_WORTH


def _greek_paths(context: EvaluationContext, pilot: Measured) -> float:
    """The work of the Greeks, over that of the price."""
    if obstacle(context.sampler, context.source.like):
        return _GREEK_PATHS
    if any(GREEK_OF[name].order > 1 for name in context.evaluation.greeks):
        return _RATIO_PATHS
    # First-order Greeks go with the payoff's spread, and need only be precise beside themselves.
    spread = float((pilot.payoff.variance / pilot.y0.mean.square()).nan_to_num(1).min())
    return max(_RATIO_PATHS / max(spread, 1), _GREEK_PATHS)


@dataclass(frozen=True)
class Outlook:
    """Attributes:
    reviews: all so far. The last is of `pilot`.
    paths: those of one iteration, over all ranks.
    cost: that of one iteration, in paths of the estimate.
    """

    context: EvaluationContext
    pilot: Measured
    reviews: Sequence[Review]
    progress: Progress
    paths: int
    cost: float

    @property
    def worth(self) -> float:
        """The work that is still to be saved, in iterations."""
        if self.context.evaluation.wants_values(self.context.problem):  # They have no tolerance.
            return self._most
        jumps = _FEWEST_JUMPS / (self.paths * self.context.problem.rarest_jumps)
        gap = self._nested_gap if self.context.model.settings.inner_paths else self._projected_gap
        return min(max(self._paths, min(jumps, SOONEST_STALL), gap), self._most)

    @property
    def _most(self) -> float:
        """A driver's bias may never meet its aim, and nothing else can take over from training. So
        its work is limited, unless the user asks for more than the default tolerance. So is that
        of many modes."""
        context, evaluation, right = (
            self.context,
            self.context.evaluation,
            self.context.problem.exercise,
        )
        steps = context.sampler.grid.steps * self.paths / context.source.world_size
        more = max(Evaluation.tolerance / (evaluation.tolerance or math.inf), 1)
        if right.modes:
            return min(more * _MODE_WORK / (steps * right.mode_count), MOST_WORTH)
        if self.pilot.tangent is None or right.early:
            return MOST_WORTH
        draws = context.sampler.grid.substeps * context.problem.process.noise_size
        work = steps * (_STEP_WORK + draws + context.model.inputs.size / 2)
        return min(more * _DRIVER_WORK / work, MOST_WORTH)

    def over_settled(self, gain: float) -> float:
        """The gap once it is cut by `gain`, over one that is safely trusted. Infinite where the
        gap is not the only error."""
        context, pilot = self.context, self.pilot
        if pilot.tangent is not None:
            return math.inf
        limit = gain * _SETTLED_GAP * trusted_gap(context.evaluation, pilot.y0.mean)
        return float((closer_gap(context, pilot, limit, PILOT) / limit.clamp(min=1e-300)).max())

    @property
    def _paths(self) -> float:
        context = self.context
        paths = min(
            self.reviews[-1].paths / self.progress.variance_gain, 4 * context.evaluation.max_paths
        )
        dearer = 1 if context.problem.process.exact_steps else _BIASED_COST
        worth = 0 if self._stalled("paths") else paths * dearer / self.cost
        # Twice the training would at best halve the paths.
        needless = worth > self.reviews[-1].iteration and self._unhedged_paths < paths / 2
        return 0 if needless else worth

    @property
    def _unhedged_paths(self) -> float:
        """The work of a price on Sobol points with no hedge, in hedged paths. Infinite if that is
        no option, or if more than the price gains from the hedge."""
        context, evaluation = self.context, self.context.evaluation
        if (
            evaluation.points == "random"
            or evaluation.risk
            or not context.problem.traits.exact_steps
        ):
            return math.inf
        found = Designs(context, lambda: self.pilot).unhedged()
        return (
            found[1].work / context.sampler.cost if found and found[1].shortfall == 1 else math.inf
        )

    @property
    def _projected_gap(self) -> float:
        last, gain = self.reviews[-1], self.progress.gap_gain
        before = self.reviews[-2] if len(self.reviews) > 1 else last
        excess = max(last.excess, math.sqrt(last.excess * before.excess))  # One can be lucky.
        if isinstance(self.context.sampler.signature, FadingSignature):
            return _FADING_WORTH * (excess > _FADING_GAIN * gain)  # Too slow to judge a stall.
        # Under a driver the weights' jitter hides their progress, and `_most` ends the training.
        jitters = self.pilot.tangent is not None and self.pilot.tangent.networks is not None
        if excess <= gain or (self._stalled("excess") and not jitters):
            return 0
        if self.context.problem.exercise.modes and excess <= _CHOICES_EXCESS:
            return _CHOICES_WORTH
        return MOST_WORTH * (not last.out_of_reach(self.progress) or self.over_settled(gain) > 1)

    @property
    def _nested_gap(self) -> float:
        """It costs too much to measure at each review, and falls like 1 / iterations^2."""
        context, y0 = self.context, self.pilot.y0.mean
        # Inner paths remove only some of what the networks' errors put into a driver's remainder.
        far = self.reviews[-1].excess > _NESTING_GAIN * self.progress.gap_gain
        if far and not (context.problem.driver_form.linear or self._stalled("excess")):
            return MOST_WORTH
        aim = float((context.evaluation.widest_gap(y0) / y0.abs().clamp(min=1e-300)).min())
        size = self.progress.nested_gap * (_UNLIKE if context.model.inputs.unlike else 1)
        return math.sqrt(size / max(aim, 1e-300))

    def _stalled(self, field: str) -> bool:
        """Judged on the best of a few reviews, since the weights still jitter."""
        iteration = self.reviews[-1].iteration
        if iteration < SOONEST_STALL:
            return False
        earlier = (getattr(each, field) for each in self.reviews if each.iteration <= iteration / 2)
        recent = min(getattr(each, field) for each in self.reviews[-3:])
        return recent > _STALLED * min(earlier, default=math.inf)
