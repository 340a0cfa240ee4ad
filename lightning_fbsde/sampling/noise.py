"""The random numbers behind a batch."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid


@dataclass(frozen=True)
class Noise:
    """Attributes:
    dw: (B, F, noise) Brownian increments.
    uniform: (B, F) draws that fix extremes between dates, if the payoff reads them.
    generator: where more can be drawn.
    """

    dw: Tensor
    uniform: Tensor | None
    generator: torch.Generator | None = None

    @classmethod
    def draw(
        cls, grid: TimeGrid, dw: Tensor, continuous: bool, generator: torch.Generator | None
    ) -> "Noise":
        """Fill the empty `dw`."""
        if grid.uneven is None:
            dw.normal_(0, math.sqrt(grid.fine_dt), generator=generator)
        else:
            dw.normal_(generator=generator).mul_(grid.fine_spans(dw).sqrt()[:, None])
        uniform = dw.new_empty(dw.shape[:2]).uniform_(generator=generator) if continuous else None
        return cls(dw, uniform, generator)

    def summed(self, factor: int) -> Tensor:
        """(B, F / factor, noise) the increments over `factor` steps at a time."""
        return self.dw if factor == 1 else self.dw.unflatten(1, (-1, factor)).sum(2)
