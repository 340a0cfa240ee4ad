"""Our choice of grid, solver and networks for a problem."""

from typing import Any

from lightning_fbsde.problems.component import vouches
from lightning_fbsde.problems.problem import Problem

# Above this many noises, a signature of the whole state is too large to pay its way.
_MOST_SIGNED = 4


def choices(problem: Problem) -> dict[str, dict[str, Any]]:
    """The `data` and `model` sections of a config, from the problem alone."""
    noise = problem.process.noise_size
    data = {"steps": 50 if problem.american else 20, "substeps": 2, "batch_size": 256, "depth": 2}
    if reads_grid(problem):
        data |= {"steps": 20, "substeps": 5}  # These dates are part of the contract.
    model: dict[str, Any] = {"directions": 1 if noise == 1 else 2}
    if noise > _MOST_SIGNED:
        model |= {"embedding": "linear", "embedding_size": 1}
    adapted = problem.discount_rate is None and not problem.early_exercise
    solver = "ForwardSigSolver" if adapted else "BackwardSigSolver"
    return {"data": data, "model": {"class_path": f"lightning_fbsde.{solver}", "init_args": model}}


def reads_grid(problem: Problem) -> bool:
    """Whether the fine dates may be part of the contract."""
    payoff = problem.payoff
    return not vouches(payoff, "windowed") or getattr(payoff, "monitoring", None) == "grid"
