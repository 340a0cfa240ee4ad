"""Our choice of grid, solver and networks for a problem."""

from typing import Any

from lightning_fbsde.problems.component import vouches
from lightning_fbsde.problems.payoffs.base import Payoff
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.base import Market

# Above this many noises, a signature of the whole state is too large to pay its way.
_MOST_SIGNED = 4


def choices(problem: Problem) -> dict[str, dict[str, Any]]:
    """The `data` and `model` sections of a config, from the problem alone."""
    noise = problem.process.noise_size
    data = {"steps": 20, "substeps": 2, "batch_size": 256, "depth": 2}
    if problem.reads_grid:
        data["substeps"] = 5  # These 100 dates may be part of the contract.
    elif problem.discount_rate is None:
        data["steps"] = 50
    elif not vouches(problem.process, "exact_steps"):
        data["substeps"] = 4
    if problem.american:
        # The value lost between dates grows with the interest earned over a step.
        steps = 10 * round(min(max(30 * problem.interest**0.5, 6), 30))
        data |= {"steps": steps, "substeps": 2, "batch_size": 128}
    model: dict[str, Any] = {"directions": 1 if noise == 1 else 2}
    process, alike = problem.process, type(problem.payoff).ranking is not Payoff.ranking
    if alike and problem.windowed and isinstance(process, Market) and process.assets == noise > 1:
        model = {"ranks": 16, "directions": 2 if noise <= 10 else 0}
        if problem.early_exercise:
            data |= {} if problem.american else {"steps": 1, "substeps": 1}
            model |= {"inner_paths": 16, "value_hidden": [64, 64]}
    elif noise > _MOST_SIGNED:
        model |= {"embedding": "linear", "embedding_size": 1}
    adapted = problem.discount_rate is None and not problem.early_exercise
    solver = "ForwardSigSolver" if adapted else "BackwardSigSolver"
    return {"data": data, "model": {"class_path": f"lightning_fbsde.{solver}", "init_args": model}}
