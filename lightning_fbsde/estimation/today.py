"""The choices that a contract offers today. Every path faces the same, so they are settled once."""

import copy
from dataclasses import replace

from torch import Tensor

from lightning_fbsde.contracts.exercise import Choices
from lightning_fbsde.contracts.menus import forks
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.model.strategies.mode_loss import margins
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# Apart from the estimate's other pilots.
_PILOT = 32


def decided_today(context: EvaluationContext) -> EvaluationContext:
    """The same, with the rule's choices for today fixed by what each mode is worth on pilot paths.

    The networks cannot see a change in today's market, as a Greek or a scenario makes.
    """
    right, model = context.problem.exercise, context.model
    if not (isinstance(right, Choices) and (0 in right.times or right.any_time)):
        return context

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        batch = sampler.assemble(noise)
        scheme = model.scheme(inputs := model.inputs(batch.features), batch)
        return scheme.held(scheme.backward(model.rule(inputs, batch.features)))[0]

    paths = min(context.evaluation.pilot_paths, context.evaluation.max_paths)
    *_, held = context.measure(Purpose.PILOT_ESTIMATE, paths, task, _PILOT)
    today = context.source.batch(Purpose.PILOT, 0, 2).features
    values = held.mean.to(today.x).expand(today.grid.steps, 2, -1)
    problem = copy.copy(context.problem)
    for menu, found in margins(today, values):
        if menu.steps[0] == 0:
            decided = tuple(bool(found[fork][0, 0, 0] > 0) for fork in forks(menu.tree))
            problem.exercise = replace(right, decided=decided)
    return context.using(replace(context.sampler, problem=problem))
