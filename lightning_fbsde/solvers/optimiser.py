"""Adam and its schedule."""

from collections.abc import Iterable
from typing import Any, Literal

import torch
from torch import nn

from lightning_fbsde.solvers.pace import Pace

Schedule = Literal["one_cycle", "constant"]
_WARM_UP = 0.1


def adam(
    parameters: Iterable[nn.Parameter],
    rate: float,
    schedule: Schedule,
    steps: int,
    fused: bool,
    pace: Pace,
) -> dict[str, Any]:
    """What `configure_optimizers` returns.

    The schedule is a function of the step alone, so a run can resume with more steps, which
    torch's OneCycleLR does not allow. If `steps` is negative, `pace` sets it.
    """
    # Losses end many orders below one, where the default epsilon would damp the steps.
    optimizer = torch.optim.Adam(parameters, rate, betas=(0.9, 0.99), eps=1e-12, fused=fused)

    def factor(step: int) -> float:
        if schedule == "constant":
            return 1.0
        if steps < 0:
            return pace.rate(step)
        last = max(steps, 1)
        return min((step + 1) / last / _WARM_UP, (1 - step / last) / (1 - _WARM_UP))

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}
