"""Values, hedges and exercise decisions along a user's own histories."""

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.risk.advice import advice, mode_number
from lightning_fbsde.risk.unseen import warn_if_unseen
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
            On a date with a choice it is the value before the choice, with all that the date pays.
        z: (B, n, noise) Z over the coming step; zero at maturity.
        holdings: (B, n, assets) units to hold over the coming step, where that has meaning.
        exercise: (B, n) whether to exercise now; at maturity, whether anything is paid.
        choices: for each of a script's choices, (B, n) whether to take it now.
        mode: for each variable that decisions change, (B, n) its value after that date's; NaN once
            they have ended the contract.
    """

    t: Tensor
    y: Tensor
    z: Tensor
    holdings: Tensor | None
    exercise: Tensor
    choices: dict[str, Tensor] = field(default_factory=dict)
    mode: dict[str, Tensor] = field(default_factory=dict)


def predict(model: Model, sampler: Sampler, histories: Any, mode: Any = None) -> Prediction:
    with full_precision(model.start.device):
        number = mode_number(sampler.problem, mode)
        return _predict(model, sampler.on(model.start), histories, number)


def steered_elsewhere(problem: Problem) -> str:
    """Why values along ordinary paths are in doubt, if training had a sampling drift."""
    return (
        f"{type(problem.driver).__name__} is so strong that the networks were trained far from the "
        "process's own paths, so values along those may be wrong by more than any stated error: "
        "train with evaluation.path_values"
    )


def misses_own_paths(sampler: Sampler) -> bool:
    return sampler.drift is not None and not sampler.drift.covers


def _predict(model: Model, sampler: Sampler, histories: Any, mode: int | None) -> Prediction:
    grid, process = sampler.grid, sampler.problem.process
    start = model.start.new_tensor(sampler.problem.start_state)
    x = checked_histories(histories, start, grid.fine_steps + 1, sampler.problem)
    warn_if_unseen(sampler, x, grid.fine_times(x)[: x.shape[1]])
    if misses_own_paths(sampler):
        warnings.warn(steered_elsewhere(sampler.problem), stacklevel=2)
    reached = (x.shape[1] - 1) // grid.substeps + 1
    # No input looks ahead, so any continuation will do.
    x = torch.cat([x, x[:, -1:].expand(-1, grid.fine_steps + 1 - x.shape[1], -1)], 1)
    features = sampler.observe(paths := Paths(process, grid, x), simulated=False)

    inputs = model.inputs(features)
    found = advice(features, model.value(inputs, features), mode)
    z = found.held(F.pad(model.z(inputs, features), (0, 0, 0, 0, 0, 0, 0, 1)))
    steps = np.arange(grid.steps + 1) * grid.substeps
    y = found.y + Ledger(sampler.problem, paths, found.course).owed(steps, before_decisions=True)
    exercise = torch.cat([found.exercise[:-1], found.y[-1:].abs() > 0])

    t = grid.times(x)[:reached]
    positions = [process.holdings(t[n], features.x[n], z[n]) for n in range(reached)]
    known = [position for position in positions if position is not None]

    def shaped(series: Tensor) -> Tensor:
        series = series[:reached].transpose(0, 1)
        return series if model.vector else series.squeeze(2)

    holdings = shaped(torch.stack(known)) if known else None
    choices, modes = ({k: shaped(x) for k, x in d.items()} for d in (found.choices, found.mode))
    return Prediction(t, shaped(y), shaped(z), holdings, shaped(exercise), choices, modes)


def checked_histories(histories: Any, start: Tensor, most: int, problem: Problem) -> Tensor:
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
    if not problem.process.coordinates(x).isfinite().all():
        raise SettingError("paths hold a value that is not finite, or a price that is not positive")
    known = torch.isclose(x[:, 0], start, rtol=1e-4, atol=1e-8).all(1)
    if not (known | problem.region.holds(x[:, 0]) if problem.region else known).all():
        raise SettingError(
            f"paths must start where the problem does, at {start.tolist()}, or in problem.region: "
            "the networks have seen no other start"
        )
    return x
