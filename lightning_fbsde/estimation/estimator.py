"""From a frozen model and a sampler to an `Estimate`."""

import math
from dataclasses import replace
from functools import cache, cached_property

import torch
from torch import Tensor

from lightning_fbsde.estimation.audit import Audit
from lightning_fbsde.estimation.bias.driver import driver_bias
from lightning_fbsde.estimation.bias.lags import lag_bias
from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.bias.refinement import Refinement, effect_of_finer_steps, refine
from lightning_fbsde.estimation.bias.stress import stressed
from lightning_fbsde.estimation.bounds.nested_gap import nested_gap
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.designs.choice import Designs
from lightning_fbsde.estimation.diagnostics import (
    driver_diagnostics,
    exercise_diagnostics,
    jump_diagnostics,
    paths_for_weights,
    paths_to_see_enough,
    sample_diagnostics,
    width_diagnostics,
)
from lightning_fbsde.estimation.estimate import Bound, DriverBound, Estimate
from lightning_fbsde.estimation.hedge import initial_hedge
from lightning_fbsde.estimation.misfit import misfit_diagnostics
from lightning_fbsde.estimation.moments import NORMAL_95, Moments
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.estimation.price import Price
from lightning_fbsde.estimation.today import decided_today
from lightning_fbsde.model.schemes.choice import scheme_for
from lightning_fbsde.model.strategies.stopping import Stopping
from lightning_fbsde.problems.traits import Traits
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.seeds import Purpose

# While the sample is in doubt, it grows to this many times what the tolerance needs, or
# until enough paths have paid, if that is well within reach.
_PATIENCE = 16
# It holds this many jumps, since a good hedge leaves its error in the few that are largest.
_JUMPS = 2000
# The half-width to aim for, noise and bias together, in units of the tolerance. It is less
# once the steps are refined, since most of the work is then done.
_HALF_WIDTH, _REFINED_HALF_WIDTH = 2.8, 2.6
# The standard error need not come nearer than this to that of the side calculations.
_SIDE_MARGIN = 1.2
# Nor nearer than this share of a gap that the user did not ask for.
_GAP_SHARE = 0.05
# This share of the price is well below the relative error of z0 at its most paths, on one noise.
# That error grows like the root of the number of noises.
_SLIGHT = 1e-3
# A Greek's noise, times its scale, is about this many tolerances.
_GREEK_NOISE = 2

_UNEXPLORED = (
    "a class of the problem failed on extreme paths, so the interval does not cover a rare region "
    "that the driver weighs heavily: make it run on any state"
)


class Estimator:
    """Takes fresh batches of its `source` until it is `done`. `trainer.test` drives it too.

    Every choice, such as the refinement, is made first, on paths that are not reported.
    """

    def __init__(self, context: EvaluationContext) -> None:
        self.trained_y0 = context.y0
        self._remarks: list[str] = []
        self._begin(context)

    def _begin(self, context: EvaluationContext) -> None:
        context = decided_today(context)
        problem = context.problem
        self.refinement = Refinement(torch.zeros_like(context.model.scale, dtype=torch.float64))
        pilot = cache(context.pilot_estimate)
        self.stress = None
        if scheme_for(problem).has_tangent and not problem.exercise.early:
            self.stress = stressed(context, pilot().y0)
            self._remarks += [_UNEXPLORED] * (not self.stress.complete)

        def aim() -> tuple[Moments, Tensor]:
            """More precision is wasted on corrections that a driver's bias dwarfs."""
            wanted = context.precision(pilot().y0)
            if self.stress is None:
                return pilot().y0, wanted
            bias = driver_bias(pilot(), self.stress, problem.traits.convexity)
            return pilot().y0, torch.maximum(wanted, _GAP_SHARE * (bias.below + bias.above))

        self.refinement = refine(context, aim) or self.refinement
        like = context.source.like
        if problem.traits.steps_are_the_model and not context.sampler.approximations(like):
            self._remarks += effect_of_finer_steps(context, pilot().y0)
        self._lag_bias, self.gap = lag_bias(context), None
        if problem.nests and context.evaluation.dual_bound != "max_projection":
            self.gap = nested_gap(context, pilot())
        own = context.refined(self.refinement.own_factor)
        self.context, self.source, self._pilot = context, own.source, pilot
        self.design = Designs(own, pilot).best()
        today = context.source.batch(Purpose.PILOT, 0, 2).features
        self._ended = today.alive is not None and not today.alive[0].any()
        self._random = not (self._ended or torch.equal(today.x[:, 0], today.x[:, 1]))
        self._exercise = None
        self._unbeatable = torch.zeros_like(today.terminal[0], dtype=torch.bool)
        if problem.exercise.today and not self._ended:
            self._exercise = today.ended_today()[0].double()
            self._unbeatable = Stopping(today).unbeatable(slice(1))[0, 0]
        self._audit = Audit(self.design.context)
        self._tally, self._precise_at = self.design.tally(), 0
        self.done = False

    def run(self) -> None:
        """Draw the batches here, where no Trainer does."""
        for batch in self.design.batches(self.design.context.evaluation.max_paths):
            self.update(batch)
            self.context.tick("scenario")
            if self.done:
                break

    def update(self, batch: Batch) -> Moments:
        """Add a batch. Returns the moments of y0 so far, over all ranks."""
        if self.design.hedged:  # Any other design runs our code alone, and no network.
            traits, refuted = self._audit.refuted(batch)
            if refuted:
                return self._begin_again(traits, refuted)
        samples, evaluation = self.design.samples(batch), self.design.context.evaluation
        samples = samples if self.gap is None else samples._replace(y0=samples.attained)
        self.price = Price(
            self.context,
            self._tally.add(samples),
            self.refinement,
            self.gap,
            self.stress,
            self._exercise,
            self._unbeatable,
            self._random,
            self._lag_bias,
        )
        paths = self.price.y0.paths
        if paths >= evaluation.least_paths and self._precise:
            self._precise_at = self._precise_at or paths
            patience = _PATIENCE * self._precise_at
            if (needed := paths_to_see_enough(self.price.sampled)) <= evaluation.max_paths / 4:
                patience = max(patience, math.ceil(2 * needed))
            sample_is_sound = not self._sample_diagnostics or paths >= patience
            jumped = paths * self.context.problem.rarest_jumps >= _JUMPS
            weighed = not paths < paths_for_weights(self.price.sampled) <= patience
            self.done = sample_is_sound and jumped and weighed and self._narrow
        return self.price.y0

    def _begin_again(self, traits: Traits, remarks: list[str]) -> Moments:
        """Make the whole estimate here, without the traits that the paths have refuted."""
        self._remarks += remarks
        sampler = self.context.sampler
        self._begin(self.context.using(replace(sampler, problem=sampler.problem.believing(traits))))
        self.run()
        self.done = True
        return self.price.y0

    @property
    def remarks(self) -> list[str]:
        """What a user should know of the problem as it was priced, beside any doubts."""
        problem = self.context.problem
        fits = problem.process.calibrations()
        misfits = [text for fit in fits for text in fit.warnings(problem.maturity)]
        return list(dict.fromkeys([*misfits, *self._remarks, *self._audit.remarks_on_dates()[0]]))

    def result(self) -> Estimate:
        context, price = self.context, self.price
        problem, measured, y0, listed = context.problem, price.measured, price.y0, context.listed

        def bound(moments: Moments) -> Bound:
            return Bound(listed(moments.mean), listed(moments.stderr))

        lower = upper = one_sided = None
        if measured.bounds:
            lower, upper = problem.exercise.ordered(*map(bound, measured.bounds))
        elif (tangent := measured.tangent) and problem.traits.convexity:
            side = "lower" if problem.traits.convexity > 0 else "upper"
            one_sided = DriverBound(**vars(bound(tangent.value)), side=side)
        doubts = self._diagnostics
        wide, as_asked = width_diagnostics(price) if self._precise else ([], True)
        hedge = initial_hedge(self.for_hedge, self.hedge_paths)
        left = self._tally.of_one_path if self.design.hedged else self._pilot().y0
        dual = "max_projection" if self.gap is None else "nested"
        return Estimate(
            y0=listed(y0.mean),
            stderr=listed(y0.stderr),
            ci95=listed(price.interval),
            lower=lower,
            upper=upper,
            bounds_hold=problem.has_bounds if measured.bounds else None,
            z0=listed(hedge.z0),
            z0_stderr=listed(hedge.z0_stderr),
            delta=listed(hedge.delta),
            delta_stderr=listed(hedge.delta_stderr),
            paths=y0.paths,
            stopped_by="tolerance" if self._precise else "max_paths",
            residual_variance=listed(left.variance),
            payoff_variance=listed(measured.payoff.variance),
            trained_y0=listed(self.trained_y0),
            bias=listed(price.bias),
            trusted=as_asked and self._audit.remarks_on_dates()[1] and not doubts,
            warnings=[*doubts, *wide, *self.remarks],
            refinement=self.refinement.factor,
            driver_bound=one_sided,
            dual_bound=dual if measured.bounds else None,
            calibration=[fit.distances() for fit in problem.process.calibrations()] or None,
            points="sobol" if self.design.dimension else "random",
            hedged=self.design.hedged,
        )

    @cached_property
    def once_refined(self) -> EvaluationContext:
        """For hedges and Greeks, which are far less precise than the price."""
        return self.context.refined(min(self.refinement.factor, RATIO))

    @property
    def for_hedge(self) -> EvaluationContext:
        """A correction that the price barely shows is lost in the noise of z0."""
        share = _SLIGHT * math.sqrt(self.context.problem.process.noise_size)
        return self.context if self._slight(share * self.price.y0.mean.abs()) else self.once_refined

    @property
    def hedge_paths(self) -> int:
        """Those for z0 follow the work of the price, whose own paths may cost less."""
        paths = self.price.y0.paths * self.context.size // self.design.context.size
        return self.context.evaluation.paths_for_hedge(paths)

    @property
    def for_greeks(self) -> tuple[EvaluationContext, Tensor]:
        """The same for a correction within a Greek's noise. Then (V,) what that grid leaves out."""
        if self._slight(_GREEK_NOISE * self.context.evaluation.largest_error(self.price.y0.mean)):
            return self.context, self._corrected
        return self.once_refined, self.refinement.beyond_first + 0 * self._corrected

    @property
    def _corrected(self) -> Tensor:
        sizes = (each.mean.abs() for each in self.refinement.corrections)
        return sum(sizes, self.refinement.within_own + 0 * self.refinement.bias)

    def _slight(self, size: Tensor) -> bool:
        return bool((self._corrected + self.refinement.bias <= size).all())

    @property
    def _precise(self) -> bool:
        """A value of exactly zero never is: a rare payoff may not have happened yet."""
        allowed = self.context.evaluation.largest_error(self.price.y0.mean)
        met = self.price.largest_stderr <= torch.maximum(
            allowed, _SIDE_MARGIN * self.price.side_noise
        )
        return self._ended or bool(
            ((met | self._gap_dominates) & (allowed > 0) | self._unbeatable).all()
        )

    @property
    def _narrow(self) -> bool:
        """Where a bias takes up part of the interval, the noise makes room for it."""
        price, allowed = self.price, self.context.evaluation.largest_error(self.price.y0.mean)
        aim = _REFINED_HALF_WIDTH if self.refinement.factor > 1 else _HALF_WIDTH
        room = (aim * allowed - price.either_way) / NORMAL_95
        reached = price.y0.stderr <= torch.maximum(room, _SIDE_MARGIN * price.side_noise)
        # With less room than this, the bias fills the interval whatever the noise.
        bias_dominates = (room < allowed / 4) & (price.side_noise < allowed / 2)
        settled = reached | bias_dominates | self._gap_dominates
        return bool((settled & (price.unseen <= NORMAL_95 * allowed)).all())

    @property
    def _gap_dominates(self) -> Tensor:
        """(V,) whether the max-projection, for want of a nested bound, leaves too wide a gap for
        more paths to matter; or, with no early exercise, a driver too wide a bias."""
        price, evaluation = self.price, self.context.evaluation
        gap = gap_between(price.measured) if self.stress is None else 2 * price.driver_bias
        floor = _GAP_SHARE * (gap - evaluation.widest_gap(price.y0.mean))
        chosen = evaluation.dual_bound == "max_projection" and self.stress is None
        unasked = self.gap is None and not chosen
        noise = torch.maximum(price.largest_stderr, evaluation.largest_error(price.y0.mean))
        return (noise < floor) & unasked

    @property
    def _sample_diagnostics(self) -> list[str]:
        y0 = self.price.y0
        known = self.price.exercised_today.all() and y0.mean.all() and not y0.variance.any()
        if self._ended or known or self._unbeatable.all():
            return []
        sampled, problem = self.price.sampled, self.context.problem
        return sample_diagnostics(sampled) or jump_diagnostics(problem, y0.paths)

    @property
    def _diagnostics(self) -> list[str]:
        context, price = self.context, self.price
        doubts = [
            *self._sample_diagnostics,
            *driver_diagnostics(price),
        ]
        doubts += filter(None, [self.refinement.doubt])
        doubts += exercise_diagnostics(price)
        doubts += misfit_diagnostics(context, float(price.interval.diff().max()) / 2)
        if context.evaluation.has_tolerance and not self._precise and price.y0.mean.all():
            worst = (price.largest_stderr / price.y0.mean.abs()).max()
            doubts.append(
                f"evaluation.max_paths stopped the run at a standard error of {worst:.2g} of the "
                "value, short of evaluation.tolerance: raise either, or train for longer"
            )
        return doubts
