"""The Greeks that were asked for, and what puts them in doubt."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.hedge import SHIFT
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.risk.differences import Shift, final_spreads
from lightning_fbsde.risk.stencils import room
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# What is shifted for each Greek, and the order of the derivative.
_SHIFTED = {
    "delta": ("spot", 1),
    "gamma": ("spot", 2),
    "vega": ("volatility", 1),
    "rho": ("rate", 1),
    "theta": ("time", 1),
}
# The grid's exercise boundary lies within one spread of a step's move from the American one, and
# its effect on the value's curvature fades within this many.
_BOUNDARY_LAYER = 2


@dataclass
class Greeks:
    """By name: `value` and `stderr`, and the part of that error which is not sampling noise."""

    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    bias: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def greeks(estimator: Estimator) -> Greeks:
    """Those that were asked for, with a sentence for each that is missing or in doubt."""
    context, asked = estimator.context, estimator.context.evaluation.greeks
    found = Greeks({name: {"value": None, "stderr": None} for name in asked}, dict.fromkeys(asked))
    for what in dict.fromkeys(_SHIFTED[name][0] for name in asked):
        names = [name for name in asked if _SHIFTED[name][0] == what]
        per_asset = what in ("spot", "volatility")
        try:
            if per_asset and not context.problem.process.assets:
                raise SettingError("the process has no traded asset")
            assets = context.problem.process.assets if per_asset else 1
            shifts = [Shift(estimator, what, asset, assets) for asset in range(assets)]
            each = [shift.derivatives([_SHIFTED[name][1] for name in names]) for shift in shifts]
        except SettingError as error:
            found.warnings.append(f"evaluation.greeks: there is no {' or '.join(names)}: {error}")
            continue
        if not all(shift.smooth for shift in shifts):
            found.warnings.append(
                f"evaluation.greeks: the value jumps or has a corner beside the spot, so "
                f"{' and '.join(names)} may be wrong by more than the stated error"
            )
        for name, parts in zip(names, torch.stack(each, -1), strict=True):
            value, stderr, bias = map(context.listed, parts if per_asset else parts[..., 0])
            found.values[name], found.bias[name] = {"value": value, "stderr": stderr}, bias
    if any(greek["value"] is not None for greek in found.values.values()) and _on_boundary(
        estimator
    ):
        found.warnings.append(
            "evaluation.greeks: the spot is beside the boundary at which exercise today begins, "
            "where the Greeks jump, so they may be wrong by more than their stated errors"
        )
    return found


def hedge_warnings(context: EvaluationContext) -> list[str]:
    """Whether the shift behind `z0` and `delta` can reach an edge."""
    problem = context.problem
    rooms = {asset: min(room(problem, asset).values()) for asset in range(problem.process.assets)}
    near = [asset for asset, free in rooms.items() if math.isfinite(free)]
    spreads = final_spreads(context) if near else []
    if not any(rooms[asset] < SHIFT * spreads[asset] for asset in near):
        return []
    return [
        "the spot is so close to a barrier or another corner of the value that z0 and delta mix "
        "its two sides: take delta from evaluation.greeks"
    ]


def _on_boundary(estimator: Estimator) -> bool:
    """Whether the decision to exercise today is unclear, or changes within a step's move."""
    context, price = estimator.context, estimator.price
    problem, held = context.problem, price.held
    if price.exercise is None:
        return False
    gain = problem.exercise.gain(price.exercise, held.attained.mean)
    # To hold on is clear from the rule alone. To exercise, it must beat the dual bound too.
    if (
        (gain > -2 * held.attained.stderr) & (gain < 2 * held.attained.stderr + gap_between(held))
    ).any():
        return True
    if not problem.exercise.any_time:
        return False

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        batch = sampler.assemble(noise)
        return problem.exercise.gain(batch.features.ended_today(), context.samples(batch).attained)

    first = context.sampler.grid.step_dates[1] / problem.maturity
    for asset in range(problem.process.assets):
        shift, free = Shift(estimator, "spot", asset, 1), room(problem, asset)
        for side in (-1, 1):
            try:
                size = min(_BOUNDARY_LAYER * shift.scale * first**0.5, 0.9 * free[side])
                moved = context.using(shift.sampler(side * size))
            except SettingError:  # The spot cannot be moved that far, or at all.
                continue
            there = next(
                moved.measure(Purpose.PILOT_ESTIMATE, context.evaluation.pilot_paths, task, 16)
            )
            if (there.mean * gain.sign() < 2 * there.stderr).any():
                return True
    return False
