"""Checks of the methods through which a user's process reads a control, or Y and Z."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.markets.controlled import ControlledSDE
from lightning_fbsde.markets.coupled import CoupledSDE
from lightning_fbsde.markets.feedback import FeedbackProcess, Motion
from lightning_fbsde.problems.adapted import Series, require_any_batch, require_separate
from lightning_fbsde.problems.calls import Shape, called, method_name
from lightning_fbsde.problems.statement import Statement
from lightning_fbsde.problems.trial import Trial
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import slopes


def check_trial_feedback(trial: Trial) -> None:
    """`check_feedback` along a trial's paths: in full on two dates, and in part on all."""
    process, grid = cast(FeedbackProcess, trial.problem.process), trial.grid
    in_full = grid.fine_times(trial.dw)[[0, -2]]

    def motion(t: Tensor, x: Tensor, u: Tensor) -> Motion:
        if t in in_full:
            swing = torch.linspace(-1, 1, len(x)).to(x)[:, None]
            check_feedback(trial.problem, t, x, process.trial_feedback(t, x, swing))
        _methods(process, t)(x, u.clone())
        return process.motion(t, x, u)

    process.trial_paths(grid, trial.dw, trial.jumps, motion)


def check_feedback(problem: Statement, t: Tensor, x: Tensor, u: Tensor) -> None:
    """Raise `SettingError`, naming the method, for a bad shape, a value that is not finite, a look
    at other paths, or a gradient that is not its slope. x is (B, state), and u (B, size)."""
    methods = _methods(cast(FeedbackProcess, problem.process), t)
    given = [x.clone(), u.clone()]
    found = methods(*given)
    if not (given[0].equal(x) and given[1].equal(u)):
        raise SettingError(f"{' and '.join(found)} must leave their arguments unchanged")
    require_separate(methods, given)
    require_any_batch(methods, given)
    for name in found:
        if _hides_its_slope(lambda v, name=name: methods(x, v)[name], u):  # type: ignore[misc]
            raise SettingError(
                f"{name} has another slope than its gradient says, as after detach(), rounding or "
                "NumPy: write it in torch operations that have gradients"
            )


def _methods(process: FeedbackProcess, t: Tensor) -> Callable[..., Series]:
    """A function of x and u, which gives each method's result as (B, 1, ...)."""

    def results(x: Tensor, u: Tensor) -> Series:
        calls: dict[str, tuple[list[Shape], tuple[Tensor, ...]]] = {}
        own, shared = (len(x), process.own_size), getattr(process.signal, "noise_size", 0)
        noises = dict.fromkeys([process.noise_size - shared, process.noise_size])
        g: list[Shape] = [own] if process.noise_type == "diagonal" else [(*own, n) for n in noises]
        if isinstance(process, CoupledSDE):
            y, z = process.parted(u)
            calls = {"f": ([own], (y, z)), "g": (g, (y,))}
        elif isinstance(process, ControlledSDE):
            calls = {"f": ([own], (u,)), "g": (g, (u,)), "flow": ([own[:1]], (u,))}
        return {
            method_name(process, name): called(process, name, shapes, t, x, *args)[:, None]
            for name, (shapes, args) in calls.items()
        }

    return results


def _hides_its_slope(function: Callable[[Tensor], Tensor], u: Tensor) -> bool:
    """Whether its gradient is often far from its rise, on short lines where it is straight."""
    generator = torch.Generator().manual_seed(0)
    line = torch.randn(u.shape, generator=generator).to(u) * (u.abs().mean(0) + 0.01) / 30

    def along(k: Tensor | float) -> Tensor:
        values = function(u + k * line).reshape(len(u), -1)
        return values @ torch.linspace(1, 2, values.shape[1]).to(values)

    try:
        left, middle, right = along(-1), along(0), along(1)
    except SettingError:  # The policy may rest on a bound, beyond which it has no value.
        return False
    with torch.enable_grad():
        places = [u.new_full((len(u), 1), k, requires_grad=True) for k in (-1, 0, 1)]
        gradients = torch.cat([slopes(along(k).sum(), k)[0] for k in places], 1)
    rise, rounding = (right - left) / 2, 1e-5 * middle.abs().mean()
    straight = (right + left - 2 * middle).abs() <= 0.1 * rise.abs() + rounding
    # A curve that turns steeply in the middle only looks straight. Its gradients enclose its rise.
    wrong = (rise - rise.clamp(*gradients.aminmax(dim=1))).abs() > 0.3 * rise.abs() + 4 * rounding
    return bool((straight & wrong).float().mean() > 0.1)
