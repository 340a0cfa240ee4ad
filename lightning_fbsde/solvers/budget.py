"""How long to train, when the user does not say: while it saves more work than it costs.

Everything is decided from counted work and from samples merged over ranks, never from the clock.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.signatures.fading import FadingSignature
from lightning_fbsde.solvers.outlook import PILOT, PROGRESS, SOONEST_STALL, Outlook, Review

_WARM_UP, _KINKS_FIRST = 4, 60
_FIRST_REVIEW, _REVIEW_GROWTH = 20, 1.3
# A path costs this many times as much to train on as to evaluate.
_TRAINING_COST = 8
# The last iterations, as a share of those before, take the rate to zero.
_ANNEALING = 0.6
# A gap up to this share of its aim will still be within it on other paths.
_SAFE_GAP = 0.95
# The iterations between reviews of the sampling drift double at this one and at twice it.
_STEERING_ROUND = 48


@dataclass
class TrainingBudget:
    """Attributes:
    peak: scales the learning rate; it is lower for weights that are trained already.
    end: the last iteration, once it is known.
    optimiser: its name.
    earlier: the iterations that the weights had on a trade's earlier days.
    """

    peak: float = 1.0
    end: int | None = None
    reviews: list[Review] = field(default_factory=list)
    optimiser: str = "adam"
    earlier: int = 0

    def __post_init__(self) -> None:
        self.reviews = [Review(*each) for each in self.reviews]

    def plain(self) -> dict[str, Any]:
        """The constructor's arguments, as a checkpoint can hold them."""
        return {**asdict(self), "reviews": [list(each) for each in self.reviews]}

    def review_earlier(self, context: EvaluationContext, batch_size: int) -> None:
        """End at once, if `review` would have ended their own training with this much left."""
        pilot, paths = context.pilot_estimate(PILOT), batch_size * context.source.world_size
        annealed = PROGRESS[self.optimiser]._replace(variance_gain=1, gap_gain=1)
        reviews = [Review.of(self.earlier, context, pilot)]
        if Outlook(context, pilot, reviews, annealed, paths, _cost(paths)).worth <= self.earlier:
            self.end = 0

    def review(
        self, iteration: int, context: EvaluationContext, batch_size: int, least: int = 0
    ) -> None:
        """Look at fresh paths, and fix the end once the work left is no more than that so far.

        Doubling the training costs as much again, and can save no more than the work left.
        least: the fewest iterations in all.
        """
        try:
            pilot, paths = context.pilot_estimate(PILOT), batch_size * context.source.world_size
        except NonFiniteError:
            # Young networks can give a driver of fast growth a tangent that overflows.
            if context.problem.driver_form.linear or iteration >= SOONEST_STALL:
                raise
            self.reviews.append(Review(iteration, math.inf, math.inf))
            return
        reviews = [*self.reviews, Review.of(iteration, context, pilot)]
        outlook = Outlook(context, pilot, reviews, PROGRESS[self.optimiser], paths, _cost(paths))
        if self.end is None:
            long_enough = iteration * (1 + _ANNEALING) >= least
            self.reviews, anneal = reviews, long_enough and outlook.worth <= iteration
        elif anneal := _narrowly_missed(outlook):
            self.reviews = reviews
        if anneal:
            self.end = math.ceil(iteration * (1 + _ANNEALING))

    def due(self, iteration: int) -> bool:
        """Whether to review: at growing intervals, and just before an end that may be put off."""
        if not self.reviews:
            return iteration >= _FIRST_REVIEW
        last = self.reviews[-1]
        if self.end is None:
            return iteration >= last.iteration * _REVIEW_GROWTH
        short = iteration < SOONEST_STALL and last.excess > 0
        return iteration == self.end - 1 and (short or last.out_of_reach(PROGRESS[self.optimiser]))

    def over(self, iteration: int) -> bool:
        return self.end is not None and iteration >= self.end

    def rate(self, iteration: int) -> float:
        """The learning rate, as a share of its peak."""
        full = PROGRESS[self.optimiser].full_rate
        rate = self.peak * min((iteration + 1) / _WARM_UP, math.sqrt(full / max(iteration, full)))
        if self.end is None or not self.reviews:
            return rate
        return rate * min(max(self.end - iteration, 0) / (self.end - self.reviews[-1].iteration), 1)

    def may_steer(self, iteration: int, max_steps: int) -> bool:
        """Whether to review the sampling drift. It follows Z until shortly before the end."""
        every = _WARM_UP << min(iteration // _STEERING_ROUND, 2)
        end = max_steps if max_steps >= 0 else self.end or math.inf
        return 0 < iteration < end - every and iteration % every == 0

    def may_rescale(self, iteration: int, max_steps: int) -> bool:
        """Whether the networks' scales may follow the drift. Later that undoes what they learnt."""
        late = self.end is not None if max_steps < 0 else iteration * (1 + _ANNEALING) > max_steps
        return iteration < 2 * _STEERING_ROUND and not late


def _cost(paths: int) -> float:
    """That of an iteration on so many, in paths of the estimate."""
    return (1 + _ANNEALING) * _TRAINING_COST * paths


def _narrowly_missed(outlook: Outlook) -> bool:
    """Whether the last iterations gained less than foreseen, and more of them would cost less than
    a nested bound."""
    last = outlook.reviews[-1]
    if last.excess <= _SAFE_GAP or outlook.context.model.settings.inner_paths:
        return False
    return (
        last.iteration < SOONEST_STALL or 1 < outlook.over_settled(1) <= outlook.progress.gap_gain
    )


def squares_wait(features: PathFeatures, iteration: int) -> bool:
    """Whether the martingale's kinks still train without its squares.

    Until the networks have found the exercise boundary in the faded past, a square less a kink in
    the wrong tail fits about as well as the right kink, and training would settle there.
    """
    fades = isinstance(features.transform, FadingSignature)
    return fades and features.problem.exercise.early and iteration < _KINKS_FIRST
