"""The slope of what each path pays in each of its controls, by differentiating the path itself.

Where a control moves a state that has no noise, such as a holding, only nudges show the value's
slope, and an incomplete market drowns them. The path's own derivative is far less noisy, but it
misses any jump of what is paid. So it is used only while a trial finds none.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fbsde.feedback.rollout import Rollout
from lightning_fbsde.tensors import slopes

# A nudge (F, B, controls) -> the paths, and what each pays (B,), with gradients.
Traced = Callable[[Tensor], tuple[Rollout, Tensor]]

# The trial's step, as a share of the nudges of training.
_STEP = 0.1
# The share of the change over that step which the derivatives may miss.
_MISSED = 0.05


def differentiated(traced: Traced, nudge: Tensor) -> tuple[Rollout, Tensor, Tensor]:
    """The paths, what they pay, and its slope (F, B, controls), with the policy's later replies."""
    with torch.enable_grad():
        rollout, paid = traced(nudge := nudge.clone().requires_grad_())
        return rollout, paid.detach(), slopes(paid.sum(), nudge)[0]


def steers_without_noise(rollout: Rollout) -> bool:
    """Whether the nudges of these paths moved a coordinate that has no noise."""
    own, meant = rollout.motion, rollout.intended_motion
    return bool(((own.drift != meant.drift).any((0, 1)) & (own.variance == 0).all((0, 1))).any())


def continuous(traced: Traced, nudge: Tensor) -> bool:
    """Whether the slopes at both ends of a short step account for the change along it."""
    try:
        _, before, first = differentiated(traced, nudge)
        _, after, last = differentiated(traced, nudge * (1 + _STEP))
    except Exception:  # A user's class need not be differentiable.
        return False
    missed = after - before - ((first + last) * nudge).sum((0, 2)) * (_STEP / 2)
    return bool(missed.abs().mean() <= _MISSED * (after - before).abs().mean())
