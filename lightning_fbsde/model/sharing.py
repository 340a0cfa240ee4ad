"""How the modes of a contract share a few outputs of the networks, called heads."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.networks import Steps

MOST_HEADS = 12
# The least size of a head, as a share of its date's largest; and of that, as a share of any date's.
_LEAST_HEAD, _LEAST_DATE = 0.001, 0.02
# Rounds of subspace iteration. The sizes fall so quickly that few are needed.
_ROUNDS = 3


class Sharing(nn.Module):
    """Each of the H heads is a principal component of the M modes' values, on its own date.

    Decisions turn on the differences between modes, which are far smaller than their values. So
    the first head moves them all together, and each later one a finer difference, at its own size.
    A sum of martingales is one too, so a poor basis can widen the bounds, but never voids them.

    Attributes:
        basis: (N, M, H).
    """

    basis: Tensor

    def __init__(self, steps: int, modes: int) -> None:
        super().__init__()
        self.heads = min(modes, MOST_HEADS)
        self.register_buffer("basis", torch.eye(modes, self.heads).repeat(steps, 1, 1))

    def fit(self, realised: Tensor, possible: Tensor) -> None:
        """realised: (N, B, M) what pilot paths went on to be worth in each mode.
        possible: (N, M) one for the modes that count.
        """
        found = [self._components(*each) for each in zip(realised, possible, strict=True)]
        axes, sizes = map(torch.stack, zip(*found, strict=True))
        largest = sizes[:, :1].clamp(min=_LEAST_DATE * sizes.max())
        basis = axes * torch.cat([largest, sizes[:, 1:].maximum(_LEAST_HEAD * largest)], 1)[:, None]
        # The dates share their weights, so each basis is turned to face its neighbour's.
        middle = len(basis) // 2
        for step in (*range(middle + 1, len(basis)), *reversed(range(middle))):
            neighbour = basis[step - 1 if step > middle else step + 1]
            left, _, right = torch.linalg.svd(basis[step].T @ neighbour)
            basis[step] = basis[step] @ left @ right
        self.basis.copy_(basis)

    def forward(self, series: Tensor, steps: Steps = slice(None)) -> Tensor:
        """(n, B, H, ...) -> (n, B, M, ...), with the paths next to each other in memory."""
        basis = self.basis[steps]
        basis = basis.view(len(basis), *[1] * (series.ndim - 3), *basis.shape[1:])
        heads = series.to(basis.dtype).movedim((2, 1), (-2, -1))
        return (basis @ heads).movedim((-2, -1), (2, 1))

    def _components(self, values: Tensor, possible: Tensor) -> tuple[Tensor, Tensor]:
        """(B, M) -> unit vectors (M, H), and the spread along each, (H,)."""
        x = (values - values.mean(0)).where(possible > 0, 0).cpu().double()
        start = torch.Generator().manual_seed(0)
        shape = (x.shape[1], min(x.shape[1], 2 * self.heads))
        axes = torch.randn(shape, generator=start, dtype=x.dtype, device=x.device)
        for _ in range(_ROUNDS):
            axes = torch.linalg.qr(x.T @ (x @ axes)).Q
        squares, turn = torch.linalg.eigh((x @ axes).T @ (x @ axes) / len(x))
        return (axes @ turn).flip(1)[:, : self.heads], squares.flip(0)[: self.heads].relu().sqrt()
