"""A trial run of a problem's parts, to catch faults in user classes before training."""

import math
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.problems.component import declares
from lightning_fbsde.problems.freezing import frozen
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.base import Market, Process, driven, trial_jumps
from lightning_fbsde.problems.processes.sde import SDE
from lightning_fbsde.problems.time.grid import TimeGrid
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import full_precision

# A prime, so that a transposed result seldom has the right shape by luck.
_PATHS = 61
# Paths on which to try each date, and the most rounds to spend on that.
_TRIES, _ROUNDS = 16, 12

Shape = tuple[int | str, ...]


def check_problem(problem: Problem, grid: TimeGrid, like: Tensor) -> int:
    """Raise `SettingError`, naming the method, for a bad shape, a non-finite value, randomness
    of its own, look-ahead or a false claim of convexity.

    Look-ahead is found by redrawing the noise after a date: nothing up to it may change. Returns
    the size of the state.
    """
    with torch.no_grad(), full_precision(like.device):
        given, problem = problem, frozen(problem, like)
        state = _check_methods(problem, grid, like)
        _check_convexity(given)
        process = problem.process
        admitted = vars(process).get("martingale") is False
        if isinstance(process, Market) and not (admitted or declares(process, "martingale")):
            _check_gains(process, grid, like)
    return state


def _check_convexity(problem: Problem) -> None:
    claim, form, name = problem.driver.convexity, problem.driver_form, _name(problem.driver, "f")
    if claim not in (-1, 0, 1):
        raise SettingError(
            f"{_name(problem.driver, 'convexity')} must be -1, 0 or 1, got {claim!r}"
        )
    if claim and not (form.convex if claim > 0 else form.concave):
        shape, side = ("convex", "above") if claim > 0 else ("concave", "below")
        raise SettingError(
            f"{_name(problem.driver, 'convexity')} says that {name} is {shape} in (y, z), but "
            f"between two random points it lies {side} their chord: correct it, or set it to 0"
        )


def _check_gains(market: Market, grid: TimeGrid, like: Tensor) -> None:
    """Warn if the gains that a market claims have a mean, with those built from dW as control."""
    size = max(64, min(2**13, 2**22 // (grid.fine_steps * market.noise_size)))
    shape = (size, grid.steps, grid.substeps, market.noise_size)
    generator = torch.Generator().manual_seed(0)
    dw = torch.randn(shape, generator=generator).to(like)
    dw *= grid.fine_spans(like).sqrt().reshape(grid.steps, -1, 1)
    jumps = trial_jumps(market, grid, dw, generator)
    x = driven(market.simulate, grid, dw.flatten(1, 2).clone(), jumps)[:, :: grid.substeps]
    excess = market.gains(grid, x) - market.lognormal_gains(grid, x, dw.sum(2))
    excess = (excess / x[0, 0, : market.assets]).cumsum(1)
    mean = excess.mean(0)
    if (mean.abs() > 6 * excess.std(0) / size**0.5 + 1e-5).any():
        warnings.warn(
            f"{_name(market, 'simulate')} does not grow at the rate that `carry` states: the "
            f"discounted gains have a mean of {mean.flatten()[mean.abs().argmax()]:.2%} of the "
            "spot. The price is that of the simulated paths, hedged with dW",
            stacklevel=2,
        )


def _check_methods(problem: Problem, grid: TimeGrid, like: Tensor) -> int:
    process, payoff, driver = problem.process, problem.payoff, problem.driver
    size = max(7, min(_PATHS, 2**22 // (grid.fine_steps * process.noise_size)))
    dates = grid.steps + 1
    generator = torch.Generator().manual_seed(0)

    def draw(sample: Callable[..., Tensor], *shape: int) -> Tensor:
        return sample(shape, generator=generator).to(like)

    def simulate(uniform: Tensor, dw: Tensor, *jumps: Tensor) -> Paths:
        given = [each.clone() for each in (dw, *jumps)]
        x = _call(process, "simulate", [(size, grid.fine_steps + 1, "state")], grid, *given)
        for name, before, after in zip(("dw", "jumps"), (dw, *jumps), given, strict=False):
            if not torch.equal(before, after):
                raise SettingError(f"{_name(process, 'simulate')} must leave {name} unchanged")
        return Paths(process, grid, x, uniform if payoff.continuous else None)

    def running(paths: Paths) -> dict[str, Tensor]:
        values = {_name(process, "simulate"): paths.at_steps(paths.x)}
        wanted: list[tuple[object, str, list[Shape | None]]] = [
            (payoff, "exercise", [(size, dates), (size, dates, "values"), None]),
            (payoff, "state", [(size, dates, "k"), None]),
            (driver, "state", [(size, dates, "k")]),
        ]
        for owner, method, shapes in wanted:
            if (value := _call(owner, method, shapes, paths)) is not None:
                values[_name(owner, method)] = value
        fine = (size, grid.fine_steps + 1)
        events: dict[str, list[Shape | None]] = {
            "cash_flows": [fine, (*fine, "values"), None],
            "terminates": [fine, None],
        }
        for method in events:
            if (value := _call(payoff, method, events[method], paths)) is not None:
                values[_name(payoff, method)] = paths.at_steps(value.to(like).cumsum(1))
        return values

    if isinstance(process, SDE):
        _check_coefficients(process, process.require_start().to(like).repeat(size, 1))
    dw = draw(torch.randn, 2, size, grid.fine_steps, process.noise_size)
    dw *= grid.fine_spans(like).sqrt()[:, None]
    uniform = draw(torch.rand, 2, size, grid.fine_steps)
    noise, other = [uniform[0], dw[0]], [uniform[1], dw[1]]
    for each in (noise, other):
        if (jumps := trial_jumps(process, grid, dw[0], generator)) is not None:
            each.append(jumps)
    payoff.require_defined(paths := simulate(*noise))
    if process.jump_noise is not None:
        _check_jumps(process, paths, dw[0])
    _call(process, "coordinates", [tuple(paths.x.shape)], paths.x)
    original = running(paths)
    if problem.exercise.early and _name(payoff, "exercise") not in original:
        raise SettingError(
            f"problem.exercise_dates needs {type(payoff).__name__}.exercise, which is not defined"
        )
    y = _call(payoff, "terminal", [(size,), (size, "values")], paths).reshape(size, -1)
    z = draw(torch.randn, *y.shape, process.noise_size)
    for n in (0, grid.steps):
        _call(
            driver, "f", [tuple(y.shape)], paths.t[n], original[_name(driver, "state")][:, n], y, z
        )

    for name, value in running(simulate(*noise)).items():
        _require_repeatable(name, value, original[name])
    again = _call(payoff, "terminal", [(size,), (size, "values")], simulate(*noise))
    _require_repeatable(_name(payoff, "terminal"), again.reshape(size, -1), y)

    # Each path is cut at a date of its own, so that a few rounds try every date.
    for start in range(0, size * min(math.ceil(_TRIES * grid.steps / size), _ROUNDS), size):
        cut = torch.arange(start, start + size, device=like.device)[:, None] % grid.steps
        past = torch.arange(grid.fine_steps, device=like.device) < cut * grid.substeps
        spliced = simulate(
            *(
                a.where(past if a.ndim == 2 else past[..., None], b)
                for a, b in zip(noise, other, strict=True)
            )
        )
        for name, value in running(spliced).items():
            change = (value - original[name]).abs().reshape(size, dates, -1).amax(2)
            early = torch.arange(dates, device=like.device) <= cut
            moved = (early & (change > 1e-5 * original[name].abs().max())).any(0)
            if moved.any():
                raise SettingError(
                    f"{name} looks into the future: its value at t = {paths.t[moved][0]:g} changed "
                    "when only the path after that date did"
                )
    return paths.x.shape[2]


def _check_jumps(process: Process, paths: Paths, dw: Tensor) -> None:
    """Extremes between dates rest on `after_jump` undoing what `simulate` did."""
    assert process.jump_noise is not None
    sources, grid, state = process.jump_noise.sources, paths.grid, paths.x[:, 0]
    marks = torch.linspace(-1, 1, len(dw)).to(dw).repeat_interleave(sources)
    which = torch.arange(sources, device=dw.device).repeat(len(dw))
    sizes = _call(process.jump_noise, "size", [(len(marks),)], marks, which).view(len(dw), -1)
    if paths.uniform is None:
        return
    jumps = dw.new_zeros(len(dw), grid.fine_steps, sources)
    before = driven(process.simulate, grid, dw, jumps)[:, 1]
    jumps[:, 0] = sizes
    after = driven(process.simulate, grid, dw, jumps)[:, 1]
    undone = _call(process, "after_jump", [tuple(state.shape)], after, -sizes)
    # A cash dividend may end that step too.
    if not (1 in grid.positions(process.jump_times) or _close(undone[:, 0], before[:, 0])):
        raise SettingError(
            f"{_name(process, 'after_jump')} with the opposite sizes does not undo the jumps that "
            "end a step of `simulate`, as continuous monitoring needs: define it to match"
        )


def _close(value: Tensor, other: Tensor) -> bool:
    return bool((value - other).abs().max() <= 1e-4 * other.abs().max() + 1e-6)


def _require_repeatable(name: str, value: Tensor, before: Tensor) -> None:
    if ((value - before).abs() > 1e-5 * before.abs().max()).any():
        raise SettingError(
            f"{name} gave two results for the same input, as if it drew random numbers of its own: "
            "take all randomness from the process's dw and jumps, and raise its noise_size for more"
        )


def _check_coefficients(sde: SDE, x: Tensor) -> None:
    noise = () if sde.noise_type == "diagonal" else (sde.noise_size,)
    _call(sde, "f", [tuple(x.shape)], x.new_zeros(()), x)
    _call(sde, "g", [(*x.shape, *noise)], x.new_zeros(()), x)


def _name(owner: object, method: str) -> str:
    return f"{type(owner).__name__}.{method}"


def _call(owner: object, method: str, shapes: Sequence[Shape | None], *args: Any) -> Any:
    """Call a method and check its result. A string in a shape is any size; None allows None."""
    name = _name(owner, method)
    try:
        value = getattr(type(owner), method)(owner, *args)
    except SettingError:
        raise
    except Exception as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        raise SettingError(
            f"{name} raised {type(error).__name__}: {error} ({frame.filename}:{frame.lineno})"
        ) from error
    if value is None and None in shapes:
        return None
    expected = [shape for shape in shapes if shape is not None]
    if not (isinstance(value, Tensor) and any(_fits(value, shape) for shape in expected)):
        wanted = " or ".join(str(shape).replace("'", "") for shape in expected)
        got = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise SettingError(f"{name} must return a tensor of shape {wanted}, got {got}")
    if not (value.is_floating_point() or (method == "terminates" and value.dtype == torch.bool)):
        raise SettingError(f"{name} must return floating-point numbers, got {value.dtype}")
    if not value.isfinite().all():
        if isinstance(owner, SDE) and method == "simulate":
            _blame_coefficients(owner, args[0], value)
        raise SettingError(f"{name} returned a non-finite value")
    return value


def _blame_coefficients(sde: SDE, grid: TimeGrid, x: Tensor) -> None:
    """Name `f` or `g` if one of them broke the path x (B, F+1, state)."""
    last = int(x.isfinite().all(2).all(0).sum()) - 1
    t = grid.fine_times(x)[last]
    for method in ("f", "g"):
        if not getattr(sde, method)(t, x[:, last]).isfinite().all():
            raise SettingError(f"{_name(sde, method)} returned a non-finite value at t = {t:g}")


def _fits(value: Tensor, shape: Shape) -> bool:
    return value.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == got
        for wanted, got in zip(shape, value.shape, strict=True)
    )
