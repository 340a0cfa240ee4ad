"""The correlation of several assets' Brownian motions."""

from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.settings import SettingError, as_list, number
from lightning_fbsde.tensors import Constant

_ROUNDING = 1e-8


class Correlation:
    """The assets' motions are B = W R, where R is the symmetric square root of the matrix.

    Attributes:
        root: R, or None for independent assets.
        least: the matrix's smallest eigenvalue. An entry can move by that much.
    """

    def __init__(self, correlation: Any, assets: int) -> None:
        root = _root(correlation, assets)
        self.root = None if root is None else Constant(root)
        self._inverse = None if root is None else Constant(torch.linalg.pinv(root, atol=1e-6))
        self.least = 1.0 if root is None else float(torch.linalg.eigvalsh(root)[0]) ** 2

    def mixed(self, w: Tensor) -> Tensor:
        """(..., assets) times R."""
        if self.root is not None and w.ndim > 2 and w.stride(1) == 1 != w.stride(-1):
            return self.by_asset(w.movedim(1, -1)).movedim(-1, 1)  # Paths stay innermost.
        return w if self.root is None else w @ self.root.like(w)

    def unmixed(self, z: Tensor) -> Tensor:
        """(..., assets) times the pseudo-inverse of R."""
        return z if self._inverse is None else z @ self._inverse.like(z)

    def by_asset(self, series: Tensor, power: int = 1) -> Tensor:
        """R, or its pseudo-inverse if the power is -1, times (..., assets, B)."""
        matrix = self.root if power > 0 else self._inverse
        return series if matrix is None else matrix.like(series) @ series


def _root(correlation: Any, assets: int) -> Tensor | None:
    """(assets, assets), or None for independent assets. Unlike Cholesky, it allows rank loss."""
    name = "problem.process.correlation"
    rows = as_list(correlation)
    if rows is None:
        if number(name, correlation, -1, 1) == 0 or assets == 1:
            return None
        matrix = torch.full((assets, assets), correlation, dtype=torch.float64).fill_diagonal_(1)
    else:
        if len(rows) != assets or any(len(as_list(row) or ()) != assets for row in rows):
            raise SettingError(f"{name} must be one number or a {assets} x {assets} matrix")
        entries = [
            [number(name, value, -1 - _ROUNDING, 1 + _ROUNDING) for value in r] for r in rows
        ]
        matrix = torch.tensor(entries, dtype=torch.float64)
        if max((matrix - matrix.T).abs().max(), (matrix.diagonal() - 1).abs().max()) > _ROUNDING:
            raise SettingError(f"{name} must be symmetric, with ones on the diagonal")
    values, vectors = torch.linalg.eigh(matrix)
    if values[0] < -_ROUNDING:
        raise SettingError(
            f"{name} is not positive semi-definite: its smallest eigenvalue is {values[0]:.3g}"
        )
    return vectors * torch.where(values > _ROUNDING, values, 0.0).sqrt() @ vectors.T
