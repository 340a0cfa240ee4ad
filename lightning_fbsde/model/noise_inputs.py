"""Faded sums of dW as inputs, for a process whose path hides some of its noise."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.scaling import StepScaler
from lightning_fbsde.sampling.batch import PathFeatures

# Against standardised inputs, which are close to collinear and, early on, exactly so.
_RIDGE = 1e-3


class NoiseInputs(nn.Module):
    """A user's history comes with no noise, so its sums are estimated from the other inputs, by
    least squares on pilot paths.

    Attributes:
        slopes: (N, shown, size) of that regression, at each step.
    """

    slopes: Tensor

    def __init__(self, steps: int, shown: int, size: int) -> None:
        super().__init__()
        self.scaler = StepScaler(steps, size)
        self.register_buffer("slopes", torch.zeros(steps, shown, size))

    def fit(self, shown: Tensor, pilot: PathFeatures) -> None:
        """shown: (N, B, shown) the pilot's other inputs, standardised."""
        assert pilot.faded_noise is not None
        self.scaler.fit(pilot.faded_noise)
        x, y = shown.double(), self.scaler(pilot.faded_noise).double()
        ridge = _RIDGE * x.shape[1] * torch.eye(x.shape[2]).to(x)
        self.slopes.copy_(torch.linalg.solve(x.mT @ x + ridge, x.mT @ y))

    def forward(self, shown: Tensor, features: PathFeatures, steps: slice) -> Tensor:
        """(n, B, size) standardised, given the other inputs (n, B, shown) at those steps."""
        if features.faded_noise is None:
            return shown @ self.slopes[steps]
        return self.scaler(features.faded_noise, steps)
