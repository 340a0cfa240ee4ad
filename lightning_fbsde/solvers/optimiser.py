"""The optimiser and its schedule."""

from collections.abc import Callable
from typing import Any, Protocol

import torch
from torch import nn

from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.settings import Optimiser, Schedule
from lightning_fbsde.solvers.soap import Soap

_WARM_UP = 0.1


class Budget(Protocol):
    """How long to train, when the user does not say. `end` is the last iteration, once known."""

    def over(self, iteration: int) -> bool: ...

    def rate(self, iteration: int) -> float:
        """The learning rate, as a share of its peak."""


def optimiser(
    name: Optimiser, module: nn.Module, rate: float, fused: bool
) -> torch.optim.Optimizer:
    if name == "soap":
        networks = (each for each in module.modules() if isinstance(each, StepNetworks))
        return Soap(module.parameters(), (layer for n in networks for layer in n.layers()), rate)
    # Losses end many orders below one, where the default epsilon would damp the steps.
    return torch.optim.Adam(module.parameters(), rate, betas=(0.9, 0.99), eps=1e-12, fused=fused)


def scheduled(
    optimizer: torch.optim.Optimizer,
    schedule: Schedule,
    steps: int,
    budget: Budget,
    share: Callable[[], float] = lambda: 1.0,
) -> dict[str, Any]:
    """What `configure_optimizers` returns.

    The schedule is a function of the step alone, so a run can resume with more steps, which
    torch's OneCycleLR does not allow. If `steps` is negative, `budget` sets it.
    share: gives what is left of the rate after any backtracking.
    """

    def factor(step: int) -> float:
        if schedule == "constant":
            return 1.0
        if steps < 0:
            return budget.rate(step)
        last = max(steps, 1)
        return min((step + 1) / last / _WARM_UP, (1 - step / last) / (1 - _WARM_UP))

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: share() * factor(step))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
