"""Choosing a design on pilot paths, which are not reported."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.designs.base import Design
from lightning_fbsde.estimation.designs.guide import Guide
from lightning_fbsde.estimation.designs.unhedged import Unhedged
from lightning_fbsde.estimation.diagnostics import sample_diagnostics
from lightning_fbsde.estimation.pathwise import Measured
from lightning_fbsde.sampling.seeds import Purpose

# The paths of a design's pilot on each rank. It is tried if the estimate needs this many pilots.
_PILOT, _WORTH_A_PILOT = 4096, 6
# The spread of 32 scrambles gives their variance to about a quarter.
_LUCK = 1.25
# Training may have stopped for an unhedged design, so that must be this far within its most paths.
_SAFETY = 2


class Prospect(NamedTuple):
    """What a design would take. The least is the best.

    Attributes:
        shortfall: the paths that the tolerance needs, over those allowed; at least 1.
        work: in numbers simulated.
    """

    shortfall: float
    work: float


class Designs:
    """Those that suit a context. pilot: gives a first look at hedged paths on random numbers."""

    def __init__(self, context: EvaluationContext, pilot: Callable[[], Measured]) -> None:
        self._context, self._pilot = context, pilot
        self._paths = min(_PILOT * context.source.world_size, context.evaluation.max_paths)

    def best(self) -> Design:
        evaluation, best = self._context.evaluation, Design(self._context)
        enough = _WORTH_A_PILOT * self._paths
        forced = evaluation.points == "sobol"
        if evaluation.points == "random" or (not forced and evaluation.max_paths < enough):
            return best
        least = Prospect(math.inf, math.inf) if forced else self._prospect(best, self._pilot())
        for tried in (self.unhedged, self._hedged):
            if least < (1, enough * self._context.sampler.cost):
                break
            if (found := tried()) and found[1] < least:
                best, least = found
        return best.on_sobol_points(self._guide, Purpose.EVALUATE) if best.dimension else best

    def unhedged(self) -> tuple[Design, Prospect] | None:
        """None if that does not suit, or if its pilot is in doubt or misses the hedged one."""
        if (plain := Unhedged.of(self._context)) is None:
            return None
        design = plain.on_sobol_points(self._guide, Purpose.PILOT_ESTIMATE)
        paths = self._paths * plain.context.size // self._context.size  # For the same work.
        own, hedged = design.measured(paths), self._pilot().y0
        apart = own.y0.plus(hedged, -1)
        slack = self._context.evaluation.largest_error(hedged.mean) + 1e-5 * hedged.mean.abs()
        if sample_diagnostics(own) or (apart.mean.abs() > 5 * apart.stderr + slack).any():
            return None
        return design, self._prospect(design, own)

    def _hedged(self) -> tuple[Design, Prospect]:
        design = Design(self._context).on_sobol_points(self._guide, Purpose.PILOT_ESTIMATE)
        return design, self._prospect(design, design.measured(self._paths))

    @cached_property
    def _guide(self) -> Guide:
        return Guide.of(self._context)

    def _prospect(self, design: Design, pilot: Measured) -> Prospect:
        evaluation, y0 = design.context.evaluation, self._pilot().y0.mean
        aim = evaluation.largest_error(y0).clamp(min=1e-12 * y0.abs() + 1e-100)
        times = max(float((each.stderr / aim).max()) for each in (pilot.y0, *(pilot.bounds or ())))
        # On a payoff that jumps, the variance of n points in d dimensions falls like n^(-1 - 1/d).
        rate = 1 + 1 / design.context.sampler.numbers if design.dimension else 1
        needed = pilot.y0.paths * (times**2 * (_LUCK if design.dimension else 1)) ** (1 / rate)
        shortfall = max(needed * (1 if design.hedged else _SAFETY) / evaluation.max_paths, 1)
        paths = min(max(needed, evaluation.least_paths), evaluation.max_paths)
        return Prospect(shortfall, paths * design.cost)
