"""What the solvers receive. Time is the first axis, so that each step's inputs are contiguous."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.tensors import joined


@dataclass
class History:
    """What is known of B paths. Entry n of each series depends on the path up to t_n alone.

    Attributes:
        problem: what the paths are of.
        grid: the dates that they are on.
        signer: how they are signed.
        x: (N+1, B, state) the process at the step dates.
        terminal: (B, V) the payoff at maturity.
        exercise: (N+1, B, V) what exercise pays, if the payoff says.
        flows: (N, B, V) what is paid within each step, with interest to its end.
        alive: (N+1, B, 1) the chance that the contract goes on, if it can end.
        payoff_state: (N+1, B, k) the payoff's running state, if it has one.
        driver_state: (N+1, B, k) the driver's, unless it only discounts or reads X.
        order: (N+1, B, ranks) the leading assets, if the model takes them by rank.
        signature: (N, B, size) of the path so far, unless the solver signs it.
        path: pieces (b, points, state) of the paths, if the solver signs them.
    """

    problem: Problem
    grid: TimeGrid
    signer: ExpandingSignature
    x: Tensor
    terminal: Tensor
    exercise: Tensor | None
    flows: Tensor | None
    alive: Tensor | None
    payoff_state: Tensor | None
    driver_state: Tensor | None
    order: Tensor | None
    signature: Tensor | None
    path: list[Tensor]


@dataclass
class Increments:
    """What happens over each step. Each has mean zero given the path before the step.

    Attributes:
        dw: (N, B, noise) the Brownian increment.
        area: (N, B, noise) how early in the step it came: independent of dw and of the same
            law, or zero if there is one substep.
        gains: (N, B, assets) the discounted gain per unit of each asset, for a `Market`.
    """

    dw: Tensor
    area: Tensor
    gains: Tensor | None


class Batch:
    """B simulated paths. It is no dataclass, which Lightning would take apart to convert.

    Attributes:
        origins: for each piece, its noise and fine paths, if continuations are to be drawn.
    """

    def __init__(
        self, history: History, increments: Increments, origins: Sequence[tuple[Noise, Tensor]] = ()
    ) -> None:
        self.history, self.increments, self.origins = history, increments, origins

    @property
    def pieces(self) -> Sequence["Batch"]:
        return [self]

    @property
    def size(self) -> int:
        return sum(len(piece.history.terminal) for piece in self.pieces)


class JoinedBatch(Batch):
    """Pieces that are copied together only if asked: evaluation is faster on each by itself."""

    def __init__(self, pieces: Sequence[Batch]) -> None:
        self._pieces = pieces
        self.origins = [origin for piece in pieces for origin in piece.origins]

    @property
    def pieces(self) -> Sequence[Batch]:
        return self._pieces

    @cached_property
    def history(self) -> History:  # type: ignore[override]
        return concatenate([piece.history for piece in self._pieces])

    @cached_property
    def increments(self) -> Increments:  # type: ignore[override]
        return concatenate([piece.increments for piece in self._pieces])


Record = TypeVar("Record", History, Increments)


def concatenate(records: list[Record]) -> Record:
    """Join records along the path axis. Fine paths stay in pieces: they are too large to copy."""
    whole: dict[str, Any] = {}
    for field in fields(records[0]):
        parts = [getattr(record, field.name) for record in records]
        if field.name == "path":
            whole[field.name] = [piece for part in parts for piece in part]
        elif not isinstance(parts[0], Tensor) or len(parts) == 1:
            whole[field.name] = parts[0]
        else:
            whole[field.name] = torch.cat(parts) if field.name == "terminal" else joined(parts, 1)
    return type(records[0])(**whole)
