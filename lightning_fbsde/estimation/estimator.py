"""From a frozen model and a sampler to an `Estimate`."""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from lightning_fbsde.estimation import american
from lightning_fbsde.estimation.doubts import method_doubts, sample_doubts
from lightning_fbsde.estimation.dual import nested_gap
from lightning_fbsde.estimation.estimate import NORMAL_95, Bound, DriverBound, Estimate
from lightning_fbsde.estimation.hedge import initial_hedge
from lightning_fbsde.estimation.linearised import driver_bias
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.refinement import RATIO, Refinement, refine
from lightning_fbsde.estimation.trial import Measured, Trial
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.seeds import Purpose

# Under a nonlinear driver, each of these moves the start of Y to the last one's estimate.
_RESTARTS = 2
# While the sample is in doubt, it grows to this many times what the tolerance needs.
_PATIENCE = 16
# The half-width to aim for, noise and bias together, in units of the tolerance.
_HALF_WIDTH = 2.8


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
        self.nested, bounded = None, problem.early_exercise and problem.discount_rate is not None
        if bounded and trial.evaluation.dual_bound != "max_projection":
            self.nested = nested_gap(trial, survey())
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
        if self.nested is not None:
            samples["y0"] = samples["lower" if self.trial.problem.exercise_sign > 0 else "upper"]
        if self._centre is None:
            self._centre = samples["y0"].mean(0)
        samples["square"] = (samples["y0"] - self._centre).double().square()
        self._held = self._with_nested_gap(self._corrected(self._tally.add(samples)))
        self.measured = self._with_exercise_today(self._held)
        y0 = self.measured["y0"]
        # Once the corrections' noise is the larger part, more paths here are of little use.
        noise = sum((change.stderr**2 for change in self.refinement.corrections), 0 * y0.mean)
        spent = bool(noise.any() and (y0.stderr**2 <= 1.1 * noise).all())
        if y0.paths >= evaluation.least_paths and (self._precise or spent):
            self._precise_at = self._precise_at or y0.paths
            self.done = (spent or self._narrow) and (
                not self._sample_doubts or y0.paths >= _PATIENCE * self._precise_at
            )
        return y0

    def result(self) -> Estimate:
        trial, measured = self.trial, self.measured
        problem, y0 = trial.problem, measured["y0"]

        values = trial.listed

        def bound(name: str) -> Bound | None:
            found = measured.get(name)
            return None if found is None else Bound(values(found.mean), values(found.stderr))

        driver, one_sided = self._driver_bias, None
        if (
            "tangent" in measured
            and problem.driver.convexity
            and not measured["coupled"].mean.any()
        ):
            side = "lower" if problem.driver.convexity > 0 else "upper"
            one_sided = DriverBound(**vars(bound("tangent")), side=side)
        bias, distance = self.refinement.bias + driver, self.distance
        # When the bounds all but meet, noise can swap them.
        ends = torch.stack(
            [m.mean + s * NORMAL_95 * m.stderr for m in self._estimates for s in (-1, 1)]
        )
        low, high = ends.amin(0) - bias, ends.amax(0) + bias
        low, high = (low, high + distance) if problem.exercise_sign > 0 else (low - distance, high)

        doubts = [*self._sample_doubts, *method_doubts(trial, measured, driver)]
        doubts += filter(None, [self.refinement.doubt])
        if trial.evaluation.tolerance and not self._precise and y0.mean.all():
            worst = max((m.stderr / y0.mean.abs()).max() for m in self._estimates)
            doubts.append(
                f"evaluation.max_paths stopped the run at a standard error of {worst:.2g} of the "
                "value, short of evaluation.tolerance: raise either, or train for longer"
            )
        z0, z0_stderr, delta = initial_hedge(
            self.once_refined, trial.evaluation.paths_for_hedge(y0.paths)
        )
        return Estimate(
            y0=values(y0.mean),
            stderr=values(y0.stderr),
            ci95=values(torch.stack([low, high], 1)),
            lower=bound("lower"),
            upper=bound("upper"),
            bounds_hold=problem.discount_rate is not None if problem.early_exercise else None,
            z0=values(z0),
            z0_stderr=values(z0_stderr),
            delta=values(delta),
            paths=y0.paths,
            stopped_by="tolerance" if self._precise else "max_paths",
            residual_variance=values(self._variance),
            payoff_variance=values(measured["payoff"].variance),
            trained_y0=values(self.trained_y0),
            bias=values(bias + distance),
            trusted=not doubts,
            warnings=doubts,
            refinement=self.refinement.factor,
            driver_bound=one_sided,
            dual_bound=("nested" if self.nested else "max_projection")
            if "upper" in measured
            else None,
        )

    @property
    def once_refined(self) -> Trial:
        """For hedges and Greeks, which are far less precise than the price."""
        return self.trial.refined(min(self.refinement.factor, RATIO))

    @property
    def exercised_today(self) -> Tensor:
        """(V,) whether the value is that of exercise today."""
        y0 = self.measured["y0"].mean
        return (
            y0 == self._exercise
            if self._exercise is not None
            else torch.zeros_like(y0, dtype=torch.bool)
        )

    @property
    def _estimates(self) -> list[Moments]:
        return [self.measured[name] for name in ("y0", "lower", "upper") if name in self.measured]

    @property
    def _precise(self) -> bool:
        """A value of exactly zero never is: a rare payoff may not have happened yet."""
        allowed = self.trial.evaluation.largest_error(self.measured["y0"].mean)
        if self.nested is not None:  # More paths here cannot shrink the gap's own error.
            allowed = torch.maximum(allowed, 1.5 * self.nested.gap.stderr)
        return self._ended or all(
            ((m.stderr <= allowed) & (allowed > 0)).all() for m in self._estimates
        )

    @property
    def _narrow(self) -> bool:
        """Where a bias takes up part of the interval, the noise makes room for it."""
        y0 = self.measured["y0"]
        allowed = self.trial.evaluation.largest_error(y0.mean)
        room = (_HALF_WIDTH * allowed - self.refinement.bias - self._driver_bias) / NORMAL_95
        # No use trying if the bias alone fills it.
        return self.nested is not None or bool(((y0.stderr <= room) | (room < allowed / 4)).all())

    @property
    def _driver_bias(self) -> Tensor:
        means = {name: moments.mean for name, moments in self.measured.items()}
        return (
            driver_bias(means, self.trial.sampler.grid.steps)
            if "tangent" in means
            else 0 * means["y0"]
        )

    @property
    def _sample_doubts(self) -> list[str]:
        known = self._exercise is not None and not self.measured["y0"].variance.any()
        return (
            []
            if self._ended or (known and self.measured["y0"].mean.all())
            else sample_doubts(self.measured)
        )

    def _corrected(self, held: Measured) -> Measured:
        """The estimates, moved by what refining adds."""
        shift = sum(change.mean for change in self.refinement.corrections)
        noise = sum(change.stderr**2 for change in self.refinement.corrections)
        moved = {name: held[name] for name in ("y0", "lower", "upper", "tangent") if name in held}
        self._variance = held["y0"].variance
        return held | {
            k: Moments(m.paths, m.mean + shift, m.variance + m.paths * noise)
            for k, m in moved.items()
        }

    def _with_nested_gap(self, held: Measured) -> Measured:
        """The rule's value, in `y0`, and the gap make the two bounds."""
        if self.nested is None:
            return held
        (paths, mean, variance), gap, sign = (
            held["y0"],
            self.nested.gap,
            self.trial.problem.exercise_sign,
        )

        def beyond(share: float) -> Moments:
            return Moments(
                paths, mean + sign * share * gap.mean, variance + paths * (share * gap.stderr) ** 2
            )

        lower, upper = (beyond(0), beyond(1))[::sign]
        return {**held, "y0": beyond(0.5), "lower": lower, "upper": upper}

    def _with_exercise_today(self, held: Measured) -> Measured:
        """The moments of holding on, or the known value of exercise today where that is better."""
        if self._exercise is None:
            return held
        best = dict(held)
        for name in ("y0", "lower", "upper"):
            paths, mean, variance = held[name]
            advantage = self.trial.problem.exercise_sign * (self._exercise - mean)
            clear = advantage > 4 * held[name].stderr
            best[name] = Moments(
                paths, mean.where(advantage <= 0, self._exercise), variance * ~clear
            )
        return {
            **best,
            "y0": best["y0"]._replace(mean=(best["lower"].mean + best["upper"].mean) / 2),
        }

    @property
    def distance(self) -> Tensor:
        """(V,) how far exercise at any time could lie beyond the bounds."""
        held, sign = self._held, self.trial.problem.exercise_sign
        if "halved" not in held:
            return torch.zeros_like(held["y0"].mean)
        dual = "upper" if sign > 0 else "lower"
        taken_today = sign * (self.measured[dual].mean - held[dual].mean)
        return (american.distance(held["halved"], held["quartered"]) - taken_today).relu()
