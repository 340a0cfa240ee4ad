"""Which directions of the noise matter, as the hedge shows. A poor guess only costs time."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.sampling.points import leading_directions
from lightning_fbsde.sampling.seeds import Purpose

_PATHS = 256


class Guide(NamedTuple):
    """Attributes:
    dates: (N+1,) the step dates.
    gathered: (N+1, noise) the mean of Z, integrated up to each.
    squares: (noise, noise) the mean of Z Z^T, summed over the steps.
    """

    dates: np.ndarray
    gathered: np.ndarray
    squares: np.ndarray

    @classmethod
    @torch.no_grad()
    def of(cls, context: EvaluationContext) -> "Guide":
        model, dates = context.model, context.sampler.grid.step_dates
        features = context.source.batch(Purpose.PILOT, 0, min(_PATHS, context.size)).features
        z = model.z(model.inputs(features), features).double().sum(2).nan_to_num(0, 0, 0)
        z = z if features.alive is None else z * features.alive[:-1]
        mean, rows = z.mean(1).cpu().numpy() * np.diff(dates)[:, None], z.flatten(0, 1)
        gathered = np.vstack([0 * mean[:1], mean.cumsum(0)])
        return cls(dates, gathered, (rows.T @ rows).cpu().numpy())

    def directions(self, grid: TimeGrid) -> np.ndarray:
        """(K, F, noise) on any grid of the same maturity."""
        gathered = np.stack([np.interp(grid.dates, self.dates, z) for z in self.gathered.T], 1)
        return leading_directions(grid, np.diff(gathered, axis=0), self.squares)
