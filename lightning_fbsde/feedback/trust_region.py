"""How far a policy may stray from where it started.

The actor follows the expansion, which is known only near the paths so far. Left free, it can run to
controls under which nothing is learnt. So its radius grows while the hedge stays as good as it has
been, and shrinks when the hedge gets much worse.
"""

import math

import torch
from torch import Tensor, nn

_GROWTH, _SHRINKING = 1.04, 0.75
# A miss this many times the usual one is much worse. The usual one may rise so much an iteration.
_WORSE, _DRIFT = 2.5, 1.02


class TrustRegion(nn.Module):
    """Attributes:
    radius: in units of the control.
    usual: the hedge's miss of late.
    """

    radius: Tensor
    usual: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("radius", torch.ones(()))
        self.register_buffer("usual", torch.zeros(()))

    def forward(self, action: Tensor) -> Tensor:
        return action.clamp(-self.radius, self.radius)

    def update(self, miss: Tensor, furthest: Tensor) -> None:
        """After an iteration. furthest: the largest action that it took."""
        usual = self.usual.where(self.usual > 0, miss)
        worse = ~(miss.nan_to_num(math.inf) <= _WORSE * usual)
        # Room to spare, for paths that are rarer than a batch shows.
        grown = torch.maximum(self.radius, torch.minimum(_GROWTH * self.radius, 4 * furthest))
        shrunk = (_SHRINKING * torch.minimum(self.radius, 2 * furthest)).clamp(min=1)
        self.radius.copy_(shrunk.where(worse, grown))
        self.usual.copy_(torch.minimum(usual.lerp(miss, 0.3), _DRIFT * usual))
