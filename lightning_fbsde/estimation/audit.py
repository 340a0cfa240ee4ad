"""Checking, on the paths that make the price, what that price takes for granted."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, per_unit
from lightning_fbsde.problems.adapted import require_separate
from lightning_fbsde.problems.checks import driver_at, require_adapted_parts
from lightning_fbsde.problems.dependence import reads_fine_dates
from lightning_fbsde.problems.driver_form import Point, couples, defects
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS
from lightning_fbsde.problems.traits import Traits, retraces
from lightning_fbsde.problems.trial import Trial
from lightning_fbsde.sampling.batch import Batch, PathFeatures
from lightning_fbsde.sampling.inner_paths import InnerPaths
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.tensors import full_precision

# Signs are checked on every batch. The rest costs three batches, so it takes one in this many.
_EVERY = 16
# A payment this far below zero, as a share of the payoff's spread, is rounding.
_ROUNDING = 1e-6


class Seen(NamedTuple):
    """What some paths showed.

    Attributes:
        negative: a payment, or f(t, x, 0, 0), below zero.
        not_convex, not_concave: f on that side of a chord.
        coupled: the driver of one value of a vector Y reading another.
        not_windowed: a payoff that pays otherwise when it starts from its running statistics.
        not_continued: `Process.continued` leaving the path that `simulate` takes.
        fine_dates: a payment that depends on dates that nobody named.
    """

    negative: bool = False
    not_convex: bool = False
    not_concave: bool = False
    coupled: bool = False
    not_windowed: bool = False
    not_continued: bool = False
    fine_dates: bool = False


class Audit:
    """Takes the estimate's batches in turn. A part or a network that reads the future, or other
    paths, raises `SettingError`. A trait that is found false is reported, for the estimate to start
    again without it.
    """

    def __init__(self, context: EvaluationContext) -> None:
        self._context, self._index, self._fine_dates = context, 0, False

    def refuted(self, batch: Batch) -> tuple[Traits, list[str]]:
        """The traits that survive this batch on all ranks, and a sentence for each that did not."""
        context, index = self._context, self._index
        self._index += 1
        with torch.no_grad(), full_precision(context.source.like.device):
            found = [Seen(negative=self._negative(piece.features)) for piece in batch.pieces]
            if index % _EVERY == 0:
                found += map(self._of_networks, batch.pieces)
                if not context.problem.traits.as_shipped:
                    found += context.source.map(Purpose.EVALUATE, index, batch.size, self._of_parts)
        seen = Seen(*context.on_any_rank([any(each) for each in zip(*found, strict=True)]))
        self._fine_dates |= seen.fine_dates
        return self._amended(seen)

    def remarks_on_dates(self) -> tuple[list[str], bool]:
        return remarks_on_dates(self._context.problem, self._context.sampler.grid, self._fine_dates)

    def _amended(self, seen: Seen) -> tuple[Traits, list[str]]:
        problem = self._context.problem
        traits, form, said = problem.traits, problem.traits.driver_form, []
        payoff, process, driver = (
            type(part).__name__ for part in (problem.payoff, problem.process, problem.driver)
        )

        def drop(belief: str, **safe: object) -> None:
            nonlocal traits
            traits = traits.amended(**safe)
            said.append(f"some paths refuted that {belief}, so the estimate does not rely on it")

        if seen.negative:
            drop(f"the value of {payoff} under {driver} is never negative", nonnegative=False)
        convex, concave = form.convex and not seen.not_convex, form.concave and not seen.not_concave
        false_claim = traits.convexity and not (convex if traits.convexity > 0 else concave)
        if false_claim or (form.linear and not (convex and concave)):
            shape = {-1: "concave", 0: "linear", 1: "convex"}[
                traits.convexity if false_claim else 0
            ]
            form = form._replace(convex=convex, concave=concave)
            claim = 0 if false_claim else traits.convexity
            drop(f"{driver}.f is {shape}", driver_form=form, convexity=claim)
        if seen.coupled and not form.coupled:
            drop(f"{driver}.f keeps the values apart", driver_form=form._replace(coupled=True))
        if seen.not_windowed:
            drop(f"{payoff} is windowed", continuable=False)
        if seen.not_continued:
            drop(f"{process}.continued follows {process}.simulate", continues_quickly=False)
        return traits, said

    def _negative(self, features: PathFeatures) -> bool:
        problem, floor = features.problem, -_ROUNDING * self._context.model.scale
        if not problem.traits.nonnegative:
            return False
        series = [features.terminal, features.exercise, features.flows]
        series += [menu.amounts for menu in features.menus if not problem.payoff.as_shipped]
        if problem.discount_rate is None and not problem.driver.as_shipped:
            steps = DriverSteps(features)
            series += [steps.income(end) * problem.maturity for end in (False, True)]
        return any(each is not None and bool((each < floor).any()) for each in series)

    def _of_networks(self, batch: Batch) -> Seen:
        """The networks, and the driver at the points to which they lead."""
        model, features = self._context.model, batch.features
        problem = features.problem
        own_driver = problem.discount_rate is None and not problem.driver.as_shipped
        if not (own_driver or model.has_own_networks):
            return Seen()
        inputs, dates = model.inputs(features), features.grid.times(features.x)[:-1]
        model.require_adapted(inputs, dates)
        if not own_driver:
            return Seen()
        scheme = model.scheme(inputs, batch).for_training()
        rule = model.rule(inputs, features)
        series = (scheme.hedged.continuation(), scheme.z, scheme.held(scheme.backward(rule)))
        y, z, realised = series if rule is None else map(rule.in_mode, series)
        learned = per_unit(y, z, features.alive, slice(-1))
        state = features.x if features.driver_state is None else features.driver_state
        given = [each.transpose(0, 1) for each in (state[:-1], *learned)]
        require_separate(driver_at(problem, dates), given)
        return _of_driver(features, learned, realised)

    def _of_parts(self, sampler: Sampler, noise: Noise) -> Seen:
        """The process and the payoff, on a piece of the batch's own noise."""
        if len(noise.dw) < 2:
            return Seen()
        noise, sampler = noise.coarsened(sampler.refinement), replace(sampler, refinement=1)
        problem, grid, traits = sampler.problem, sampler.grid, sampler.problem.traits
        trial = Trial(problem, grid, noise.dw.contiguous(), noise.uniform, noise.jumps(grid))
        require_adapted_parts(trial, paths := trial.paths())
        unknown = problem.reads_in_own_code and not self._fine_dates
        seen = Seen(fine_dates=unknown and reads_fine_dates(problem, paths))
        if not problem.nests:
            return seen
        if traits.continues_quickly and "continued" in problem.process.overridden:
            seen = seen._replace(not_continued=not retraces(trial))
        if traits.continuable and not problem.payoff.as_shipped:
            branching = replace(sampler, branches=1)
            batch = branching.assemble(noise)
            inner = InnerPaths(branching, batch.origins[0])
            seen = seen._replace(not_windowed=not inner.reads_like(batch.features))
        return seen


def _of_driver(features: PathFeatures, learned: Point, realised: Tensor) -> Seen:
    """Between each learned point and what its own path went on to be worth, and another path's."""
    (y, z), f = learned, DriverSteps(replace(features, sampling_drift=None)).each
    others = [(realised, z.roll(1, 1)), (y.roll(1, 1), -z.roll(1, 1))]
    bends = torch.stack([defects(f, learned, other) for other in others])
    return Seen(
        not_convex=bool((bends < 0).any()),
        not_concave=bool((bends > 0).any()),
        coupled=couples(f, learned, others[0]),
    )


def remarks_on_dates(problem: Problem, grid: TimeGrid, seen: bool) -> tuple[list[str], bool]:
    """A sentence if the grid is part of a user's contract, and whether to trust the price.

    seen: whether the price's paths showed a payment to depend on dates that nobody named.
    """
    traits, stands_in = problem.traits, problem.exercise.any_time
    # Under American exercise every step date is named, so the paths alone cannot show it.
    if not (seen or (stands_in and traits.reads_steps)):
        return [], True
    owner = problem.driver if problem.payoff.as_shipped else problem.payoff
    text = (
        f"{type(owner).__name__} reads the path on the grid's {grid.fine_steps:,} dates, so "
        "this is the price of the contract on those dates, and not of a continuous one: "
    )
    if traits.reads_fine_dates or traits.reads_steps or grid == problem.grid(STEPS, SUBSTEPS):
        return [text + "set data.steps and data.substeps, or keep its dates in a Schedule"], True
    return [text + "no trial path showed that in time, so keep its dates in a Schedule"], False
