"""Gamma and cross gamma, as differences of the likelihood ratio's deltas."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.likelihood import HedgedPaths
from lightning_fbsde.risk.effects import Effect, Shifted, spot_step
from lightning_fbsde.risk.factors import Factor
from lightning_fbsde.risk.stencils import room
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError


class Curvatures(Effect):
    """The whole matrix, row by row, or its diagonal. One shifted spot gives a whole row."""

    order = 2
    # A step is at most 0.175 of the spread that smooths any edge. A difference then misses a sixth
    # of the square of that, times about two.
    curved = 0.01

    def __init__(self, context: EvaluationContext, whole: bool) -> None:
        spots = [Factor(context, "spot", (i,)) for i in range(context.problem.process.assets)]
        self._steps, self._whole = list(map(spot_step, spots)), whole
        if any(min(room(context.problem, i).values()) <= 2 * h for i, h in enumerate(self._steps)):
            raise SettingError("a spot is beside an edge")
        self._widest = Shifted(context, "spot", [2 * step for step in self._steps])
        self._deltas = [
            [Shifted(context.using(spot.sampler(s * step)), "spot", self._steps) for s in (1, -1)]
            for spot, step in zip(spots, self._steps, strict=True)
        ]
        scales = self._widest.scales
        self.scales = scales.outer(scales).flatten() if whole else scales.square()
        self.passes = 1 + 2 * len(spots)

    def probes(self) -> list[Sampler]:
        return [] if self.direct else self._widest.probes()

    def moved_today(self, paths: HedgedPaths) -> Tensor | None:
        return self._widest.moved_today(paths)

    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        def delta(effect: Shifted) -> Tensor:
            context, effect.direct = effect.context, self.direct
            there = HedgedPaths(context.model, context.sampler, paths.noise, paths.held)
            return effect.samples(there, group)

        pairs = zip(self._deltas, self._steps, strict=True)
        matrix = torch.stack([(delta(up) - delta(down)) / (2 * h) for (up, down), h in pairs], 2)
        return (matrix + matrix.mT).flatten(2) / 2 if self._whole else matrix.diagonal(0, 2, 3)
