"""Linear steps of Y, and sums over them that need no loop over time."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.tensors import cached


@dataclass(frozen=True)
class Terms:
    """D_n Y_n = D_{n+1} (Y_{n+1} + flows_n) - D_n martingale_n.

    Attributes:
        deflator: (N+1, B or 1, V or 1) D, what money at each step date is worth at the first.
        flows: (N, B, V or 1).
        martingale: (N, B, V) of mean zero given the path before the step.
        stiff_ratio: (N, B, V) `ratio`, if dividing by D could lose all digits.
    """

    deflator: Tensor
    flows: Tensor | None
    martingale: Tensor
    stiff_ratio: Tensor | None = None

    @cached
    def ratio(self) -> Tensor:
        """D_{n+1} / D_n."""
        stiff = self.stiff_ratio
        return self.deflator[1:] / self.deflator[:-1] if stiff is None else stiff

    @cached
    def added(self) -> Tensor:
        """(N, B, V) Y_n less `ratio` times Y_{n+1}."""
        return (0 if self.flows is None else self.ratio * self.flows) - self.martingale

    @cached
    def change(self) -> Tensor:
        """(N, B, V) the martingale less the flows, in money at time 0."""
        change = self.deflator[:-1] * self.martingale
        return change if self.flows is None else change - self.deflator[1:] * self.flows

    @cached
    def hedged(self) -> Tensor:
        """(N+1, B, V) the same so far."""
        return so_far(self.change)

    def hedged_cash(self, paid: Tensor) -> Tensor:
        """(N+1, B, V) the deflated cash from ending on each date for `paid`, less `hedged`."""
        if self._cash.get("of") is not paid:
            self._cash.update(of=paid, value=self.deflator * paid - self.hedged)
        return self._cash["value"]

    @cached
    def _cash(self) -> dict[str, Tensor]:
        """Both bounds read it."""
        return {}


def so_far(steps: Tensor) -> Tensor:
    """(N, B, V) -> (N+1, B, V): running sums that start at zero."""
    return F.pad(steps.cumsum(0), (0, 0, 0, 0, 1, 0))


def summed_back(ratio: Tensor, added: Tensor) -> Tensor:
    """(N, B, V) the x with x_n = added_n + ratio_n x_{n+1}, and x_N = 0.

    It doubles its reach in each round. Dividing by a deflator would lose all digits under a stiff
    rate.
    """
    reach, largest = 1, torch.finfo(ratio.dtype).max ** 0.4
    while reach < len(added):
        later = torch.addcmul(added[:-reach], ratio[:-reach], added[reach:])
        added = torch.cat([later, added[-reach:]])
        ratio = torch.cat([(ratio[:-reach] * ratio[reach:]).clamp(max=largest), ratio[-reach:]])
        reach *= 2
    return added
