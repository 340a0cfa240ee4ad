"""Our choice of the `data` section."""

import math
from typing import Any

import numpy as np

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.statement import STEPS
from lightning_fbsde.signatures.algebra import signature_size
from lightning_fbsde.solvers.presets.dates import chosen_steps
from lightning_fbsde.solvers.presets.kind import Kind

_PAPER_DEPTH, _USUAL_DEPTH = 3, 2
_LARGE_BATCH, _MEDIUM_BATCH, _SMALL_BATCH = 256, 128, 64
# Steps times noises, beyond which a driver's batch is small.
_HUGE = 10_000
# Modes times steps, beyond which a batch is no larger than this.
_WITH_MODES = {2000: _SMALL_BATCH, 10_000: _SMALL_BATCH // 2}
# A batch grows, up to four times, to hold this many jumps.
_BATCH_JUMPS = 25
# The faded inputs to aim for: each that tells nothing adds noise to the hedge.
_INPUTS, _FEWEST_SCALES = 40, 3
# Sums at scales closer than this are too much alike to tell more.
_CLOSEST_RATIO = 1.43


def data_section(kind: Kind, embedded: int) -> dict[str, Any]:
    """embedded: the size of the model's embedding, if it has one."""
    chosen = chosen_steps(kind)
    dates = {key: kind.data.get(key, value) for key, value in chosen._asdict().items()}
    if kind.remembers:
        signature = fading(
            kind.problem, kind.problem.grid(**dates), embedded, kind.data.get("depth")
        )
    else:
        signature = {"depth": _depth(kind)}
    size = _batch_size(kind, chosen.steps)
    return {**dates, "batch_size": size, **signature, "signature_backend": "torch"}


def _depth(kind: Kind) -> int:
    if kind.paper:
        return _PAPER_DEPTH
    if kind.equation:
        return 0
    # Where the state and the payoff's running quantities say everything, a signature adds noise.
    complete = kind.problem.process.markovian and kind.problem.windowed and not kind.keeps_signature
    return int(kind.several_noises) if complete else _USUAL_DEPTH


def _batch_size(kind: Kind, steps: int) -> int:
    problem = kind.problem
    if kind.stationary or (not kind.discounted and steps * problem.process.noise_size > _HUGE):
        size = _SMALL_BATCH
    else:
        size = _MEDIUM_BATCH if steps > STEPS or kind.early else _LARGE_BATCH
    modes = problem.exercise.mode_count * steps
    size = min([size, *(n for most, n in _WITH_MODES.items() if modes > most)])
    if kind.early or kind.several_noises:  # These train so long that they see enough jumps.
        return size
    enough = (k for k in (1, 2) if k * size * problem.rarest_jumps >= _BATCH_JUMPS)
    return size * next(enough, 4)


def fading(problem: Problem, grid: TimeGrid, embedded: int, depth: int | None) -> dict[str, Any]:
    """`data.depth` and `data.memory`, whose scales rise evenly in their logarithm from half a step
    to half the maturity. depth: the user's, if it is stated."""
    process = problem.process
    signed = embedded or process.signed_size or len(problem.start_state)

    def inputs(depth: int) -> int:
        """For each scale."""
        noise = process.noise_size * (problem.hides_noise and not embedded)
        return signature_size(signed + 1, depth) - 1 + signed + noise

    if depth is None:  # The second level tells of the path within a step.
        depth = 2 if grid.substeps > 1 and inputs(2) <= _INPUTS / 2 else 1
    if depth < 1:
        return {"depth": depth}
    most = 1 + math.log(max(grid.steps, 2)) / math.log(_CLOSEST_RATIO)
    count = max(round(min(most, _INPUTS / inputs(min(depth, 4)))), _FEWEST_SCALES)
    scales = np.geomspace(grid.maturity / max(grid.steps, 4), grid.maturity, count) / 2
    return {"depth": depth, "memory": [float(f"{scale:.3g}") for scale in scales]}
