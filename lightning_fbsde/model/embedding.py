"""A trainable map to fewer dimensions, applied to each point ahead of the signature."""

from typing import Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from lightning_fbsde.model.scaling import spread
from lightning_fbsde.tensors import reciprocal_or_zero

EmbeddingKind = Literal["linear", "mlp"]
_HIDDEN = 32


class Embedding(nn.Module):
    """A linear map of the standardised path; `mlp` adds a one-layer perceptron to it.

    Its columns keep unit length, so that signatures keep the scale they had on the pilot batch.
    """

    start: Tensor
    gain: Tensor

    def __init__(self, kind: EmbeddingKind, dimension: int, size: int) -> None:
        super().__init__()
        self.register_buffer("start", torch.zeros(dimension))
        self.register_buffer("gain", torch.ones(dimension))
        weight = torch.randn(dimension, size)
        weight[:, 0] = 1  # Random columns would all but miss the common move of many assets.
        self.weight = nn.Parameter(F.normalize(weight, dim=0))
        self.mlp = None
        if kind == "mlp":
            last = nn.Linear(_HIDDEN, size, bias=False)
            self.mlp = nn.Sequential(nn.Linear(dimension, _HIDDEN), nn.Tanh(), last)

    def fit(self, first: Tensor, last: Tensor) -> None:
        """The pilot paths' first and last points, each (B, dimension)."""
        self.start.copy_(first[0])
        self.gain.copy_(reciprocal_or_zero(spread(last, 0))[0])

    def forward(self, path: Tensor) -> Tensor:
        """(B, F+1, dimension) -> (B, F+1, size)."""
        # Scaling the weights spares a pass over the path; signatures ignore the missing shift.
        weight = self.gain[:, None] * F.normalize(self.weight, dim=0)
        # BLAS is several times faster when the narrow axis comes first.
        weight = weight.T.contiguous()
        if path.stride(0) < path.stride(1):
            embedded = (weight.expand(path.shape[1], -1, -1) @ path.permute(1, 2, 0)).permute(
                2, 0, 1
            )
        else:
            embedded = (weight @ path.flatten(0, 1).T).T.unflatten(0, path.shape[:2])
        if self.mlp is None:
            return embedded
        return embedded + self.mlp((path - self.start) * self.gain)
