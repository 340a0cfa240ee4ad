"""Our choice of grid, solver and networks for a problem."""

from typing import Any

import torch

from lightning_fbsde.problems.component import declares
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import Payoff
from lightning_fbsde.problems.problem import Problem

# Above this many noises, a signature of the whole state is too large to pay its way.
_MOST_SIGNED = 4


def choices(problem: Problem, keep_signature: bool = False) -> dict[str, dict[str, Any]]:
    """The `data` and `model` sections of a config, from the problem alone.

    keep_signature: keep the signature, because the user's own settings rest on it.
    """
    ranked = _ranked(problem) and not keep_signature
    adapted = problem.discount_rate is None and not problem.exercise.early
    solver = "ForwardSigSolver" if adapted else "BackwardSigSolver"
    model = {"class_path": f"lightning_fbsde.{solver}", "init_args": _networks(problem, ranked)}
    return {"data": _data(problem, ranked, keep_signature), "model": model}


def accelerator() -> str:
    """Not "auto": Apple's GPUs lack the float64 that the estimate is summed in."""
    return "cuda" if torch.cuda.is_available() else "cpu"


def _data(problem: Problem, ranked: bool, keep_signature: bool) -> dict[str, Any]:
    process, steps, substeps = problem.process, 20, 2
    if problem.reads_grid or not process.continues_quickly:
        substeps = 5  # These 100 dates may be part of a user's contract or process.
    elif not declares(process, "exact_steps"):
        substeps = 4  # Which leaves a coarser grid to compare with.
    elif problem.payoff.smoothed or process.noise_size > _MOST_SIGNED:
        substeps = 2 if _integrates(problem) else 1
    if problem.discount_rate is None:
        # The driver's error grows with the step. A user's 100 dates stay the same.
        steps = 50
        substeps = 2 if problem.reads_grid else max(substeps // 2, 1 + _integrates(problem))
    if problem.exercise.any_time:
        # The value lost between dates grows with the interest earned over a step.
        steps = 10 * round(min(max(30 * problem.interest**0.5, 6), 30))
        substeps = 1 + _integrates(problem)
    elif ranked and problem.exercise.early:
        steps = 1  # The exercise dates alone.
    # Where the state and the payoff's running quantities say everything, a signature adds noise.
    complete = process.markovian and problem.windowed and not keep_signature
    depth = 2 if not complete else int(process.noise_size > _MOST_SIGNED)
    size = 128 if steps > 20 or problem.exercise.early else 256
    return {
        "steps": steps,
        "substeps": substeps,
        "batch_size": size,
        "depth": depth,
        "signature_backend": "torch",
    }


def _networks(problem: Problem, ranked: bool) -> dict[str, Any]:
    noise = problem.process.noise_size
    model: dict[str, Any] = {
        "optimiser": "soap",
        "learning_rate": 0.05,
        "hidden": [32, 32],
        "value_hidden": [32, 32] if problem.exercise.early else [16, 16],
        "directions": 2 if 1 < noise <= 10 else 1,
    }
    if ranked:
        model |= {"ranks": 16, "directions": 2 if noise <= 10 else 0}
        if problem.exercise.early:
            # Each continuation is simulated in full, so long ones come in fewer.
            numbers = noise * problem.grid(1, 1).substeps
            inner = 16 if numbers <= 30 else 8 if numbers <= 250 else 4
            model |= {"inner_paths": inner, "value_hidden": [64, 64]}
    elif noise > _MOST_SIGNED:
        model |= {"embedding": "linear", "embedding_size": 1}
        if problem.discount_rate is None:
            model["directions"] = 0  # They do nothing for Z, on which the driver's error depends.
    return model


def _ranked(problem: Problem) -> bool:
    process, alike = problem.process, type(problem.payoff).ranking is not Payoff.ranking
    return alike and problem.windowed and process.hedging_assets == process.noise_size > 1


def _integrates(problem: Problem) -> bool:
    """Whether the payoff reads a time integral, which needs two substeps."""
    if not problem.windowed:
        return True
    grid = problem.grid(1, 1)
    start = torch.ones(problem.process.assets or problem.process.noise_size)
    paths = Paths(problem.process, grid, start.expand(1, grid.fine_steps + 1, -1))
    problem.payoff.terminal(paths)
    return "integral" in paths.used
