"""Small helpers for devices and precision."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor


class Constant:
    """Numbers that are copied to each device and dtype once, not on every step."""

    def __init__(self, values: Any) -> None:
        self.values = torch.as_tensor(values, dtype=torch.float64)
        self._copies: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def like(self, other: Tensor) -> Tensor:
        """The numbers, with the device and dtype of `other`."""
        key = (other.device, other.dtype)
        if key not in self._copies:
            # A copy first made while evaluating must still serve autograd later.
            with torch.inference_mode(False):
                self._copies[key] = self.values.to(*key)
        return self._copies[key]


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend mixed precision."""
    if not torch.amp.is_autocast_available(device.type):
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def reciprocal_or_zero(x: Tensor) -> Tensor:
    """1/x where x is positive, else 0: a quantity with no spread carries no information."""
    return torch.where(x > 0, 1 / x, 0.0)
