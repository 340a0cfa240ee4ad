"""The same contract in a market that has moved."""

import copy
import re
from collections.abc import Sequence
from typing import Any

from lightning_fbsde.dates.schedule import resolved
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.risk_factors import rebuilt
from lightning_fbsde.parts.component import changed, plain
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError, each_asset, number

_RELATIVE = re.compile(r"([+-](?:\d+\.?\d*|\.\d+))%")


def in_market(problem: Problem, process: Process) -> Problem:
    """The problem under another process. Terms that were fixed from today's market stay."""
    twin = copy.copy(problem)
    twin.process, twin.driver = resolved(process, problem.calendar), copy.copy(problem.driver)
    twin.driver.process = twin.process
    twin.payoff = problem.payoff.discounted_at(twin.accrual_rate)
    vars(twin).pop("start_state", None)
    twin.payoff.check(twin.process)
    return twin


def scenario(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The problem with some arguments of its process replaced."""
    name, process = "evaluation.scenarios", problem.market
    moved = rebuilt(process, _absolute(problem, changes), name)
    if (moved.assets, moved.noise_size) != (process.assets, process.noise_size):
        raise SettingError(f"{name} cannot change the number of assets")
    whole = process is problem.process
    twin = in_market(problem, moved if whole else moved.marginal(problem.selection.read))
    twin.driver.check(twin.process)
    return twin


def _absolute(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    """With whole arguments in the place of relative changes and of changes by name."""
    process = problem.market
    if not (partial := [k for k, value in changes.items() if _is_partial(problem, k, value)]):
        return changes
    today = process.describe()["init_args"] | plain(type(process).held_fixed(process, ()))
    moved = {}
    for name in (name for name in partial if name in today):
        setting, change, own = f"evaluation.scenarios: {name}", changes[name], today[name]
        if isinstance(change, dict):
            change = _by_asset(setting, change, problem.selection.of_market, own)
        if isinstance(change, list):
            pairs = zip(each_asset(setting, own, len(change)), change, strict=True)
            moved[name] = [_scaled(setting, x, to) if _is_relative(to) else to for x, to in pairs]
        else:
            moved[name] = _scaled(setting, own, change)
    return changes | moved


def _is_partial(problem: Problem, name: str, value: Any) -> bool:
    """Whether a change needs today's value. Any other dictionary is a curve, or quotes."""
    if isinstance(value, dict):
        return name == "spot" or not value.keys().isdisjoint(problem.selection.of_market)
    return _is_relative(value)


def _by_asset(setting: str, change: dict[Any, Any], names: Sequence[str], today: Any) -> list[Any]:
    for name in (name for name in change if name not in names):
        known = f"which has {', '.join(names)}" if names else "which is not set"
        raise SettingError(f"{setting}: {name} is not in problem.names, {known}")
    return list(map(change.get, names, each_asset(setting, today, len(names))))


def _is_relative(value: Any) -> bool:
    if isinstance(value, list):
        return any(map(_is_relative, value))
    return isinstance(value, str) and value.strip().endswith("%")


def _scaled(setting: str, value: Any, change: Any) -> Any:
    """Every number of a value, a list or a curve."""
    if not (found := _RELATIVE.fullmatch(str(change).replace(" ", ""))):
        raise SettingError(f'{setting}: a relative change has a sign, as in "+10%", got {change!r}')
    if isinstance(value, dict):
        return {key: _scaled(setting, each, change) for key, each in value.items()}
    if isinstance(value, list):
        return [_scaled(setting, each, change) for each in value]
    if value is None:
        return None
    return number(f"{setting} today", value) * (1 + float(found[1]) / 100)


def with_file_contents(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    """A scenario's changes, with what it reads in place of any file that it names."""
    process, kind = problem.market, type(problem.process)
    if kind.file_contents(process).keys().isdisjoint(changes):
        return changes
    moved = rebuilt(process, _absolute(problem, changes), "evaluation.scenarios")
    contents = kind.file_contents(moved)
    return {
        k: v if isinstance(v, str) and _is_relative(v) else contents.get(k, v)
        for k, v in changes.items()
    }


def in_brief(changes: dict[str, Any]) -> dict[str, Any]:
    """The same for a line of text: a whole surface of quotes is too long for one."""
    return {k: "..." if len(str(v)) > 100 else v for k, v in plain(changes).items()}


def with_terms(problem: Problem, terms: dict[str, Any]) -> Problem:
    """The problem built again, with some arguments of its payoff replaced."""
    return changed(problem, "problem", {"payoff": changed(problem.payoff, "problem.payoff", terms)})
