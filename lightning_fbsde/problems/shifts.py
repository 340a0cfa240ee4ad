"""The same contract in a market that has moved."""

import copy
from typing import Any

from lightning_fbsde.problems.calendar import resolved
from lightning_fbsde.problems.component import changed
from lightning_fbsde.problems.freezing import learned_tensors
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.base import Process
from lightning_fbsde.problems.processes.sde import SDE
from lightning_fbsde.settings import SettingError, each_asset
from lightning_fbsde.tensors import Constant

# Arguments that are a variance, whose root stands for the volatility.
_VARIANCES = ("v0", "forward_variance")


def in_market(problem: Problem, process: Process) -> Problem:
    """The problem under another process. Terms that were fixed from today's market stay."""
    twin = copy.copy(problem)
    twin.process, twin.driver = resolved(process, problem.calendar), copy.copy(problem.driver)
    twin.driver.process = twin.process
    vars(twin).pop("start_state", None)
    twin.payoff.check(twin.process)
    twin.driver.check(twin.process)
    return twin


def scenario(
    problem: Problem, changes: dict[str, Any], name: str = "evaluation.scenarios"
) -> Problem:
    """The problem with some arguments of its process replaced."""
    process = problem.process
    if learned_tensors(process):
        raise SettingError(
            f"{name}: {type(process).__name__} holds parameters, so it cannot be built again"
        )
    moved = changed(process, name, changes)
    if (moved.assets, moved.noise_size) != (process.assets, process.noise_size):
        raise SettingError(f"{name} cannot change the number of assets")
    return in_market(problem, moved)


def level(problem: Problem, what: str, asset: int) -> float:
    """The spot or volatility of an asset, or the rate; for a curve, its least value."""
    if what == "spot":
        return problem.start_prices[asset]
    key, value = _argument(problem.process, what)
    value = (
        value if what == "rate" else each_asset(key, value, max(problem.process.assets, 1))[asset]
    )
    value = min(value.values()) if isinstance(value, dict) else value
    return float(value) ** (0.5 if key in _VARIANCES else 1)


def shifted(problem: Problem, what: str, asset: int, size: float) -> Problem:
    """The problem with an asset's spot or volatility, or the rate, moved in parallel by `size`."""
    process = problem.process
    if what == "spot" and isinstance(process, SDE):
        moved = copy.copy(process)
        moved.start = Constant(process.start.values.clone())
        moved.start.values[asset] += size
        return in_market(problem, moved)

    def move(value: Any) -> Any:
        if isinstance(value, dict):
            return {time: move(each) for time, each in value.items()}
        return (value**0.5 + size) ** 2 if key in _VARIANCES else value + size

    key, value = _argument(process, what)
    if process.assets < 2 and not isinstance(process._init_args[key], list):
        return scenario(problem, {key: move(value)}, "evaluation.greeks")
    values = each_asset(key, value, max(process.assets, 1))
    values = [move(v) if what == "rate" or i == asset else v for i, v in enumerate(values)]
    single = what == "rate" and not isinstance(process._init_args[key], list)
    return scenario(problem, {key: values[0] if single else values}, "evaluation.greeks")


def _argument(process: Process, what: str) -> tuple[str, Any]:
    given = process._init_args
    for key in (what, *(_VARIANCES if what == "volatility" else ())):
        if key in given:
            return key, given[key]
    raise SettingError(f"{type(process).__name__} has no argument called {what}")
