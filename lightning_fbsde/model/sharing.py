"""How many modes share a few outputs of the networks."""

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fbsde.contracts.menus import Modes

# With more modes than this, the networks give this many, and the others lie between them.
MOST_HEADS = 12


class Sharing(nn.Module):
    """Interpolates from H heads to V values, by a cubic spline in the modes' variables.

    A sum of martingales is one too, so this can widen the bounds, but never voids them.
    """

    weights: Tensor | None

    def __init__(self, values: int, modes: Modes | None) -> None:
        super().__init__()
        self.modes = modes is not None
        self.values = values if modes is None else len(modes)
        self.heads = self.values if modes is None else min(self.values, MOST_HEADS)
        weights = None
        if modes is not None and self.heads < self.values:
            weights = torch.tensor(_spline(modes.values, self.heads), dtype=torch.float32)
        self.register_buffer("weights", weights)

    def forward(self, series: Tensor) -> Tensor:
        """(N, B, H, ...) -> (N, B, V, ...), with the paths next to each other in memory."""
        if self.weights is None:
            return series
        return (self.weights @ series.movedim((2, 1), (-2, -1))).movedim((-2, -1), (2, 1))


def _spline(values: np.ndarray, heads: int) -> np.ndarray:
    """(M, H) from that many modes, each as far from the others as can be."""
    ranks = np.stack([np.unique(x, return_inverse=True)[1] for x in values.T], 1)
    points = ranks / ranks.max(0).clip(1)
    chosen, apart = [0], np.linalg.norm(points - points[0], axis=1)
    while len(chosen) < heads:
        chosen.append(int(apart.argmax()))
        apart = np.minimum(apart, np.linalg.norm(points - points[chosen[-1]], axis=1))
    linear = np.column_stack([np.ones(len(points)), points])
    basis = np.hstack([np.linalg.norm(points[:, None] - points[chosen], axis=2) ** 3, linear])
    system = np.vstack([basis[chosen], np.pad(linear[chosen].T, ((0, 0), (0, linear.shape[1])))])
    return basis @ np.linalg.pinv(system)[:, :heads]
