"""What the solvers receive. Time is the first axis, so that each step's inputs are contiguous."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import side_by_side
from lightning_fbsde.contracts.paths import Key
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.intrinsic import Intrinsic, intrinsic
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.no_touch import NoTouch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.readings import Readings
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.tensors import cached, joined


@dataclass
class PathFeatures(Readings):
    """All that is known of B paths. Entry n of each series depends on the path up to t_n alone.

    Attributes:
        problem: what the paths are of.
        grid: the dates that they are on.
        transform: how they are signed.
        signature: (N, B, size) of the path so far, unless the solver signs it.
        path: pieces (b, points, state) of the paths, if the solver signs them.
        sampling_drift: (N, B, noise) the drift that W was given over each step, if any.
        origin: (state,) `Sampler.signed_origin`, if the solver signs the paths.
        faded_noise: (N, B, K * noise) the faded sums of dW, if the sampler has a `noise_memory`
            and the paths came with their noise.
        no_touch: the options on the payoff's barriers, if the model hedges with them.
        driver_path, driver_noise: (N r + 1, B, k) and (N r, B, noise): the driver's state and dW
            on r pieces of each step, if the paths are refined r times.
    """

    problem: Problem
    grid: TimeGrid
    transform: ExpandingSignature
    signature: Tensor | None
    path: list[Tensor]
    sampling_drift: Tensor | None = None
    origin: Tensor | None = None
    faded_noise: Tensor | None = None
    no_touch: NoTouch | None = None
    driver_path: Tensor | None = None
    driver_noise: Tensor | None = None

    @cached
    def intrinsic(self) -> Intrinsic:
        return intrinsic(self.problem, self.x[:-1])


@dataclass
class Increments:
    """What happens over each step. Each has mean zero given the path before the step, but for
    the number of jumps.

    Attributes:
        dw: (N, B, noise) the Brownian increment, less any sampling drift.
        area: (N, B, noise) how early in the step it came: independent of dw and of the same
            law, or zero if there is one substep.
        gains: (N, B, assets) the discounted gain per unit of each asset, for a `Market`.
        shocks: (N, B, noise) see `Process.with_shocks`.
        no_touch: (N, B, L) the gain per unit of each option of `PathFeatures.no_touch`.
        jump_counts, jump_marks: (N, B, sources) the number of jumps, and the sum of their marks.
    """

    dw: Tensor
    area: Tensor
    gains: Tensor | None
    shocks: Tensor | None = None
    no_touch: Tensor | None = None
    jump_counts: Tensor | None = None
    jump_marks: Tensor | None = None


class Origin(NamedTuple):
    """What is needed to continue b paths from any step date.

    Attributes:
        noise: that of W, with any sampling drift (N, b, noise) in it.
        x: (b, F+1, state).
        running: the values of each running statistic; None if they do not tell the whole past.
        jumps: (b, F, sources) the sizes of any.
    """

    noise: Noise
    x: Tensor
    running: dict[Key, Tensor] | None
    sampling_drift: Tensor | None = None
    jumps: Tensor | None = None


class Batch:
    """B simulated paths. A callback's hooks get one for each step.

    Attributes:
        features: what is known at each step date, with time first: the state `x` (N+1, B, state),
            the `signature` (N, B, terms), and the payoff at maturity, `terminal` (B, V).
        increments: what happens over each step, such as `dw` (N, B, noise).
        origins: where inner paths start, if they are to be drawn.
    """

    # It is no dataclass, which Lightning would take apart to convert.

    def __init__(
        self,
        history: PathFeatures,
        increments: Increments,
        origins: Sequence[Origin] = (),
    ) -> None:
        self.features, self.increments, self.origins = history, increments, origins

    @property
    def history(self) -> PathFeatures:
        """`features`, by the name that users' callbacks know."""
        return self.features

    @property
    def pieces(self) -> Sequence["Batch"]:
        return [self]

    @property
    def size(self) -> int:
        return sum(len(piece.features.terminal) for piece in self.pieces)


class JoinedBatch(Batch):
    """Pieces that are copied together only if asked: evaluation is faster on each by itself."""

    def __init__(self, pieces: Sequence[Batch]) -> None:
        self._pieces = [part for piece in pieces for part in piece.pieces]
        self.origins = [origin for piece in pieces for origin in piece.origins]

    @property
    def pieces(self) -> Sequence[Batch]:
        return self._pieces

    @cached_property
    def features(self) -> PathFeatures:  # type: ignore[override]
        return concatenate([piece.features for piece in self._pieces])

    @cached_property
    def increments(self) -> Increments:  # type: ignore[override]
        return concatenate([piece.increments for piece in self._pieces])


Record = TypeVar("Record", PathFeatures, Increments)


def concatenate(records: list[Record]) -> Record:
    """Join records along the path axis. Fine paths stay in pieces: they are too large to copy."""
    whole: dict[str, Any] = {}
    for field in fields(records[0]):
        parts = [getattr(record, field.name) for record in records]
        if field.name == "path":
            whole[field.name] = [piece for part in parts for piece in part]
        elif field.name == "menus" and parts[1:]:
            sizes = [len(vars(record)["terminal"]) for record in records]
            whole[field.name] = [side_by_side(same, sizes) for same in zip(*parts, strict=True)]
        elif not isinstance(parts[0], Tensor) or len(parts) == 1 or parts[0].ndim == 1:
            whole[field.name] = parts[0]
        else:
            whole[field.name] = torch.cat(parts) if parts[0].ndim == 2 else joined(parts, 1)
    return type(records[0])(**whole)
