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
        excess = realised if pilot.exercise is None else realised - pilot.exercise[:-1]
        mean = excess.mean(1, keepdim=True)
        if pilot.alive is not None:
            mean = mean * reciprocal_or_zero(pilot.alive[:-1].mean(1, keepdim=True))
        self.mean.copy_(mean)
        self.scale.copy_(spread)

    def forward(self, inputs: Tensor, history: History, steps: Steps = slice(None)) -> Tensor:
        """inputs (N, B, features) -> (N, B, V), or the same for some of the steps."""
        alive, exercise = (
            None if s is None else s[:-1][steps] for s in (history.alive, history.exercise)
        )
        return self.at(inputs[steps], steps, alive, exercise)

    def at(
        self, inputs: Tensor, steps: Steps, alive: Tensor | None, exercise: Tensor | None
    ) -> Tensor:
        """The same, from series that hold those steps alone."""
        excess = self.mean[steps] + self.scale * self.networks(inputs.detach(), steps)
        excess = excess if alive is None else excess * alive
        return excess if exercise is None else excess + exercise

    def loss(self, predicted: Tensor, realised: Tensor) -> Tensor:
        return ((predicted - realised.detach()) * reciprocal_or_zero(self.scale)).square().mean()
