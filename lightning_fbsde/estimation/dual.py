"""The dual bound by inner simulation, where the max-projection leaves too wide a gap."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import Samples
from lightning_fbsde.estimation.trial import Measured, Trial
from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# Numbers that may be simulated for each of `evaluation.max_paths`.
_WORK = 1500
# What a continuation costs beyond its own numbers.
_OVERHEAD = 100
_BRANCHES = (32, 128, 512, 2048)
_MOST_NUMBERS = 2**24
# Outer paths at a time, to choose on, and at least to report. Most have a gap of zero.
_BATCH, _TO_CHOOSE, _FEWEST = 128, 256, 768


def nested_gap(trial: Trial, survey: Measured) -> Moments | None:
    """The distance from the rule's value to the bound; None if the max-projection serves.

    `survey`, and the choices made here, use paths of their own.
    """
    evaluation, sampler = trial.evaluation, trial.sampler
    projected = survey["upper"].mean - survey["lower"].mean
    wanted = evaluation.widest_gap(survey["y0"].mean)
    forced = evaluation.dual_bound == "nested"
    if not forced and (projected <= wanted).all():
        return None
    cost = (sampler.branch_numbers + _OVERHEAD) * (
        len(trial.problem.exercise_steps(sampler.grid)) + 1
    )
    work = _WORK * evaluation.max_paths / cost
    options = [
        j for j in _BRANCHES if j * _FEWEST <= work and j * sampler.branch_numbers <= _MOST_NUMBERS
    ]
    if not (options or forced):
        return None

    previous = None
    for branches in options or _BRANCHES[:1]:
        *_, measured = _measure(
            trial, Purpose.CHOOSE_BOUND, branches, min(_TO_CHOOSE, evaluation.max_paths)
        )
        gap = measured["gap"]
        # More continuations remove only their own noise, not the value network's error.
        stalled = previous is not None and (gap.mean - gap.stderr > 0.8 * previous).all()
        # So few paths can miss most of the gap, but it seldom falls faster than this.
        likely = torch.maximum(
            gap.mean + gap.stderr, 2 * gap.mean if previous is None else previous / 3.5
        )
        if stalled or (likely <= 0.9 * wanted).all():
            break
        previous = gap.mean
    if not forced and (gap.mean + gap.stderr >= 0.7 * projected).any():
        return None

    most = min(evaluation.max_paths, max(_FEWEST, int(work / branches)))
    precision = trial.precision(survey["y0"]) / 3
    for measured in _measure(trial, Purpose.NESTED, branches, most):
        gap = measured["gap"]
        clear = torch.maximum(gap.mean / 10, torch.minimum(precision, (wanted - gap.mean) / 4))
        if gap.paths >= _FEWEST and (gap.stderr <= clear).all():
            break
    return gap


def _measure(trial: Trial, purpose: Purpose, branches: int, paths: int) -> Iterator[Measured]:
    model = trial.model

    def task(sampler: Sampler, noise: Noise) -> Samples:
        batch = sampler.assemble(noise)
        inputs, rule = model.inputs(batch.history), ExerciseRule(batch.history)
        continuation = model.value(inputs, batch.history)
        hedged = Nested(model, sampler, batch, model.recursion(inputs, batch)).hedged(continuation)
        stopped = hedged.stopped_value(rule.stop(continuation[rule.early_steps]))
        return {"gap": (hedged.projected_value(rule.allowed()) - stopped).abs()}

    branching = trial.using(replace(trial.sampler, branches=branches))
    return branching.measure(purpose, paths, task, size=_BATCH)
