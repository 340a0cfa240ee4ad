"""Sobol points in place of random numbers, along the directions of the noise that matter most."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sobol import Scrambles

# Later coordinates of Sobol's sequence are no better than random numbers, and cost more.
_MOST_DIRECTIONS = 32


@dataclass(frozen=True)
class SobolPoints:
    """A normal vector is independent along orthonormal directions. So its components along some can
    be replaced by other normal numbers, and each path keeps its law.

    Attributes:
        measure: (F * noise, K) gives those components, in standard deviations, from dW.
        move: (K, F * noise) the dW of one standard deviation along each direction.
        stride: the paths of a whole batch.
    """

    scrambles: Scrambles
    measure: Tensor
    move: Tensor
    stride: int

    @classmethod
    def along(
        cls, directions: np.ndarray, grid: TimeGrid, seed: int, stride: int, like: Tensor
    ) -> "SobolPoints":
        """directions: (K, F, noise), orthonormal."""
        root = np.sqrt(np.diff(grid.dates))[:, None]
        measure, move = (
            torch.from_numpy(each).flatten(1).to(like)
            for each in (directions / root, directions * root)
        )
        return cls(Scrambles(len(directions), seed), measure.T, move, stride)

    def placed(self, index: int, noise: Noise, first: int) -> Noise:
        """The noise of a batch's paths from row `first`, moved to their points."""
        dw = noise.dw.flatten(1)
        wanted = self.scrambles.normals(index * self.stride + first, len(dw), dw)
        dw.addmm_(wanted.addmm_(dw, self.measure, alpha=-1), self.move)
        return replace(noise, dw=dw.view_as(noise.dw))


def leading_directions(grid: TimeGrid, exposure: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """(K, F, noise) orthonormal. The first is that of the best linear fit to the value.

    The others are those of a Brownian bridge in time, times the principal components of Z, in the
    order of the variance that they carry.

    Args:
        exposure: (F, noise) the mean of Z, integrated over each fine step.
        squares: (noise, noise) the mean of Z Z^T, summed over time.
    """
    spans = np.diff(grid.dates)
    count = min(_MOST_DIRECTIONS, exposure.size)
    in_time, (sizes, mixes) = _bridge(spans, count), np.linalg.eigh(squares)
    carried = np.outer((in_time * np.sqrt(spans)).cumsum(1) ** 2 @ spans, sizes.clip(0) + 1e-300)
    best = np.unravel_index(np.argsort(-carried, None, "stable")[:count], carried.shape)
    rows = [np.outer(in_time[i], mixes[:, j]) for i, j in zip(*best, strict=True)]
    rows = [exposure / np.sqrt(spans)[:, None]] * bool(exposure.any()) + rows
    # Householder's factor is orthonormal even where the rows are not independent.
    basis = np.linalg.qr(np.reshape(rows[:count], (count, -1)).T)[0]
    return basis.T.reshape(count, *exposure.shape)


def _bridge(spans: np.ndarray, most: int) -> np.ndarray:
    """(up to most, F) unit vectors: for the path's end, and then for the middles of its parts."""
    root = np.sqrt(spans)
    rows, parts = [root], [(0, len(spans))]
    for start, end in parts:
        if end - start > 1 and len(rows) < most:
            row, middle = np.zeros_like(root), (start + end) // 2
            row[start:middle] = root[start:middle] / spans[start:middle].sum()
            row[middle:end] = -root[middle:end] / spans[middle:end].sum()
            rows.append(row)
            parts += [(start, middle), (middle, end)]
    return np.array(rows) / np.linalg.norm(rows, axis=1, keepdims=True)
