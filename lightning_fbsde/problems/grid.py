"""The two time grids."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_fbsde.settings import count


@dataclass(frozen=True)
class TimeGrid:
    """N equal steps, where the networks act, each cut into M substeps, where paths are simulated.

    Shapes throughout the package use N for `steps` and F = N * M for `fine_steps`.
    """

    maturity: float
    steps: int
    substeps: int

    def __post_init__(self) -> None:
        count("data.steps", self.steps)
        count("data.substeps", self.substeps)

    @property
    def fine_steps(self) -> int:
        return self.steps * self.substeps

    @property
    def dt(self) -> float:
        return self.maturity / self.steps

    @property
    def fine_dt(self) -> float:
        return self.maturity / self.fine_steps

    def times(self, like: Tensor) -> Tensor:
        """(N+1,) the step dates, with the device and dtype of `like`."""
        return self.fine_times(like)[:: self.substeps]

    def fine_times(self, like: Tensor) -> Tensor:
        """(F+1,) every simulated date, with the device and dtype of `like`."""
        return torch.linspace(
            0, self.maturity, self.fine_steps + 1, device=like.device, dtype=like.dtype
        )
