"""A trial run of a problem's parts, to catch faults in user classes before training."""

import traceback
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.sde import SDE
from lightning_fbsde.settings import SettingError

# A prime, so that a transposed result seldom has the right shape by luck.
_PATHS = 61
_MOST_CUTS = 6

Shape = tuple[int | str, ...]


def check_problem(problem: Problem, grid: TimeGrid, like: Tensor) -> int:
    """Raise `SettingError`, naming the method, for a bad shape, a non-finite value or look-ahead.

    Look-ahead is found by redrawing the noise after a date: nothing up to it may change. Returns
    the size of the state.
    """
    process, payoff, driver = problem.process, problem.payoff, problem.driver
    size = max(7, min(_PATHS, 2**22 // (grid.fine_steps * process.noise_size)))
    dates = grid.steps + 1
    generator = torch.Generator().manual_seed(0)

    def draw(sample: Callable[..., Tensor], *shape: int) -> Tensor:
        return sample(shape, generator=generator).to(like)

    def simulate(dw: Tensor, uniform: Tensor) -> Paths:
        x = _call(process.simulate, [(size, grid.fine_steps + 1, "state")], grid, dw.clone())
        return Paths(process, grid, x, uniform if payoff.continuous else None)

    def running(paths: Paths) -> dict[str, Tensor]:
        values = {_name(process.simulate): paths.at_steps(paths.x)}
        for method, shapes in (
            (payoff.exercise, [(size, dates), (size, dates, "values"), None]),
            (payoff.state, [(size, dates, "k"), None]),
            (driver.state, [(size, dates, "k")]),
        ):
            if (value := _call(method, shapes, paths)) is not None:
                values[_name(method)] = value
        return values

    if isinstance(process, SDE):
        _check_coefficients(process, process.require_start().to(like).repeat(size, 1))
    dw = draw(torch.randn, 2, size, grid.fine_steps, process.noise_size) * grid.fine_dt**0.5
    uniform = draw(torch.rand, 2, size, grid.fine_steps)
    paths = simulate(dw[0], uniform[0])
    _call(process.coordinates, [tuple(paths.x.shape)], paths.x)
    original = running(paths)
    if problem.early_exercise and _name(payoff.exercise) not in original:
        raise SettingError(
            f"problem.exercise_dates needs {_name(payoff.exercise)}, which is not defined"
        )
    y = _call(payoff.terminal, [(size,), (size, "values")], paths).reshape(size, -1)
    z = draw(torch.randn, *y.shape, process.noise_size)
    for n in (0, grid.steps):
        _call(driver.f, [tuple(y.shape)], paths.t[n], original[_name(driver.state)][:, n], y, z)

    for n in sorted({round(k * (grid.steps - 1) / (_MOST_CUTS - 1)) for k in range(_MOST_CUTS)}):
        cut = n * grid.substeps
        spliced = [torch.cat([a[0, :, :cut], a[1, :, cut:]], 1) for a in (dw, uniform)]
        for name, value in running(simulate(*spliced)).items():
            before, after = original[name][:, : n + 1], value[:, : n + 1]
            if (before - after).abs().max() > 1e-5 * original[name].abs().max():
                raise SettingError(
                    f"{name} looks into the future: its values up to t = {n * grid.dt:g} changed "
                    "when only the path after that date did"
                )
    return paths.x.shape[2]


def _check_coefficients(sde: SDE, x: Tensor) -> None:
    noise = () if sde.noise_type == "diagonal" else (sde.noise_size,)
    _call(sde.f, [tuple(x.shape)], x.new_zeros(()), x)
    _call(sde.g, [(*x.shape, *noise)], x.new_zeros(()), x)


def _name(method: Any) -> str:
    return f"{type(method.__self__).__name__}.{method.__name__}"


def _call(method: Any, shapes: list[Shape | None] | list[Shape], *args: Any) -> Any:
    """Call `method` and check its result. A string in a shape is any size; None allows None."""
    name = _name(method)
    try:
        value = method(*args)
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
    if not value.is_floating_point():
        raise SettingError(f"{name} must return floating-point numbers, got {value.dtype}")
    if not value.isfinite().all():
        owner = method.__self__
        if isinstance(owner, SDE) and method == owner.simulate:
            _blame_coefficients(owner, args[0], value)
        raise SettingError(f"{name} returned a non-finite value")
    return value


def _blame_coefficients(sde: SDE, grid: TimeGrid, x: Tensor) -> None:
    """Name `f` or `g` if one of them broke the path x (B, F+1, state)."""
    last = int(x.isfinite().all(2).all(0).sum()) - 1
    t = grid.fine_times(x)[last]
    for method in (sde.f, sde.g):
        if not method(t, x[:, last]).isfinite().all():
            raise SettingError(f"{_name(method)} returned a non-finite value at t = {t:g}")


def _fits(value: Tensor, shape: Shape) -> bool:
    return value.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == got
        for wanted, got in zip(shape, value.shape, strict=True)
    )
