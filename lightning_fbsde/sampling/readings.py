"""What a problem reads off its paths, with time first."""

from typing import Any

from torch import Tensor

from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import settle


def read(problem: Problem, paths: Paths) -> dict[str, Any]:
    """The fields of `History` that come from the payoff and the driver, and `x`."""
    x, paid = paths.x, settle(problem, paths)
    own_state = type(problem.driver).state is not Driver.state
    series = {
        "x": paths.at_steps(x),
        "exercise": paid.exercise,
        "flows": paid.flows,
        "alive": paid.alive,
        "payoff_state": problem.payoff.state(paths),
        "driver_state": problem.driver.state(paths) if own_state else None,
    }
    readings = {name: time_first(value, x) for name, value in series.items()}
    return {**readings, "terminal": paid.terminal.to(x.dtype, copy=True)}


def time_first(series: Tensor | None, like: Tensor) -> Tensor | None:
    """(B, T) or (B, T, k) -> (T, B, k), no longer a view of the fine path."""
    if series is None:
        return None
    series = series if series.ndim == 3 else series[..., None]
    return series.transpose(0, 1).to(like.dtype).contiguous()
