"""The same contract in a market that has moved."""

import copy
from typing import Any

from lightning_fbsde.dates.schedule import resolved
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.risk_factors import rebuilt
from lightning_fbsde.parts.component import changed, plain
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError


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
    name, process = "evaluation.scenarios", problem.process
    moved = rebuilt(process, changes, name)
    if (moved.assets, moved.noise_size) != (process.assets, process.noise_size):
        raise SettingError(f"{name} cannot change the number of assets")
    twin = in_market(problem, moved)
    twin.driver.check(twin.process)
    return twin


def with_file_contents(problem: Problem, changes: dict[str, Any]) -> dict[str, Any]:
    """A scenario's changes, with what it reads in place of any file that it names."""
    process, kind = problem.process, type(problem.process)
    if kind.file_contents(process).keys().isdisjoint(changes):
        return changes
    contents = kind.file_contents(rebuilt(process, changes, "evaluation.scenarios"))
    return {name: contents.get(name, value) for name, value in changes.items()}


def in_brief(changes: dict[str, Any]) -> dict[str, Any]:
    """The same for a line of text: a whole surface of quotes is too long for one."""
    return {k: "..." if len(str(v)) > 100 else v for k, v in plain(changes).items()}


def with_terms(problem: Problem, terms: dict[str, Any]) -> Problem:
    """The problem built again, with some arguments of its payoff replaced."""
    return changed(problem, "problem", {"payoff": changed(problem.payoff, "problem.payoff", terms)})
