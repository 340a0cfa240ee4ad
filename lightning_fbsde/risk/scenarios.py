"""The same contract in other markets: each one's own estimate, and its change from today's."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.dates.schedule import dated_in
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.parts.component import plain
from lightning_fbsde.problems.shifts import scenario
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

_FIELDS = ("y0", "stderr", "ci95", "bias", "trusted", "warnings")
# Apart from the batches of the Greeks.
_FIRST = 2**14
_ONE_LEVEL = (
    "one spot moves assets that stand at different prices to the same one: give a list, or a "
    'relative move such as "-10%"'
)


def scenario_samplers(sampler: Sampler, evaluation: Evaluation) -> list[Sampler]:
    """One for each scenario, or a `SettingError`."""
    problems = [scenario(sampler.problem, changes) for changes in evaluation.scenarios]
    for problem in problems:
        try:
            for dated in dated_in(problem.process):
                sampler.grid.positions(dated.times)
            if not set(problem.process.jump_times) <= set(sampler.problem.process.jump_times):
                raise SettingError("a new dividend date")
        except SettingError as error:
            raise SettingError(
                "evaluation.scenarios cannot add dates to the calendar: use those of "
                "problem.process, or price it in a run of its own"
            ) from error
    return [replace(sampler, problem=problem) for problem in problems]


def scenarios(estimator: Estimator) -> list[dict[str, Any]]:
    """The entries of `Estimate.scenarios`."""
    context, found = estimator.context, []
    evaluation, problem = context.evaluation, context.problem
    whole = problem.market is problem.process  # Else it is one of ours, which has a `spot`.
    unlike = len({*(problem.start_prices if whole else vars(problem.market)["spot"])}) > 1
    samplers = scenario_samplers(context.sampler, evaluation)
    for changes, sampler in zip(evaluation.scenarios, samplers, strict=True):
        moved = context.using(context.model.adapt(sampler))
        other = Estimator(replace(moved, evaluation=replace(evaluation, hedge_paths=0)))
        other.run()
        result = vars(other.result())
        result["warnings"] = [t for t in result["warnings"] if t not in estimator.remarks]
        result["warnings"] += [_ONE_LEVEL] * (
            unlike and isinstance(changes.get("spot"), int | float)
        )
        change = zip(
            ("change", "change_stderr", "change_bias"), _change(estimator, other), strict=True
        )
        found.append(
            {"changes": plain(changes)}
            | {key: result[key] for key in _FIELDS}
            | {key: context.listed(each) for key, each in change}
        )
    return found


def _change(today: Estimator, other: Estimator) -> tuple[Tensor, Tensor, Tensor]:
    """(V,) the change of the price, its whole error, and the part of that which is not noise.

    On common random numbers, most of the two prices' noise cancels.
    """
    before, after = today.price, other.price
    doubts = (each.bias + gap_between(each.measured) / 2 for each in (before, after))
    bias = torch.hypot(*doubts)
    change, noise = after.y0.mean - before.y0.mean, after.y0.stderr.hypot(before.y0.stderr)
    if not (before.exercised_today.any() or after.exercised_today.any()):
        context, tally = today.context, today.context.tally()
        # As much work as either price took, which may have had no hedge.
        work = max(each.price.y0.paths * each.design.cost for each in (today, other))
        paths = max(work // today.source.sampler.cost, context.evaluation.least_paths)
        sizes = today.source.sizes(min(paths, context.evaluation.max_paths), context.size)
        for index, size in enumerate(sizes, _FIRST):
            first, second = (
                context.samples(each.source.batch(Purpose.GREEKS, index, size)).attained
                for each in (today, other)
            )
            common = tally.add(second - first)
            context.tick("scenario")
        # What each price adds to the mean of its paths, such as the bias of its steps.
        added = change - (after.sampled.attained.mean - before.sampled.attained.mean)
        own = common.stderr.hypot(after.side_noise).hypot(before.side_noise)
        change, noise = (common.mean + added).where(own < noise, change), own.minimum(noise)
    return change, noise.hypot(bias), bias
