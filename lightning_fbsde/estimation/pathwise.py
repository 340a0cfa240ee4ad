"""Each path's own estimate of Y_0."""

import torch
from torch import Tensor

from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.recursion import Recursion
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.tensors import full_precision

_NEWTON_STEPS = 3


def pathwise(model: Model, batch: Batch, trained_y0: Tensor | None = None) -> Tensor:
    """(B, 4, V) in the order of `Column`. With `trained_y0` (V,), Y runs forward from it."""
    history = batch.history
    inputs = model.inputs(history)
    recursion = model.recursion(inputs, batch)
    if history.problem.early_exercise:
        continuation = model.value(inputs, history, ExerciseRule(history).early_steps)
        stopped, projected = model.bounds(recursion, continuation)
        lower, upper = (stopped[0], projected)[:: history.problem.exercise_sign]
    elif recursion.linear or trained_y0 is None:
        lower = upper = recursion.backward()[0]
    else:
        with full_precision(inputs.device):
            lower = upper = _solve(recursion, trained_y0, model.scale)
    paid = history.terminal if history.flows is None else history.terminal + history.flows.sum(0)
    return torch.stack([(lower + upper) / 2, lower, upper, paid], 1)


def _solve(recursion: Recursion, y0: Tensor, scale: Tensor) -> Tensor:
    """(B, V) whose mean zeroes the batch's mean mismatch, by Newton's method.

    Each is one path's own Newton step, so their spread gives the root's standard error.
    """

    def mismatch(y0: Tensor) -> Tensor:
        return recursion.forward(y0)[-1] - recursion.history.terminal

    bumps = (1e-2 * (y0.abs() + scale)).clamp(min=1e-12).diag()
    for _ in range(_NEWTON_STEPS):
        gap = mismatch(y0)
        slope = torch.stack([(mismatch(y0 + b) - gap).mean(0) / b.sum() for b in bumps])
        samples = y0 - gap @ torch.linalg.inv(slope)
        y0 = samples.mean(0)
    return samples
