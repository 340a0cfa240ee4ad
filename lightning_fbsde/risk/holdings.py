"""The hedge at time 0, where the shift of `estimation.hedge` does not serve."""

import math
from typing import Any, cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.hedge import SHIFT
from lightning_fbsde.estimation.likelihood import HedgedPaths, grouped, obstacle
from lightning_fbsde.markets.base import Market
from lightning_fbsde.risk.effects import Effect, either_side
from lightning_fbsde.risk.one_pass import OnePass
from lightning_fbsde.risk.stencils import room
from lightning_fbsde.sampling.seeds import Purpose

# A shift of the noise is kept if its error is within this share of the hedge.
_USABLE = 0.02
# Apart from the batches of that shift.
_FIRST = 2**12


class Holdings(Effect):
    """Z, and then the units of each asset. The law of the steps stays as it is."""

    def __init__(self, context: EvaluationContext) -> None:
        self._reach = [SHIFT * spread for spread in context.final_spreads]
        self.scales = torch.ones(2 * len(self._reach))

    def moved_today(self, paths: HedgedPaths) -> Tensor:
        return either_side(paths, self._reach)

    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        start = torch.stack([each.start for each in paths.responses])
        units = (
            grouped(start / (paths.prices[0] - paths.law.floor[0]), group).mean(3).permute(2, 0, 1)
        )
        z = cast(Market, paths.market).exposure_at(units.new_zeros(1), paths.x[0, 0], units)
        return torch.cat([z, units], 2)


def steadier_hedge(estimate: Estimate, estimator: Estimator) -> dict[str, Any]:
    """The fields of z0 and delta by the likelihood ratio, if a payoff that jumps has left the
    shift's noisy and these are less so."""
    context = estimator.for_hedge
    z0, error = (torch.tensor(each).norm() for each in (estimate.z0, estimate.z0_stderr))
    if error <= _USABLE * z0 or obstacle(context.sampler, context.source.like):
        return {}
    run = OnePass(context, {"hedge": Holdings(context)})
    *_, found = run.batches(Purpose.HEDGE, estimator.hedge_paths, _FIRST)
    if not found or found["hedge"].noise.chunk(2, 1)[0].norm() >= error:
        return {}
    own = found["hedge"]
    parts = (*own.moments.mean[: own.values].chunk(2, 1), *own.noise.chunk(2, 1))
    names = ("z0", "delta", "z0_stderr", "delta_stderr")
    return dict(zip(names, map(context.listed, parts), strict=True))


def hedge_warnings(context: EvaluationContext) -> list[str]:
    """Whether the shift behind `z0` and `delta` can reach an edge."""
    problem = context.problem
    rooms = {asset: min(room(problem, asset).values()) for asset in range(problem.process.assets)}
    near = [asset for asset, free in rooms.items() if math.isfinite(free)]
    if not any(rooms[asset] < SHIFT * context.final_spreads[asset] for asset in near):
        return []
    return [
        "the spot is so close to a barrier or another corner of the value that z0 and delta mix "
        "its two sides: take delta from evaluation.greeks"
    ]
