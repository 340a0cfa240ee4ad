"""Each path's own estimate of Y_0."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.american import thinning_losses
from lightning_fbsde.estimation.linearised import linearised
from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.model import Model
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.tensors import full_precision

# Values by name, each (B, V).
Samples = dict[str, Tensor]


def pathwise(model: Model, batch: Batch, y0: Tensor | None = None) -> Samples:
    """`y0`, `lower`, `upper`, `payoff`, and whatever the problem needs to judge its bias.

    `reached` is one where the path pays anything. Under a nonlinear driver, Y runs forward from
    `y0` (V,); by default, from the value network's.
    """
    history = batch.history
    problem, inputs = history.problem, model.inputs(history)
    recursion = model.recursion(inputs, batch)
    paid = history.terminal if history.flows is None else history.terminal + history.flows.sum(0)
    samples, reached = {"payoff": paid}, paid != 0
    if problem.early_exercise:
        rule = ExerciseRule(history)
        stop = rule.stop(model.value(inputs, history, rule.early_steps))
        stopped = recursion.stopped_value(stop)
        projected = recursion.projected_value(rule.allowed(model.tighten))
        lower, upper = (stopped, projected)[:: problem.exercise_sign]
        samples |= {"y0": (lower + upper) / 2, "lower": lower, "upper": upper}
        reached = reached | stop[:-1].any(0)
        if problem.american:
            samples |= thinning_losses(recursion, stop, stopped)
    elif recursion.linear:
        samples["y0"] = recursion.held_to_maturity()
    else:
        y0 = model.value(inputs, history, slice(1))[0, 0] if y0 is None else y0
        with full_precision(inputs.device):
            samples |= linearised(recursion, batch.increments.dw, y0, model.scale)
    return {**samples, "reached": reached.to(paid.dtype)}


def columns(samples: Samples) -> Tensor:
    """(B, 4, V) in the order of `Column`."""
    names = ("y0", "lower", "upper", "payoff")
    return torch.stack([samples.get(name, samples["y0"]) for name in names], 1)
