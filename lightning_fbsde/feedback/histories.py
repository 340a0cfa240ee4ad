"""The learned feedback along paths: fresh ones, a user's own, or those of given states."""

import warnings
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.control import ControlModel
from lightning_fbsde.feedback.model import FeedbackModel
from lightning_fbsde.feedback.rollout import Draws, Rollout
from lightning_fbsde.risk.advice import advice
from lightning_fbsde.risk.prediction import Prediction, checked_histories
from lightning_fbsde.risk.solution import Solution, checked_states, require_markovian
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError, number

# A state is unseen from this many spreads of the training paths.
_FAR = 7


def simulated(context: FeedbackContext, size: int, seed: int) -> Tensor:
    """(B, F+1, state)."""
    sampler, pieces = context.sampler, context.noise(Purpose.SOLUTION, seed, size)
    rollouts = (context.model.roll(sampler, Draws.of(n, sampler), steered=False) for n in pieces)
    return torch.cat([each.paths.x for each in rollouts])


def along(model: FeedbackModel, rollout: Rollout) -> tuple[Tensor, Tensor]:
    """Y (N, B, V) and Z (N, B, V, noise) on the step dates before maturity."""
    held = model.continuation(rollout, model.inputs(rollout.observed))
    z = model.hedges(rollout)[0][:: rollout.paths.grid.substeps]
    return advice(rollout.features, held).y[:-1], z


def policy(context: FeedbackContext, histories: Any) -> Tensor:
    """(B, n, controls)."""
    if not isinstance(context.model, ControlModel):
        name = type(context.problem.process).__name__
        raise SettingError(f"{name} has no control, and so no policy: use predict for Y and Z")
    rollout, reached = _replayed(context, histories)
    a = rollout.decision.intended
    return torch.cat([a[:: context.sampler.grid.substeps], a[-1:]])[:reached].transpose(0, 1)


def predict(context: FeedbackContext, histories: Any) -> Prediction:
    (rollout, reached), model, grid = (
        _replayed(context, histories),
        context.model,
        context.sampler.grid,
    )
    found = advice(rollout.features, model.continuation(rollout, model.inputs(rollout.observed)))
    dates = np.arange(grid.steps + 1) * grid.substeps
    y = found.y + Ledger(context.problem, rollout.paths, None).owed(dates, before_decisions=True)
    exercise = torch.cat([found.exercise[:-1], found.y[-1:].abs() > 0])

    def shaped(series: Tensor) -> Tensor:
        series = series[:reached].transpose(0, 1)
        return series if model.vector else series.squeeze(2)

    def by_step(hedge: Tensor) -> Tensor:
        return shaped(F.pad(hedge[:: grid.substeps], (0, 0, 0, 0, 0, 0, 0, 1)))

    z, holdings = model.hedges(rollout)
    holdings = None if holdings is None else by_step(holdings)
    return Prediction(grid.times(y)[:reached], shaped(y), by_step(z), holdings, shaped(exercise))


def solution(context: FeedbackContext, t: Any, x: Any) -> Solution:
    """Between two step dates it is interpolated in time."""
    model, problem, grid = context.model, context.problem, context.sampler.grid
    require_markovian(problem)
    if problem.process.signal is not None:  # type: ignore[attr-defined]
        raise SettingError("solution: the networks read the signal's past, so use predict")
    t = t.item() if isinstance(t, Tensor) and t.numel() == 1 else t
    t = number("solution's t", t, 0, grid.maturity * (1 + SAME_TIME))
    x = checked_states(x, model.start, problem)
    rollout = model.replay(context.sampler, x[:, None].expand(-1, grid.fine_steps + 1, -1))
    features, place = rollout.features, np.interp(t, grid.step_dates, np.arange(grid.steps + 1))
    step = min(int(place + grid.steps * SAME_TIME), grid.steps - 1)
    _warn_if_unseen(model, rollout, slice(step * grid.substeps, step * grid.substeps + 1))
    y, z = along(model, rollout)
    share = max(float(place) - step, 0.0) * (place - step > grid.steps * SAME_TIME)
    first = y[step]
    if share and not problem.exercise.any_time:
        first = model.continuation(rollout, model.inputs(rollout.observed))[step]
    last = torch.cat([y, features.terminal[None]])[step + 1]
    last = last if features.flows is None or share == 1 else last + features.flows[step]
    found = (first.lerp(last, share), z[step].lerp(z[min(step + 1, grid.steps - 1)], share))
    return Solution(*(each if model.vector else each[:, 0] for each in found))


def _replayed(context: FeedbackContext, histories: Any) -> tuple[Rollout, int]:
    """And how many step dates the histories reach."""
    model, grid = context.model, context.sampler.grid
    x = checked_histories(histories, model.start, grid.fine_steps + 1, context.problem)
    known = x.shape[1]
    # No input looks ahead, so any continuation will do.
    x = torch.cat([x, x[:, -1:].expand(-1, grid.fine_steps + 1 - known, -1)], 1)
    _warn_if_unseen(model, rollout := model.replay(context.sampler, x), slice(known))
    return rollout, (known - 1) // grid.substeps + 1


def _warn_if_unseen(model: FeedbackModel, rollout: Rollout, dates: slice) -> None:
    state = model.inputs(rollout.observed)[dates, :, : rollout.x.shape[2]]
    if (far := (state.abs() > _FAR).any(2).any(0)).any():
        warnings.warn(
            f"{int(far.sum())} of these paths or states lie outside what training saw, so the "
            "networks may be far out there",
            stacklevel=5,
        )
