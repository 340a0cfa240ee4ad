"""The dates on which a contract reads its paths. A likelihood ratio holds the prices on those."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.sampling.sampler import Sampler


@dataclass(frozen=True)
class HeldDates:
    """Attributes:
    held: whether each of the F+1 simulated dates is one.
    """

    held: tuple[bool, ...]

    @classmethod
    def guesses(cls, sampler: Sampler) -> list["HeldDates"]:
        """From the fewest to all. Only the last needs no check: see `scrambled`."""
        problem, grid = sampler.problem, sampler.simulated
        drops = grid.positions(problem.process.jump_times)
        exercise = np.array(problem.exercise.steps(grid), int) * grid.substeps
        # A cash dividend is no move of the log price, so its step starts and ends on a held date.
        sure = np.concatenate([[0, grid.fine_steps], drops, drops - 1, exercise]).clip(0)
        own = grid.positions(problem.payoff.value_jump_times()).clip(0)
        dates, strides = np.arange(grid.fine_steps + 1), (grid.substeps, sampler.refinement, 1)
        each = [own, *(np.append(own, dates[::stride]) for stride in strides)]
        masks = (tuple(np.isin(dates, np.append(sure, more)).tolist()) for more in each)
        return list(map(cls, dict.fromkeys(masks)))

    def shares(self, grid: TimeGrid, like: Tensor) -> Tensor:
        """(F, 1, 1) each fine step's length, over the time from its start to the next held date."""
        ends = np.where(self.held, grid.dates, np.inf)[:0:-1]
        left = np.minimum.accumulate(ends)[::-1] - grid.dates[:-1]
        return like.new_tensor(np.diff(grid.dates) / left)[:, None, None]

    def scrambled(self, x: Tensor) -> Tensor:
        """Paths (B, F+1, state) with another's prices on all other dates. If the guess is right,
        they pay the same."""
        return x.where(torch.tensor(self.held, device=x.device)[:, None], x.roll(1, 0))
