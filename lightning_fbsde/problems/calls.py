"""Calling a method of a user's class, so that any fault in it is an error that names it."""

import traceback
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.sde import SDE
from lightning_fbsde.settings import SettingError

# A string is any size, and None allows None.
Shape = tuple[int | str, ...] | None


def method_name(owner: object, method: str) -> str:
    return f"{type(owner).__name__}.{method}"


def called(
    owner: object, method: str, shapes: Sequence[Shape], *args: Any, finite: bool = True
) -> Any:
    """Call a method, and check its result against the shapes that it may have."""
    name = method_name(owner, method)
    try:
        # Through the class if it must, since an attribute of that name would hide the method.
        own = getattr(owner, method)
        value = own(*args) if callable(own) else getattr(type(owner), method)(owner, *args)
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
    if finite and not value.isfinite().all():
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
            raise SettingError(
                f"{method_name(sde, method)} returned a non-finite value at t = {t:g}"
            )


def _fits(value: Tensor, shape: tuple[int | str, ...]) -> bool:
    return value.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == got
        for wanted, got in zip(shape, value.shape, strict=True)
    )
