"""SOAP, from Vyas et al., "SOAP: Improving and stabilizing Shampoo using Adam"."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

# Short memories: a run has few steps, and its gradients have little noise.
_MOMENTUM, _MEMORY = 0.7, 0.85
# The axes turn quickly at first, so they are found again after this share of the steps so far.
_STALE, _LONGEST_WAIT = 0.1, 10
# A longer side keeps its own axes, since finding others would cost more than a step.
_LONGEST_SIDE = 200
# Against the layer's typical gradient, so that rounding noise never makes a full step.
_DAMPING = 1e-4


class Soap(torch.optim.Optimizer):
    """Adam, along the principal axes of each layer's recent gradients.

    A path's features are close to collinear, which slows Adam itself several times over.

    Args:
        parameters: all that is trained.
        layers: those of them that stack into one matrix, by their last axis. Any other parameter
            is a layer by itself.
        lr: the learning rate.
    """

    def __init__(
        self, parameters: Iterable[nn.Parameter], layers: Iterable[Sequence[Tensor]], lr: float
    ) -> None:
        super().__init__(parameters, {"lr": lr})
        self._layers = {layer[0]: layer for layer in layers}
        stacked = {part for layer in self._layers.values() for part in layer}
        self._layers |= {p: [p] for p in self.param_groups[0]["params"] if p not in stacked}

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for first, layer in self._layers.items():
            if all(part.grad is None or not part.numel() for part in layer):
                continue
            width = first.shape[-1] if first.ndim else 1
            rows = [
                (torch.zeros_like(part) if part.grad is None else part.grad).reshape(-1, width)
                for part in layer
            ]
            moves = _direction(torch.cat(rows), self.state[first]).split([len(r) for r in rows])
            for part, move in zip(layer, moves, strict=True):
                if part.grad is not None:
                    part.sub_(move.view_as(part), alpha=self.param_groups[0]["lr"])
        return loss


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    """(rows, columns) -> the same shape, with entries of order one. It updates `state`."""
    if not state:
        zeros = torch.zeros_like(gradient)
        state.update(step=0, due=1, mean=zeros, square=zeros.clone())
    step = state["step"] = state["step"] + 1
    for side, along in (("rows", gradient), ("columns", gradient.T)):
        if 1 < len(along) <= _LONGEST_SIDE:
            if side not in state:
                state[side] = along.new_zeros(len(along), len(along))
            state[side].addmm_(along, along.T, beta=_MEMORY)
            if step == state["due"]:
                _turn(state, side)
    if step == state["due"]:
        state["due"] += min(1 + (step > 3) + int(_STALE * step), _LONGEST_WAIT)

    rows, columns = state.get("rows_axes"), state.get("columns_axes")
    both = torch.stack([gradient, state["mean"].lerp_(gradient, 1 - _MOMENTUM)])
    both = both if rows is None else rows.T @ both
    turned, mean = both if columns is None else both @ columns
    size = state["square"].lerp_(turned.square(), 1 - _MEMORY).sqrt()
    move = mean / size.add_(size.mean(), alpha=_DAMPING).add_(1e-15)
    move = move if rows is None else rows @ move
    move = move if columns is None else move @ columns.T
    return move.mul_((1 - _MEMORY**step) ** 0.5 / (1 - _MOMENTUM**step))


def _turn(state: dict[str, Any], side: str) -> None:
    """Find one side's axes again, and carry the mean squares over to them."""
    spread = state[side].double()
    axes = torch.linalg.eigh(spread / (spread.trace() + 1e-300)).eigenvectors.to(state[side])
    if (before := state.get(f"{side}_axes")) is not None:
        shares = (axes.T @ before).square()
        square = state["square"]
        state["square"] = shares @ square if side == "rows" else square @ shares.T
    state[f"{side}_axes"] = axes.contiguous()
