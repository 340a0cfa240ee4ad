"""The solution of a Markovian problem, as a function of the time and the state."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.markets.base import Process
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import paid_by_date
from lightning_fbsde.risk.advice import advice
from lightning_fbsde.risk.prediction import misses_own_paths, steered_elsewhere
from lightning_fbsde.risk.unseen import unseen
from lightning_fbsde.sampling.pieces import slices
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError, number
from lightning_fbsde.tensors import full_precision

# A state is unseen from this many standard deviations, if no simulated path got there.
_FAR = 4


class Solution(NamedTuple):
    """The networks' values at B states. For a vector Y, an axis of size V follows the B.

    Attributes:
        y: (B,) the value, after any flows of that date.
        z: (B, noise).
    """

    y: Tensor
    z: Tensor


def solution(model: Model, sampler: Sampler, t: Any, x: Any) -> Solution:
    """Between two step dates it is interpolated in time."""
    sampler = sampler.on(model.start)
    problem, grid = sampler.problem, sampler.grid
    require_markovian(problem)
    t = t.item() if isinstance(t, Tensor) and t.numel() == 1 else t
    t, x = (
        number("solution's t", t, 0, grid.maturity * (1 + SAME_TIME)),
        checked_states(x, model.start, problem),
    )
    step = (
        min(
            int(np.searchsorted(grid.step_dates, t + SAME_TIME * grid.maturity, "right")),
            grid.steps,
        )
        - 1
    )
    with full_precision(x.device):
        date = torch.tensor([step * grid.substeps], device=x.device)
        if (far := unseen(sampler, x[:, None], date, _FAR, beyond=0)).any():
            warnings.warn(
                f"{int(far.sum())} of these states lie outside what training saw at t = {t:.4g}, "
                "so the solution there may be far out: cover them with problem.region",
                stacklevel=4,
            )
        if misses_own_paths(sampler):
            warnings.warn(steered_elsewhere(problem), stacklevel=4)
        parts = [_at(model, sampler, t, step, x[rows]) for rows in slices(len(x), sampler.cost)]
    y, z = map(torch.cat, zip(*parts, strict=True))
    return Solution(y, z) if model.vector else Solution(y[:, 0], z[:, 0])


def is_markovian(problem: Problem) -> bool:
    return _declares_markovian(problem.process) and problem.traits.forgets


def _declares_markovian(process: Process) -> bool:
    """Our own scheme stays Markovian whatever a subclass gives it as `f` and `g`."""
    stepped_by_us = process.markovian and process.overridden <= {"f", "g", "flow"}
    return stepped_by_us or process.claims("markovian")


def require_markovian(problem: Problem) -> None:
    if not is_markovian(problem):
        why = (
            "its payoff or driver reads the path before"
            if _declares_markovian(problem.process)
            else f"{type(problem.process).__name__} does not declare markovian = True"
        )
        raise SettingError(
            f"solution needs a problem whose value depends on the day's state alone, but {why}: "
            "use predict, which takes whole paths"
        )


def _at(model: Model, sampler: Sampler, t: float, step: int, x: Tensor) -> Solution:
    """On paths that go straight to x by that step, and stay there. Any past would do."""
    problem, grid = sampler.problem, sampler.grid
    begins, ends = grid.step_dates[step : step + 2]
    gone = (grid.fine_times(x) / begins).clamp(max=1) if step else x.new_ones(grid.fine_steps + 1)
    paths = Paths(problem.process, grid, torch.lerp(model.start, x[:, None], gone[:, None]))
    features = sampler.observe(paths, simulated=False)
    inputs = model.inputs(features)
    held, z = model.value(inputs, features), model.z(inputs, features)
    y = advice(features, held).y
    share = float(np.clip((t - begins) / (ends - begins), 0, 1))
    if share >= 1 - grid.steps * SAME_TIME:
        return Solution(y[-1], z[-1])
    # Across a dividend the same state means another thing, so only the earlier date serves.
    if share <= grid.steps * SAME_TIME or any(
        begins < each <= ends for each in problem.process.jump_times
    ):
        return Solution(y[step], z[step])
    first = y[step] if problem.exercise.any_time else held[step]
    paid = paid_by_date(problem, paths)[
        :, step * grid.substeps + 1 : (step + 1) * grid.substeps + 1
    ]
    due = grid.dates[step * grid.substeps + 1 :][: grid.substeps] <= t + SAME_TIME * grid.maturity
    value = torch.lerp(first, y[step + 1] + paid.sum(1), share) - paid[:, : due.sum()].sum(1)
    return Solution(value, torch.lerp(z[step], z[min(step + 1, grid.steps - 1)], share))


def checked_states(given: Any, start: Tensor, problem: Problem) -> Tensor:
    """(B, state), with the device and dtype of the `start`."""
    x, state = torch.as_tensor(given).detach().to(start), len(start)
    shape = tuple(x.shape)
    if x.ndim < 2:
        x = x.reshape(-1, 1) if state == 1 else x.reshape(1, -1)
    if x.ndim != 2 or x.shape[1] != state or not len(x):
        raise SettingError(f"solution's x must have shape (states, {state}), got {shape}")
    if not problem.process.coordinates(x).isfinite().all():
        raise SettingError(
            "solution's x holds a value that is not finite, or a price that is not positive"
        )
    return x
