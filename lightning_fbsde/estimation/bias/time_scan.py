"""A driver read at thousands of times, on a few paths.

Two grids can agree by chance, or both step over a short pulse. This scan shows the error of each
grid's quadrature in t directly, whatever the driver does between dates.
"""

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.levels import MOST_FINE_STEPS, RATIO
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.model.recursion import so_far
from lightning_fbsde.model.schemes.driver_steps import DriverSteps, per_unit
from lightning_fbsde.model.schemes.linearisation import bounded_exp
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.tensors import alike, full_precision

# Paths times noises, and the fewest and most paths.
_NUMBERS, _PATHS = 2048, (16, 256)
# Apart from the pilots that build the model.
_PILOT = 4


class TimeScan:
    """Attributes:
    errors: (V,) each: that of the trapezoid rule with 1, 4, 16, ... pieces in a step.
    steady: whether the driver's tangent was the same all along each step.
    """

    @torch.no_grad()
    def __init__(self, context: EvaluationContext) -> None:
        model, problem = context.model, context.problem
        size = min(max(_NUMBERS // problem.process.noise_size, _PATHS[0]), _PATHS[1])
        batch = context.source.batch(Purpose.PILOT, _PILOT, size)
        with full_precision(context.source.like.device):
            scheme = model.scheme(inputs := model.inputs(batch.features), batch)
            y, z = scheme.hedged.continuation(), scheme.z
            if (rule := model.rule(inputs, batch.features)) is not None:
                y, z = rule.in_mode(y), rule.in_mode(z)
            self._scan(batch.features, *per_unit(y, z, batch.features.alive, slice(-1)))

    def left(self, depth: int, beyond: float = 0.0) -> Tensor:
        """(V,) the error after so many refinements, and `beyond` times the last change again."""
        last = len(self.errors) - 1
        error, before = (self.errors[min(max(each, 0), last)] for each in (depth, depth - 1))
        # The scan's own error is taken to be less than its last change.
        return (error + beyond * (error - before)).abs() + self.errors[-2].abs() / 2

    def _scan(self, features: PathFeatures, y: Tensor, z: Tensor) -> None:
        driver, grid, depth = DriverSteps(features), features.grid, 1
        while grid.steps * RATIO**depth < MOST_FINE_STEPS:
            depth += 1
        start, end = (driver.planes(y, z, end) for end in (False, True))
        dt = grid.spans(y)[:, None, None]
        # For a system, those slopes are sums over its values, so it takes no credit for a discount.
        growth = start.a.relu() if features.problem.driver_form.coupled else start.a
        weights = bounded_exp(so_far(growth * dt))[:-1] * dt
        weights = weights if features.alive is None else weights * features.alive[:-1]
        count = RATIO**depth
        later = (driver.later(j / count, y, z).nan_to_num(0, 0, 0) for j in range(count + 1))
        first = next(later)
        moves = [((f - first) * weights).double().sum(0).mean(0) for f in later]
        series = torch.stack([0 * moves[0], *moves])
        sums = [
            torch.trapezoid(series[:: count // RATIO**k], dx=RATIO**-k, dim=0)
            for k in range(depth + 1)
        ]
        self.errors = [each - sums[-1] for each in sums]
        still = bool((series.abs() <= 1e-5 * (first * weights).abs().sum(0).mean(0)).all())
        self.steady = (
            still and all(map(alike, start, end)) and not features.problem.driver_form.coupled
        )
