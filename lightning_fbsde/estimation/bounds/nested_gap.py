"""The dual bound by inner simulation, where the max-projection leaves too wide a gap."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from lightning_fbsde.estimation.bounds.rare_gap import RARE, closer_gap, paths_for_gap
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.diagnostics import trusted_gap
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import Measured, gap_between
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.model.schemes.base import Bounds
from lightning_fbsde.model.strategies import foresight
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
# Of the paths that a rare gap takes to measure, one in this many are enough to choose on.
_SHARE_TO_CHOOSE = 8
# A rare gap within this share of what is trusted will still be trusted on other paths.
_SAFELY = 0.95
# With choices, a gap within this share of its aim will still be within it on other paths.
_SURELY = 0.8


def nested_gap(context: EvaluationContext, pilot: Measured) -> Bounds[Moments] | None:
    """The distances from the rule's value to the bounds; None if the max-projection serves.

    `pilot`, and the choices made here, use paths of their own.
    """
    evaluation, sampler = context.evaluation, context.sampler
    projected = gap_between(pilot)
    wanted = evaluation.widest_gap(pilot.y0.mean)
    forced = evaluation.dual_bound == "nested"
    surely = _SURELY if context.problem.exercise.modes else 1
    if not forced and (projected <= surely * wanted).all():
        return None
    precision, outer = context.precision(pilot.y0) / 3, _FEWEST
    if (needed := paths_for_gap(context, pilot)) > RARE:
        # Inner paths would be wasted on most outer ones, so they are a last resort.
        limit = _SAFELY * trusted_gap(evaluation, pilot.y0.mean)
        if context.problem.exercise.modes:  # Their training counts on this bound to meet the aim.
            limit = torch.minimum(limit, surely * wanted)
        outer, projected = needed, closer_gap(context, pilot, limit, index=1)
        if not forced and (projected <= limit).all():
            return None
    overhead = _OVERHEAD * context.model.value.steps_read
    cost = (sampler.branch_numbers + overhead) * (len(sampler.windows) - 1)
    work = _WORK * evaluation.max_paths / cost
    options = [
        j for j in _BRANCHES if j * _FEWEST <= work and j * sampler.branch_numbers <= _MOST_NUMBERS
    ]
    if not (options or forced):
        return None

    previous = None
    to_choose = min(max(_TO_CHOOSE, outer // _SHARE_TO_CHOOSE), evaluation.max_paths)
    for branches in [j for j in options if j * outer <= work] or _BRANCHES[:1]:
        *_, sides = _measure(context, Purpose.CHOOSE_BOUND, branches, to_choose)
        gap = sides.dual.plus(sides.rule)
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
    for sides in _measure(context, Purpose.NESTED, branches, most):
        gap = sides.dual.plus(sides.rule)
        clear = torch.maximum(gap.mean / 10, torch.minimum(precision, (wanted - gap.mean) / 4))
        if gap.paths >= _FEWEST and (gap.stderr <= clear).all():
            break
    return sides


def _measure(
    context: EvaluationContext, purpose: Purpose, branches: int, paths: int
) -> Iterator[Bounds[Moments]]:
    model = context.model

    def task(sampler: Sampler, noise: Noise) -> Bounds[Tensor]:
        batch = sampler.assemble(noise)
        inputs, strategy = model.inputs(batch.features), foresight(batch.features)
        assert strategy is not None
        continuation = model.value(inputs, batch.features)
        scheme = model.scheme(inputs, batch, continuation)
        rule = strategy.following(continuation.__getitem__)
        hedged = Nested(model, sampler, batch, inputs, scheme).hedged(continuation)
        ruled = hedged.value(rule)
        return Bounds(*((each - ruled).abs() for each in hedged.bounds(rule, ruled)))

    branching = context.using(replace(context.sampler, branches=branches))
    return branching.measure(purpose, paths, task, size=_BATCH)
