"""The continuation value: what holding on is worth, given the path so far."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.networks import StepNetworks, Steps
from lightning_fbsde.sampling.batch import History
from lightning_fbsde.tensors import reciprocal_or_zero


class ContinuationValue(nn.Module):
    """Regresses realised cash flows, less the martingale, on the inputs.

    It gives the exercise rule and an adapted Y. The network learns the excess over the exercise
    value, which is small and flat where the decision is close. It is no part of the paper's
    method, so the options that restore that method leave it alone.
    """

    mean: Tensor
    scale: Tensor

    def __init__(self, elapsed: Tensor, inputs: int, hidden: list[int], values: int) -> None:
        super().__init__()
        self.networks = StepNetworks(elapsed, inputs, hidden, values, "silu", shared=True)
        self.register_buffer("mean", torch.zeros(len(elapsed), 1, values))
        self.register_buffer("scale", torch.ones(values))

    def fit(self, realised: Tensor, pilot: History, spread: Tensor) -> None:
        """Start from the mean of `realised` (N, B, V), with outputs scaled by spread (V,)."""
        mean = (realised - self._base(pilot, slice(None))).mean(1, keepdim=True)
        if pilot.alive is not None:
            mean = mean * reciprocal_or_zero(pilot.alive[:-1].mean(1, keepdim=True))
        self.mean.copy_(mean)
        self.scale.copy_(spread)

    def forward(self, inputs: Tensor, history: History, steps: Steps = slice(None)) -> Tensor:
        """inputs (N, B, features) -> (N, B, V), or the same for some of the steps."""
        excess = self.mean[steps] + self.scale * self.networks(inputs.detach(), steps)
        if history.alive is not None:
            excess = excess * history.alive[:-1][steps]
        return excess + self._base(history, steps)

    def loss(self, predicted: Tensor, realised: Tensor) -> Tensor:
        return ((predicted - realised.detach()) * reciprocal_or_zero(self.scale)).square().mean()

    def _base(self, history: History, steps: Steps) -> Tensor | float:
        return 0.0 if history.exercise is None else history.exercise[:-1][steps]
