"""From a frozen model and a sampler to an `Estimate`."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from lightning_fbsde.estimation.doubts import method_doubts, sample_doubts
from lightning_fbsde.estimation.dual import nested_gap
from lightning_fbsde.estimation.estimate import NORMAL_95, Bound, DriverBound, Estimate
from lightning_fbsde.estimation.hedge import initial_hedge
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.price import Price
from lightning_fbsde.estimation.refinement import RATIO, Refinement, refine
from lightning_fbsde.estimation.trial import Trial
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.seeds import Purpose

# Under a nonlinear driver, each of these moves the start of Y to the last one's estimate.
_RESTARTS = 2
# While the sample is in doubt, it grows to this many times what the tolerance needs.
_PATIENCE = 16
# The half-width to aim for, noise and bias together, in units of the tolerance.
_HALF_WIDTH = 2.8
# The standard error need not come nearer than this to that of the side calculations.
_SIDE_MARGIN = 1.2


class Estimator:
    """Takes fresh batches of its `trial` until it is `done`. `trainer.test` drives it too.

    Every choice, such as the refinement, is made first, on paths that are not reported.
    """

    def __init__(self, trial: Trial) -> None:
        self.trained_y0, problem, like = trial.y0, trial.problem, trial.source.like
        if problem.discount_rate is None and not problem.early_exercise:
            for index in range(1, _RESTARTS + 1):
                trial = replace(trial, y0=trial.survey(index)["y0"].mean.to(like))
        self.refinement = Refinement(torch.zeros_like(trial.model.scale, dtype=torch.float64))
        survey = cache(trial.survey)
        if used := trial.sampler.approximations(like):
            self.refinement = refine(trial, used, survey()["y0"])
        self.gap = None
        if problem.has_bounds and trial.evaluation.dual_bound != "max_projection":
            self.gap = nested_gap(trial, survey())
        self.trial = trial
        today = trial.source.batch(Purpose.PILOT, 0, 2).history
        self._ended = today.alive is not None and not today.alive[0].any()
        self._exercise = None
        if problem.exercise_today and today.exercise is not None and not self._ended:
            self._exercise = today.exercise[0, 0].double()
        self._centre: Tensor | None = None
        self._tally, self._precise_at = trial.tally(), 0
        self.done = False

    def run(self) -> None:
        """Draw the batches here, where no Trainer does."""
        source, evaluation = self.trial.source, self.trial.evaluation
        for index, size in enumerate(source.sizes(evaluation.max_paths, self.trial.size)):
            self.update(source.batch(Purpose.EVALUATE, index, size))
            self.trial.tick("scenario")
            if self.done:
                break

    def update(self, batch: Batch) -> Moments:
        """Add a batch. Returns the moments of y0 so far, over all ranks."""
        samples, evaluation = self.trial.samples(batch), self.trial.evaluation
        if self.gap is not None:
            samples["y0"] = samples["lower" if self.trial.problem.exercise_sign > 0 else "upper"]
        if self._centre is None:
            self._centre = samples["y0"].mean(0)
        samples["square"] = (samples["y0"] - self._centre).double().square()
        self.price = Price(
            self.trial, self._tally.add(samples), self.refinement, self.gap, self._exercise
        )
        paths = self.price.y0.paths
        if paths >= evaluation.least_paths and self._precise:
            self._precise_at = self._precise_at or paths
            believed = not self._sample_doubts or paths >= _PATIENCE * self._precise_at
            self.done = believed and self._narrow
        return self.price.y0

    def result(self) -> Estimate:
        trial, price = self.trial, self.price
        problem, measured, y0, listed = trial.problem, price.measured, price.y0, trial.listed

        def bound(name: str) -> Bound | None:
            found = measured.get(name)
            return None if found is None else Bound(listed(found.mean), listed(found.stderr))

        one_sided, tangent = None, bound("tangent")
        if tangent and problem.driver.convexity and not measured["coupled"].mean.any():
            side = "lower" if problem.driver.convexity > 0 else "upper"
            one_sided = DriverBound(tangent.value, tangent.stderr, side)
        doubts, hedge_paths = self._doubts, trial.evaluation.paths_for_hedge(y0.paths)
        z0, z0_stderr, delta = initial_hedge(self.once_refined, hedge_paths)
        dual = "max_projection" if self.gap is None else "nested"
        return Estimate(
            y0=listed(y0.mean),
            stderr=listed(y0.stderr),
            ci95=listed(price.interval),
            lower=bound("lower"),
            upper=bound("upper"),
            bounds_hold=problem.has_bounds if problem.early_exercise else None,
            z0=listed(z0),
            z0_stderr=listed(z0_stderr),
            delta=listed(delta),
            paths=y0.paths,
            stopped_by="tolerance" if self._precise else "max_paths",
            residual_variance=listed(price.sampled["y0"].variance),
            payoff_variance=listed(measured["payoff"].variance),
            trained_y0=listed(self.trained_y0),
            bias=listed(price.bias),
            trusted=not doubts,
            warnings=doubts,
            refinement=self.refinement.factor,
            driver_bound=one_sided,
            dual_bound=dual if problem.early_exercise else None,
        )

    @property
    def once_refined(self) -> Trial:
        """For hedges and Greeks, which are far less precise than the price."""
        return self.trial.refined(min(self.refinement.factor, RATIO))

    @property
    def _precise(self) -> bool:
        """A value of exactly zero never is: a rare payoff may not have happened yet."""
        allowed = self.trial.evaluation.largest_error(self.price.y0.mean)
        met = self.price.largest_stderr <= torch.maximum(
            allowed, _SIDE_MARGIN * self.price.side_noise
        )
        return self._ended or bool((met & (allowed > 0)).all())

    @property
    def _narrow(self) -> bool:
        """Where a bias takes up part of the interval, the noise makes room for it."""
        price, allowed = self.price, self.trial.evaluation.largest_error(self.price.y0.mean)
        room = (_HALF_WIDTH * allowed - price.either_way) / NORMAL_95
        reached = price.y0.stderr <= torch.maximum(room, _SIDE_MARGIN * price.side_noise)
        # With less room than this, the bias fills the interval whatever the noise.
        return bool((reached | ((room < allowed / 4) & (price.side_noise < allowed / 2))).all())

    @property
    def _sample_doubts(self) -> list[str]:
        y0 = self.price.y0
        known = self.price.exercised_today.all() and y0.mean.all() and not y0.variance.any()
        return [] if self._ended or known else sample_doubts(self.price.sampled)

    @property
    def _doubts(self) -> list[str]:
        trial, price = self.trial, self.price
        doubts = [*self._sample_doubts, *method_doubts(trial, price.measured, price.driver_bias)]
        doubts += filter(None, [self.refinement.doubt])
        asked = trial.evaluation.tolerance or trial.evaluation.absolute_tolerance
        if asked and not self._precise and price.y0.mean.all():
            worst = (price.largest_stderr / price.y0.mean.abs()).max()
            doubts.append(
                f"evaluation.max_paths stopped the run at a standard error of {worst:.2g} of the "
                "value, short of evaluation.tolerance: raise either, or train for longer"
            )
        return doubts
