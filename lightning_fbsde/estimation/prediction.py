"""Values, hedges and exercise decisions along a user's own histories."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import full_precision


@dataclass(frozen=True)
class Prediction:
    """One entry for each of the n step dates that B histories reach. For a vector Y, an axis of
    size V follows the n.

    Attributes:
        t: (n,) the dates.
        y: (B, n) the contract's value after that date's flows, if it was not exercised before.
        z: (B, n, noise) Z over the coming step; zero at maturity.
        holdings: (B, n, assets) units to hold over the coming step, where that has meaning.
        exercise: (B, n) whether to exercise now; at maturity, whether anything is paid.
    """

    t: Tensor
    y: Tensor
    z: Tensor
    holdings: Tensor | None
    exercise: Tensor


def predict(model: Model, sampler: Sampler, histories: Any) -> Prediction:
    with full_precision(model.start.device):
        return _predict(model, sampler.on(model.start), histories)


def _predict(model: Model, sampler: Sampler, histories: Any) -> Prediction:
    problem, grid, process = sampler.problem, sampler.grid, sampler.problem.process
    x = _checked(histories, model.start, grid.fine_steps + 1, process.coordinates)
    reached = (x.shape[1] - 1) // grid.substeps + 1
    # No input looks ahead, so any continuation will do.
    x = torch.cat([x, x[:, -1:].expand(-1, grid.fine_steps + 1 - x.shape[1], -1)], 1)
    history = sampler.observe(Paths(process, grid, x))

    inputs = model.inputs(history)
    z = F.pad(model.hedge(inputs, history).z, (0, 0, 0, 0, 0, 0, 0, 1))
    held = model.value(inputs, history)
    if problem.payoff.nonnegative and problem.discount_rate is not None:
        held = held.relu()
    y = torch.cat([held, history.terminal[None]])
    exercise = torch.zeros_like(y, dtype=torch.bool)
    if problem.early_exercise and history.exercise is not None:
        rule = ExerciseRule(history)
        exercise = rule.stop(held[rule.early_steps])
        if problem.exercise_today:
            exercise[0] = problem.exercise_sign * (history.exercise[0] - held[0]) > 0
        y[:-1] = history.exercise.where(exercise, y)[:-1]
    exercise[-1] = history.terminal != 0

    t = grid.times(x)[:reached]
    positions = [process.holdings(t[n], history.x[n], z[n]) for n in range(reached)]
    known = [position for position in positions if position is not None]

    def shaped(series: Tensor) -> Tensor:
        series = series[:reached].transpose(0, 1)
        return series if model.vector else series.squeeze(2)

    holdings = shaped(torch.stack(known)) if known else None
    return Prediction(t, shaped(y), shaped(z), holdings, shaped(exercise))


def _checked(histories: Any, start: Tensor, most: int, coordinates: Any) -> Tensor:
    """(B, points, state), with the device and dtype of `start`."""
    x = torch.as_tensor(histories, dtype=start.dtype, device=start.device)
    given, state = tuple(x.shape), len(start)
    if state == 1 and x.ndim in (1, 2):
        x = torch.atleast_2d(x)[..., None]
    elif x.ndim == 2:
        x = x[None]
    if x.ndim != 3 or x.shape[2] != state or not len(x) or not 1 <= x.shape[1] <= most:
        raise SettingError(
            f"paths must have shape (paths, points, {state}), with 1 to {most} points on the fine "
            f"grid from time 0; got {given}"
        )
    if not coordinates(x).isfinite().all():
        raise SettingError("paths hold a value that is not finite, or a price that is not positive")
    if not torch.allclose(x[:, 0], start, rtol=1e-4, atol=1e-8):
        raise SettingError(
            f"paths must start where the problem does, at {start.tolist()}: the networks have "
            "seen no other start"
        )
    return x
