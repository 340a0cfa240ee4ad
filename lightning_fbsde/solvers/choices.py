"""Our choice of grid, solver and networks for a problem."""

from typing import Any

import torch

from lightning_fbsde.problems.component import declares
from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.fine_dates import reads_fine_dates, reads_its_past
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.solvers.memory_choices import fading, needs_memory, short_steps

# Above this many noises, a signature of the whole state is too large to pay its way.
_MOST_SIGNED = 4
# From this rate times maturity, an American boundary is nearly flat for most of the contract.
_LONG_INTEREST = 0.15
# A batch grows, up to four times, to hold this many jumps.
_BATCH_JUMPS = 25


def choices(problem: Problem) -> dict[str, dict[str, Any]]:
    """The `data` and `model` sections of a config, from the problem alone."""
    return {"data": data_section(problem), "model": model_section(problem)}


def model_section(problem: Problem, keep_signature: bool = False) -> dict[str, Any]:
    """keep_signature: keep the signature, because the user's own settings rest on it."""
    adapted = problem.driver_form.coupled and not problem.exercise.early
    solver = "ForwardSigSolver" if adapted else "BackwardSigSolver"
    networks = _networks(problem, _ranked(problem) and not keep_signature)
    return {"class_path": f"lightning_fbsde.{solver}", "init_args": networks}


def data_section(problem: Problem, keep_signature: bool = False, **stated: int) -> dict[str, Any]:
    """stated: those of `steps`, `substeps` and `depth` that the user has set."""
    ranked = _ranked(problem) and not keep_signature
    data, depth = _data(problem, ranked, keep_signature), stated.pop("depth", None)
    grid = problem.grid(data["steps"], data["substeps"])
    if stated and problem.reads_grid:
        data |= {"steps": 20, "substeps": 5}  # These dates may be part of the contract.
    data |= stated
    if ranked or not needs_memory(problem, grid):
        return data
    if not stated and _bermudan(problem):
        substeps = 1 + (problem.windowed and _integrates(problem))
        data |= short_steps(problem, grid, substeps, _needs_its_dates(problem))
    embedded = _networks(problem, ranked).get("embedding_size", 0)
    return data | fading(problem, problem.grid(data["steps"], data["substeps"]), embedded, depth)


def accelerator() -> str:
    """Not "auto": Apple's GPUs lack the float64 that the estimate is summed in."""
    return "cuda" if torch.cuda.is_available() else "cpu"


def _data(problem: Problem, ranked: bool, keep_signature: bool) -> dict[str, Any]:
    process, steps, substeps = problem.process, 20, 2
    if problem.reads_grid or not process.continues_quickly:
        substeps = 5  # These 100 dates may be part of a user's contract or process.
    elif not declares(process, "exact_steps") or (process.jump_noise and problem.payoff.continuous):
        substeps = 4  # Which leaves a coarser grid to compare with.
    elif problem.payoff.smoothed or process.noise_size > _MOST_SIGNED:
        substeps = 2 if _integrates(problem) else 1
    if problem.discount_rate is None:
        steps, substeps = (
            _driver_steps(problem, ranked),
            max(substeps // 2, 1 + _integrates(problem)),
        )
        if ranked:
            substeps = 1 + (problem.windowed and _integrates(problem))
        if _needs_its_dates(problem):
            steps, substeps = 50, 2
    if problem.exercise.any_time:
        # The value lost between dates grows with the interest earned over a step.
        interest = max(problem.interest, problem.driver_form.discount)
        steps = max(steps, 10 * round(min(max(30 * interest**0.5, 6), 30)))
        substeps = 1 + _integrates(problem)
    elif ranked and problem.exercise.early and problem.discount_rate is not None:
        steps = 1  # The exercise dates alone.
    # Where the state and the payoff's running quantities say everything, a signature adds noise.
    complete = process.markovian and problem.windowed and not keep_signature
    depth = 2 if not complete else int(process.noise_size > _MOST_SIGNED)
    size = 128 if steps > 20 or problem.exercise.early else 256
    huge = problem.discount_rate is None and steps * process.noise_size > 10_000
    if huge or _stationary(problem):
        size = 64
    # Early exercise trains for so long that it sees enough jumps anyway.
    brief = process.noise_size <= _MOST_SIGNED and not problem.exercise.early
    if brief and size * problem.rarest_jumps < _BATCH_JUMPS:
        size *= 2 if 2 * size * problem.rarest_jumps >= _BATCH_JUMPS else 4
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
        # A strong driver magnifies the jitter of Z.
        "learning_rate": round(0.05 / min(max(problem.driver_form.strength / 8, 1), 12), 3),
        "hidden": [32, 32],
        "value_hidden": [32, 32] if problem.exercise.early else [16, 16],
        "directions": 2 if 1 < noise <= 10 else 1,
    }
    plain = problem.discount_rate is not None and not problem.exercise.early
    if plain and problem.payoff.jumps_at_barrier and problem.process.hedging_assets:
        model |= {"no_touch": True, "directions": 2}
    if _stationary(problem):
        model |= {"stationary": True, "hidden": [16, 16], "value_hidden": [16, 16]}
    if ranked:
        model |= {"ranks": 16, "directions": 2 if noise <= 10 else 0}
        if problem.exercise.early:
            # Each continuation is simulated in full, so long ones come in fewer.
            numbers = noise * problem.grid(1, 1).substeps
            inner = 16 if numbers <= 30 else 8 if numbers <= 250 else 4
            if problem.discount_rate is None:
                inner = max(inner // 2, 4)
            model |= {"inner_paths": inner, "value_hidden": [64, 64]}
    elif noise > (_MOST_SIGNED if problem.discount_rate is not None else 10):
        model |= {"embedding": "linear", "embedding_size": 1}
        if problem.discount_rate is None and not problem.exercise.early:
            model["directions"] = 0  # They do nothing for Z, on which the driver's error depends.
    return model


def _driver_steps(problem: Problem, ranked: bool) -> int:
    """The error of a step grows with the driver's bend, and with its strength."""
    form, wide = problem.driver_form, problem.process.noise_size > 10
    # Inner paths start from every step, so they make steps dear.
    least, most = (2, 6) if ranked and problem.exercise.early else (5, 20 if wide else 40)
    if not (problem.exercise.early or wide or form.linear):
        least = 10  # Steps are cheap here, and their error is most of the interval.
    return 10 * round(min(max(90 * form.bend, 0.36 * form.strength, least), most))


def _needs_its_dates(problem: Problem) -> bool:
    """Whether the usual 100 fine dates are part of the contract or the process."""
    if not problem.process.continues_quickly or getattr(problem.payoff, "monitoring", "") == "grid":
        return True
    try:
        return reads_fine_dates(problem, problem.grid(50, 2), torch.empty(0))
    except Exception:  # The checks before training say what is wrong with the class.
        return True


def _bermudan(problem: Problem) -> bool:
    """Whether it has listed exercise dates and plain discounting, which leave the steps free."""
    right = problem.exercise
    return right.early and not right.any_time and problem.discount_rate is not None


def _stationary(problem: Problem) -> bool:
    """Whether it is American and long, on one price alone, with no dated event."""
    long = problem.interest >= _LONG_INTEREST
    if not (problem.exercise.any_time and long) or problem.discount_rate is None:
        return False
    events = [*problem.payoff.value_jump_times(), *problem.process.jump_times]
    alone = problem.process.markovian and problem.process.noise_size == 1 and problem.windowed
    return alone and not (events or reads_its_past(problem, problem.grid(4, 2)))


def _ranked(problem: Problem) -> bool:
    process, alike = problem.process, problem.payoff.has_ranking()
    if not alike and problem.discount_rate is None and type(problem.driver).state is Driver.state:
        # The tangent needs each asset's own Z, which the usual inputs cannot give for a best-of.
        return problem.leading_side != 0
    return alike and problem.windowed and process.hedging_assets == process.noise_size > 1


def _integrates(problem: Problem) -> bool:
    """Whether the payoff reads a time integral, which needs two substeps."""
    if not problem.windowed:
        return True
    grid = problem.grid(1, 1)
    start = torch.tensor(problem.start_state)
    paths = Paths(problem.process, grid, start.expand(1, grid.fine_steps + 1, -1))
    problem.payoff.terminal(paths)
    return "integral" in paths.used
