"""Input scaling, fitted once on a pilot batch."""

import torch
from torch import Tensor, nn

from lightning_fbsde.tensors import reciprocal_or_zero

# Far outliers would otherwise make the networks extrapolate wildly.
_LIMIT = 8.0


class StepScaler(nn.Module):
    """Standardises each feature at each step, and clips outliers. Constant features become zero.

    If `stationary`, all steps share one scale, so that an input means the same on each.
    """

    mean: Tensor
    gain: Tensor

    def __init__(self, steps: int, features: int, stationary: bool = False) -> None:
        super().__init__()
        self.stationary = stationary
        self.register_buffer("mean", torch.zeros(steps, 1, features))
        self.register_buffer("gain", torch.ones(steps, 1, features))

    def fit(self, inputs: Tensor) -> None:
        """inputs: (N, B, features)."""
        inputs = inputs.flatten(0, 1)[None] if self.stationary else inputs
        self.mean.copy_(inputs.mean(1, keepdim=True))
        self.gain.copy_(reciprocal_or_zero(spread(inputs, 1)))

    def pool(self, paths: int) -> None:
        """Remove what `fit` on that many paths left of noise, where the features are alike."""
        if (self.gain > 0).any(2).eq((self.gain > 0).all(2)).all():
            variance = reciprocal_or_zero(self.gain).square().mean(2, keepdim=True)
            self.mean.copy_(_shrunk(self.mean, variance / paths))
            log_gain = _shrunk(self.gain.clamp(min=1e-30).log(), 0.5 / paths)
            self.gain.copy_(log_gain.exp() * (self.gain > 0))

    def forward(self, inputs: Tensor, steps: slice = slice(None)) -> Tensor:
        """(N, B, features) -> the same shape, or likewise for some of the steps."""
        return (inputs - self.mean[steps]).mul_(self.gain[steps]).clamp_(-_LIMIT, _LIMIT)


def _shrunk(estimates: Tensor, variance: Tensor | float) -> Tensor:
    """Towards their mean over the last axis, as James and Stein do, given each one's variance."""
    centre = estimates.mean(-1, keepdim=True)
    scatter = (estimates - centre).square().mean(-1, keepdim=True)
    return centre + (estimates - centre) * (1 - 1.5 * variance * reciprocal_or_zero(scatter)).relu()


def spread(x: Tensor, dim: int) -> Tensor:
    """The standard deviation along `dim`, which is kept; zero where it is only rounding noise."""
    deviation = x.std(dim, keepdim=True)
    return torch.where(deviation > 1e-6 * x.mean(dim, keepdim=True).abs(), deviation, 0.0)
