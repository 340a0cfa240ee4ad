"""One market's noise, which trades on other assets and other dates can share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.jumps import Arrivals
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.draws import normals, uniforms
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.points import SobolPoints, leading_directions
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.sobol import SCRAMBLES
from lightning_fbsde.sampling.source import Source

_PATHS, _BATCH = 2**15, 2**10
# The most of the market's W that is kept at once.
_MOST_NUMBERS = 2**25


@dataclass(frozen=True)
class MarketPaths:
    """B paths of a market's W and of its jumps.

    Attributes:
        w: (K+1, noise, B) on the grid's dates.
        seed: for what lies between those.
    """

    market: Process
    grid: TimeGrid
    w: Tensor
    arrivals: Arrivals | None
    seed: int

    @classmethod
    def draw(
        cls, market: Process, grid: TimeGrid, points: SobolPoints, index: int, seed: int
    ) -> "MarketPaths":
        """The batch of that index."""
        like, size, generator = points.move, points.stride, torch.Generator().manual_seed(seed)
        dw = _increments(grid.dates, market.noise_size, size, like, generator).permute(2, 0, 1)
        dw = points.placed(index, Noise(dw.contiguous(), None), 0).dw.permute(1, 2, 0)
        law = market.jump_noise
        arrivals = None if law is None else law.draw(size, grid, like, generator)
        return cls(market, grid, _summed(dw), arrivals, seed)

    def of(self, problem: Problem, grid: TimeGrid) -> tuple[Noise, Tensor]:
        """The noise of a problem's own assets on its own fine dates, which may not outlast ours;
        and its W (K+1, B, its noise) on our dates.

        Between our dates W is a Brownian bridge. Trades share that, and the draws that fix touches,
        if they have the same assets and fine dates.
        """
        assets, size = problem.selection.read, self.w.shape[2]
        seed = np.random.SeedSequence([self.seed, *assets]).generate_state(1)
        generator = torch.Generator().manual_seed(int(seed[0]))
        w = self.market.marginal_noise(assets).T.to(self.w) @ self.w
        ours, theirs = self.grid.dates, grid.dates
        both = np.union1d(ours[: np.searchsorted(ours, theirs[-1]) + 1], theirs)
        free = _summed(_increments(both, w.shape[1], size, w, generator))
        known = np.searchsorted(both, ours[ours <= both[-1]])
        pinned = w[: len(known)] - free[known]
        place = np.interp(theirs, ours[: len(known)], np.arange(len(known)))
        left = place.astype(int).clip(max=len(known) - 2)
        share = w.new_tensor(place - left)[:, None, None]
        own = free[np.searchsorted(both, theirs)] + pinned[left].lerp(pinned[left + 1], share)
        uniform = None
        if problem.traits.continuous:
            uniform = uniforms(size * grid.fine_steps, w, generator).view(size, -1)
        dw = own.diff(dim=0).permute(2, 0, 1).contiguous()
        return Noise(dw, uniform, generator, self._jumps(problem)), w.mT

    def _jumps(self, problem: Problem) -> Arrivals | None:
        if self.arrivals is None:
            return None
        own, assets = self.arrivals.kept(self.arrivals.time < problem.maturity), problem.selection
        if self.market.is_whole(assets.read):
            return own
        places = own.source.new_full((own.sources,), -1)
        places[list(assets.read)] = torch.arange(len(assets.read))
        own = replace(own, sources=len(assets.read), source=places[own.source])
        return own.kept(own.source >= 0)


class MarketDraws:
    """`count` batches of `size` paths on Sobol points, from a source's seed.

    Args:
        most: the most paths in all.
    """

    def __init__(self, market: Process, grid: TimeGrid, source: Source, most: int) -> None:
        self.market, self.grid, self.source = market, grid, replace(source, rank=0, world_size=1)
        self._numbers = len(grid.dates) * market.noise_size
        size = min(_BATCH, most, _MOST_NUMBERS // 16 // self._numbers)
        self.size = max(size // SCRAMBLES, 1) * SCRAMBLES
        self.count = max(min(_PATHS, most) // self.size, 1)

    def in_turns(self) -> Iterator[tuple[int, list[MarketPaths]]]:
        """As many batches as may be kept at once, with the index of the first."""
        seeds = [self.source.seeds(Purpose.EXPOSURE, i)[0] for i in range(self.count + 1)]
        alike = np.eye(self.market.noise_size)
        flat = np.zeros((self.grid.fine_steps, len(alike)))
        directions = leading_directions(self.grid, flat, alike)
        points = SobolPoints.along(directions, self.grid, seeds.pop(), self.size, self.source.like)
        most = max(_MOST_NUMBERS // (self._numbers * self.size), 1)
        for first in range(0, self.count, most):
            turn = enumerate(seeds[first : first + most], first)
            yield first, [MarketPaths.draw(self.market, self.grid, points, *each) for each in turn]


def _increments(
    dates: np.ndarray, noise: int, size: int, like: Tensor, generator: torch.Generator
) -> Tensor:
    """(n, noise, size) of a Brownian motion between n + 1 dates."""
    roots = like.new_tensor(np.diff(dates) ** 0.5)[:, None, None]
    return normals(len(roots) * noise * size, 1, like, generator).view(-1, noise, size) * roots


def _summed(increments: Tensor) -> Tensor:
    return torch.cat([torch.zeros_like(increments[:1]), increments.cumsum(0)])
