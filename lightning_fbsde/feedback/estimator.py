"""From a frozen model of a problem with feedback to an `Estimate`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lightning_fbsde.estimation.audit import remarks_on_dates
from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.diagnostics import sample_diagnostics
from lightning_fbsde.estimation.estimate import Bound, Estimate
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.diagnostics import DISTANT, doubts, shortfall_aim, trusted_half_width
from lightning_fbsde.feedback.distant import finds_better
from lightning_fbsde.feedback.dual import pathwise_gap
from lightning_fbsde.feedback.interval import Interval
from lightning_fbsde.feedback.levels import Base, Change, Difference, Holding
from lightning_fbsde.feedback.rollout import Draws, Rollout
from lightning_fbsde.feedback.shortfall import shortfall
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.problems.checks import require_adapted_parts
from lightning_fbsde.problems.dependence import reads_fine_dates
from lightning_fbsde.problems.feedback_checks import check_feedback
from lightning_fbsde.problems.trial import Trial
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.seeds import Purpose

# The standard error need not come nearer than this share of the interval's other parts.
_SHARE = 0.2
_FIRST_PATHS, _MOST_FINE_STEPS = 512, 4096
# While the sample is in doubt, it grows to this many times what the tolerance needs.
_PATIENCE = 16
# Keeps the experiment on finer steps apart from the first, and from those of training.
_FINER = 8


class FeedbackEstimator:
    """Takes fresh noise until it is `done`, and draws that of finer grids itself."""

    interval: Interval
    _left_error: Tensor | None

    def __init__(self, context: FeedbackContext) -> None:
        self.context, self._base, self.done = context, Base(context), False
        self._changes: list[Change] = []
        self._holding: list[Holding] = []
        self._remarks: list[str] = []
        self._precise_at = 0

    def run(self) -> None:
        """Draw the batches here, where no Trainer does."""
        context = self.context
        for index, size in enumerate(
            context.source.sizes(context.evaluation.max_paths, context.size)
        ):
            self.update(context.noise(Purpose.EVALUATE, index, size))
            if self.done:
                break

    def update(self, pieces: Sequence[Noise]) -> Interval:
        first = not hasattr(self._base, "measured")
        self._base.add(pieces)
        if first:
            with torch.inference_mode(False), torch.no_grad():
                self._begin(pieces[0])
        self._assess()
        # Finer grids take their turns, until the first is again the best place for more paths.
        while self._affordable and (change := self._next_change()) is not None:
            self._draw(change)
        paths, evaluation = self._base.moments.paths, self.context.evaluation
        if paths >= evaluation.least_paths and self._precise:
            self._precise_at = self._precise_at or paths
            sound = not sample_diagnostics(self._base.measured)
            self.done = sound or paths >= _PATIENCE * self._precise_at
        self.done |= not self._affordable and paths >= evaluation.least_paths
        return self.interval

    def _begin(self, noise: Noise) -> None:
        """Check the parts on the price's own paths, and measure what the networks leave."""
        context, problem = self.context, self.context.problem
        draws = Draws.of(noise, context.sampler)
        rollout = context.model.roll(context.sampler, draws)
        self._audit(rollout, draws)
        self._hedge = context.model.hedge_today(rollout)
        self._today = rollout.features.ended_today()[0].double() if problem.exercise.today else None

        aim = shortfall_aim(context, self._base.measured.y0.mean)
        self._left, self._left_error = shortfall(context, aim, 0).allowance, None
        process = problem.process
        convex = isinstance(process, ControlledProcess) and process.convex
        convex = convex and self._prove(aim, rollout)
        self._distant = problem.has_control and not convex and finds_better(context)
        if not rollout.process.steps:
            self._add_change()
            # The networks solve their own scheme, so on finer steps Newton's step has further to
            # go. What it leaves there is of second order in the change.
            if not problem.has_control and (self._changes[0].moments.mean.abs() > aim).any():
                finer = shortfall(context.refined(RATIO), aim, _FINER)
                self._left = self._left.maximum(finer.allowance)
        if isinstance(process, ControlledProcess) and not process.steps:
            self._holding = [Holding(context, (1, 2, 4))]
            self._holding += [Holding(context, (1, RATIO), RATIO)] * (
                not process.proves("exact_steps")
            )
        for each in self._holding:
            each.draw(min(_FIRST_PATHS, context.evaluation.max_paths))

    def _audit(self, rollout: Rollout, draws: Draws) -> None:
        context, problem, fine_dates = self.context, self.context.problem, False
        if not problem.traits.as_shipped:
            trial = Trial(problem, rollout.paths.grid, *draws)
            require_adapted_parts(trial, rollout.paths)
            for date in {0, len(rollout.t) // 2, len(rollout.t) - 1}:
                check_feedback(
                    problem, rollout.t[date], rollout.x[date], rollout.decision.intended[date]
                )
            fine_dates = problem.reads_in_own_code and reads_fine_dates(problem, rollout.paths)
        anywhere = context.tally().add(rollout.x.new_tensor([[fine_dates]])).mean.any()
        own_dates = bool(anywhere) and not rollout.process.steps
        said, self._dates_known = remarks_on_dates(problem, context.sampler.grid, own_dates)
        self._remarks += said

    def _prove(self, aim: Tensor, rollout: Rollout) -> bool:
        """Put the dual's gap in the place of the estimate, if it holds and is narrow enough.
        Returns whether the problem was tried for convexity, and passed."""
        problem, name = self.context.problem, f"{type(rollout.process).__name__}.convex"
        smooth, gap = rollout.features.alive is None and rollout.paths.uniform is None, None
        if not rollout.process.steps or problem.exercise.early or not smooth:
            why = "needs problem.process.steps, and a contract with no early end and no touch"
        elif (gap := pathwise_gap(self.context, aim)) is None:
            why = "is false on some paths, or the payoff has no gradient"
        elif gap.mean > trusted_half_width(self.context, self._base.measured.y0.mean).maximum(
            self._left
        ):
            why = f"gave a dual with too wide a gap, of {float(gap.mean):.2g}"
        else:
            self._left, self._left_error = gap.mean, gap.stderr
            return True
        self._remarks.append(f"{name} {why}, so the other bound is an estimate")
        return gap is not None

    # Where the next paths go

    def _assess(self) -> None:
        changes = [each.moments for each in self._changes]
        holding = [loss for each in self._holding for loss in each.losses]
        left = (self._left, self._left_error)
        self.interval = Interval(self._base, changes, holding, *left, self._today)

    def _add_change(self) -> None:
        change = Change(self.context, len(self._changes) + 1)
        self._changes.append(change)
        change.draw(min(_FIRST_PATHS, self.context.evaluation.max_paths))

    def _draw(self, change: Difference) -> None:
        change.draw(min(change.moments.paths, 2 * change.context.size))
        self._assess()

    def _next_change(self) -> Difference | None:
        """The one to draw more paths of, after adding a finer grid if that is called for."""
        if self._wants_finer_steps:
            self._add_change()
            self._assess()
        for each in self._holding if self._allowed.all() else ():
            if (each.moments.stderr > self._allowed).any():
                return each
        if self._precise or not self._changes:
            return None

        def gain(level: Base | Change) -> float:
            moments = level.moments
            noise = moments.variance / self._allowed.clamp(min=1e-100).square()
            return float(noise.max()) / (moments.paths**2 * level.cost)

        best = max(self._changes, key=gain)
        return best if gain(best) > gain(self._base) else None

    @property
    def _wants_finer_steps(self) -> bool:
        """Whether the last change, beyond its noise, leaves a bias that matters."""
        if not (self._changes and self.context.evaluation.refine):
            return False
        last = self._changes[-1]
        room = last.context.sampler.simulated.fine_steps * RATIO <= _MOST_FINE_STEPS
        shown = last.moments.mean.abs().amax(0) > 2 * last.moments.stderr.amax(0)
        ordered = len(self._changes) == 1 or self._precise  # Noise can hide the order.
        return (
            room and ordered and bool((shown & (self.interval.step_bias > 2 * self._allowed)).any())
        )

    @property
    def _allowed(self) -> Tensor:
        """(V,) the standard error that is enough."""
        interval = self.interval
        asked = self.context.evaluation.largest_error(interval.y0)
        others = (
            interval.bounds[0].diff(dim=0)[0]
            + interval.distance
            + interval.left * (not interval.sign)
        )
        # Noise must not cost the trust of an interval that could have it.
        limit = trusted_half_width(self.context, interval.y0)
        enough = _SHARE * others.minimum((others - 2 * limit).maximum(limit / 2))
        return torch.maximum(asked, enough * (asked > 0))

    @property
    def _precise(self) -> bool:
        return bool(((self.interval.value.stderr <= self._allowed) & (self._allowed > 0)).all())

    @property
    def _affordable(self) -> bool:
        """Whether the finer grids have taken less work than `max_paths` would on the first."""
        spent = sum(each.cost * each.moments.paths for each in [*self._changes, *self._holding])
        return spent < self.context.evaluation.max_paths

    # The result

    def result(self) -> Estimate:
        context, interval, measured = self.context, self.interval, self._base.measured
        problem, listed = context.problem, context.listed
        lower, upper = (Bound(*map(listed, each)) for each in zip(*interval.bounds, strict=True))
        sides = {"lower": interval.sign > 0, "upper": interval.sign < 0}
        proven = [side for side, own in sides.items() if own or self._left_error is not None]
        dual = "pathwise" if self._left_error is not None else None
        said = doubts(interval, self._precise)
        said = said or [DISTANT] * self._distant
        fits = problem.process.calibrations()
        misfits = [text for fit in fits for text in fit.warnings(problem.maturity)]
        return Estimate(
            y0=listed(interval.y0),
            stderr=listed(interval.stderr),
            ci95=listed(interval.ends),
            lower=lower if interval.sign else None,
            upper=upper if interval.sign else None,
            bounds_hold=len(proven) == 2 if interval.sign else None,
            z0=listed(self._hedge[0]),
            z0_stderr=None,
            delta=listed(self._hedge[1]),
            paths=measured.y0.paths,
            stopped_by="tolerance" if self._precise else "max_paths",
            residual_variance=listed(measured.y0.variance),
            payoff_variance=listed(measured.payoff.variance),
            trained_y0=None,
            bias=listed(interval.bias + interval.distance),
            trusted=self._dates_known and not said,
            warnings=[*said, *misfits, *self._remarks],
            refinement=RATIO ** len(self._changes) * context.sampler.refinement,
            dual_bound="max_projection" if problem.exercise.early else dual,
            calibration=[fit.distances() for fit in fits] or None,
            proven=proven,
        )
