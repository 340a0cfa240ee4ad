"""What a problem reads off its paths, with time first."""

from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import packed


def read(
    problem: Problem, paths: Paths, ranks: int = 0, dates: slice = slice(None)
) -> dict[str, Any]:
    """The fields of `History` that come from the payoff and the driver, and `x`.

    ranks: if not 0, the payoff's state is made of the scores of this many leading assets.
    dates: the step dates to keep. Flows are kept for every step.
    """
    x, paid, order = paths.x, settle(problem, paths), None
    own_state = type(problem.driver).state is not Driver.state
    series = {
        "x": paths.at_steps(x),
        "exercise": paid.exercise,
        "alive": paid.alive,
        "payoff_state": None if ranks else problem.payoff.state(paths),
        "driver_state": problem.driver.state(paths) if own_state else None,
    }
    readings = {k: None if v is None else time_first(v[:, dates], x) for k, v in series.items()}
    if readings["x"] is not None and not problem.process.takes_any_strides:
        readings["x"] = readings["x"].contiguous()
    if ranks:
        ranking = type(problem.payoff).ranking(problem.payoff, paths)
        if ranking is None:
            raise SettingError(
                f"model.ranks needs {type(problem.payoff).__name__}.ranking: set it to 0"
            )
        scores, *rest = (part[:, dates].transpose(0, 1) for part in ranking if part is not None)
        leaders, order = scores.topk(min(ranks, scores.shape[2]))
        readings["payoff_state"] = torch.cat([leaders, scores.mean(2, keepdim=True), *rest], 2)
    terminal = paid.terminal.to(x.dtype, copy=True)
    return {**readings, "flows": time_first(paid.flows, x), "terminal": terminal, "order": order}


def time_first(series: Tensor | None, like: Tensor) -> Tensor | None:
    """(B, T) or (B, T, k) -> (T, B, k), no longer a view of the fine path."""
    if series is None:
        return None
    series = series if series.ndim == 3 else series[..., None]
    return packed(series.transpose(0, 1).to(like.dtype))
