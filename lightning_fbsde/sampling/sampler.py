"""From a seed to a batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.problems.component import vouches
from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.freezing import frozen
from lightning_fbsde.problems.grid import TimeGrid
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.processes.base import Market
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.sampling.batch import Batch, History, Increments, concatenate
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.signatures.algebra import signature_size
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.tensors import full_precision

# Numbers simulated at a time on a CPU, so that they stay in cache.
CHUNK = 2**20


@dataclass(frozen=True)
class Sampler:
    """Simulates paths and keeps only what a training step needs of them.

    Attributes:
        raw_path: sign X itself, not the process's coordinates (such as log prices).
        signed: compute signatures here. If not, batches carry the fine paths instead.
    """

    problem: Problem
    grid: TimeGrid
    signature: ExpandingSignature
    raw_path: bool = False
    signed: bool = True

    def on(self, like: Tensor) -> "Sampler":
        """The same, with the problem's own tensors frozen and moved to suit `like`."""
        return replace(self, problem=frozen(self.problem, like))

    def sample(self, size: int, seeds: list[int], like: Tensor) -> Batch:
        """`size` paths with the device and dtype of `like`, from `batch_seeds`."""
        sizes, own = self._piece_sizes(size, len(seeds), like), self.on(like)

        @torch.no_grad()
        def piece(i: int) -> Batch:
            dw, uniform = self._noise(sizes[i], seeds[i], like)
            return own._assemble(own.problem.process.simulate(self.grid, dw), dw, uniform)

        with full_precision(like.device):
            return _join(in_parallel(piece, len(sizes)))

    def sample_shifted(self, shift: Tensor, seeds: list[int]) -> tuple[Batch, Batch]:
        """The same paths twice, with W moved by +shift and -shift (B, noise) just after time 0.

        Both keep the first step's increments without the shift, which is thus left unhedged.
        """
        own = self.on(shift)
        process = own.problem.process
        shifts = shift.split(self._piece_sizes(len(shift), len(seeds), shift))

        @torch.no_grad()
        def piece(i: int) -> tuple[Batch, Batch]:
            dw, uniform = self._noise(len(shifts[i]), seeds[i], shift)
            jump = torch.zeros_like(dw)
            jump[:, 0] = shifts[i]
            up, down = (process.simulate(self.grid, moved) for moved in (dw + jump, dw - jump))
            # The first bridge must start from the moved price, or it would blur the jump.
            start, half = up[:, 0, 0], (up[:, 1, 0] - down[:, 1, 0]) / 2
            if isinstance(process, Market):
                half = half * start / (up[:, 1, 0] - half)
            above = own._assemble(up, dw, uniform, start + half)
            return above, own._assemble(down, dw, uniform, start - half)

        with full_precision(shift.device):
            above, below = map(_join, zip(*in_parallel(piece, len(shifts)), strict=True))
        if above.increments.gains is not None and below.increments.gains is not None:
            first = (above.increments.gains[0] + below.increments.gains[0]) / 2
            above.increments.gains[0] = below.increments.gains[0] = first
        return above, below

    def observe(self, paths: Paths) -> History:
        """Everything that can be read off the paths themselves."""
        problem, grid, x = self.problem, self.grid, paths.x
        with full_precision(x.device):
            paid = settle(problem, paths)
            own_state = type(problem.driver).state is not Driver.state
            path = x if self.raw_path else problem.process.coordinates(x)
            return History(
                problem=problem,
                grid=grid,
                signer=self.signature,
                x=paths.at_steps(x).transpose(0, 1).contiguous(),
                terminal=paid.terminal.to(x.dtype, copy=True),
                exercise=_time_first(paid.exercise, x),
                flows=_time_first(paid.flows, x),
                alive=_time_first(paid.alive, x),
                payoff_state=_time_first(problem.payoff.state(paths), x),
                driver_state=_time_first(problem.driver.state(paths) if own_state else None, x),
                signature=self.signature(path, grid.steps, grid.clock(x)) if self.signed else None,
                path=[] if self.signed else [path],
            )

    def _piece_sizes(self, size: int, most: int, like: Tensor) -> list[int]:
        noise = self.problem.process.noise_size
        signed = self.grid.steps * signature_size(noise + 1, self.signature.depth) * self.signed
        numbers = size * max(self.grid.fine_steps * noise, signed)
        if not like.is_cpu or 2 * numbers <= CHUNK:
            return [size]
        pieces = min(2 * math.ceil(numbers / CHUNK / 2), most, size)  # Even, to share out evenly.
        return [size // pieces + (piece < size % pieces) for piece in range(pieces)]

    def _noise(self, size: int, seed: int, like: Tensor) -> tuple[Tensor, Tensor | None]:
        """dw (B, F, noise), and uniforms (B, F) if the payoff's extremes need them."""
        generator = None if like.is_meta else torch.Generator(like.device).manual_seed(seed)
        dw = like.new_empty(size, self.grid.fine_steps, self.problem.process.noise_size)
        if self.grid.uneven is None:
            dw.normal_(0, math.sqrt(self.grid.fine_dt), generator=generator)
        else:
            dw.normal_(generator=generator).mul_(self.grid.fine_spans(like).sqrt()[:, None])
        if not self.problem.payoff.continuous:
            return dw, None
        return dw, like.new_empty(dw.shape[:2]).uniform_(generator=generator)

    def _assemble(
        self, x: Tensor, dw: Tensor, uniform: Tensor | None, opening: Tensor | None = None
    ) -> Batch:
        process, grid = self.problem.process, self.grid
        paths = Paths(process, grid, x.to(dw.dtype), uniform, opening)
        total, area = _step_sums(grid, dw)
        gains = None
        if isinstance(process, Market) and vouches(process, "martingale"):
            gains = process.gains(grid, paths.at_steps(x))
        elif isinstance(process, Market):
            gains = process.lognormal_gains(grid, paths.at_steps(paths.x), total.transpose(0, 1))
        return Batch(self.observe(paths), Increments(total, area, _time_first(gains, dw)))


def _step_sums(grid: TimeGrid, dw: Tensor) -> tuple[Tensor, Tensor]:
    """(B, F, noise) -> the increment and the area, each (N, B, noise)."""

    def compute() -> np.ndarray:
        h = np.diff(grid.dates).reshape(grid.steps, -1)
        span = h.sum(1, keepdims=True)
        ramp = span / 2 - (h.cumsum(1) - h / 2)
        # A mean square of one gives the area the law of the increment.
        size = np.sqrt((ramp**2 * h).sum(1, keepdims=True) / span)
        return np.stack([np.ones_like(h), ramp / size if grid.substeps > 1 else 0 * h], 1)

    weights, dw = grid.constant("ramp", compute, dw), dw.unflatten(1, (grid.steps, -1))
    if grid.substeps == 1:
        increment = dw[:, :, 0].transpose(0, 1)
        return increment, torch.zeros_like(increment)
    if grid.uneven is not None:
        sums = torch.einsum("nkm,bnmd->bnkd", weights, dw)
    elif dw.shape[3] == 1:  # One plain product is much faster than many tiny ones.
        sums = (dw[..., 0] @ weights[0].T)[..., None]
    else:
        sums = weights[0] @ dw
    return sums[:, :, 0].transpose(0, 1), sums[:, :, 1].transpose(0, 1)


def _time_first(series: Tensor | None, like: Tensor) -> Tensor | None:
    """(B, T) or (B, T, k) -> (T, B, k), no longer a view of the fine path."""
    if series is None:
        return None
    series = series if series.ndim == 3 else series[..., None]
    return series.transpose(0, 1).to(like.dtype).contiguous()


def _join(batches: Sequence[Batch]) -> Batch:
    return Batch(
        concatenate([batch.history for batch in batches]),
        concatenate([batch.increments for batch in batches]),
    )
