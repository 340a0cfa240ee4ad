"""Fresh continuations of simulated paths, from one step date to a later one."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.processes.base import Past, Process
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.readings import read
from lightning_fbsde.sampling.sampler import Sampler


class Branches:
    """Continuations of B paths x (B, F+1, state), with the law that the paths' own future has.

    A process that `continues_quickly` and a `windowed` payoff work on the window alone. Any other
    is given whole paths, with the window spliced in.
    """

    def __init__(self, sampler: Sampler, noise: Noise, x: Tensor) -> None:
        self.sampler, self.noise, self.x = sampler, noise, x
        self._paths = Paths(sampler.problem.process, sampler.grid, x, noise.uniform)
        if sampler.problem.windowed:
            read(sampler.problem, self._paths, sampler.ranks, slice(0))

    def draw(self, start: int, end: int, direction: Tensor) -> tuple[Tensor, dict[str, Any]]:
        """J = `sampler.branches` continuations of each path: (B * J, f+1, state), and `read`'s
        result at the step `end`, with the flows from `start` on.

        direction: (B, noise) along which the draws are stratified.
        """
        sampler, noise, count = self.sampler, self.noise, self.sampler.branches
        problem, grid, process = sampler.problem, sampler.grid, sampler.problem.process
        window, first = grid.window(start, end), start * grid.substeps
        past = Past(grid, window, first, self.x, noise.dw)
        dw = self._increments(window.fine_spans(self.x), direction)
        x = (type(process) if process.continues_quickly else Process).continued(process, past, dw)
        uniform = None
        if noise.uniform is not None:
            uniform = x.new_empty(len(x), window.fine_steps).uniform_(generator=noise.generator)

        if problem.windowed:
            so_far = (series[:, start].repeat_interleave(count) for series in self._paths.record)
            paths = Paths(process, window, x, uniform, before=so_far if start else None)
            return x, read(problem, paths, sampler.ranks, slice(-1, None))
        if noise.uniform is not None and uniform is not None:
            uniform = _spliced(noise.uniform, uniform, first)
        paths = Paths(process, grid, _spliced(self.x, x, first), uniform)
        readings = read(problem, paths, sampler.ranks, slice(end, end + 1))
        flows = readings["flows"]
        return x, {**readings, "flows": None if flows is None else flows[start:end]}

    def _increments(self, spans: Tensor, direction: Tensor) -> Tensor:
        """(B, J, f, noise) in antithetic pairs, one in each of J strata of `direction`."""
        (size, _, noises), half = self.noise.dw.shape, self.sampler.branches // 2
        generator, length = self.noise.generator, direction.norm(dim=1, keepdim=True)
        unit = (spans / spans.sum()).sqrt()[:, None] * (F.normalize(direction) * (length > 1e-12))[
            :, None
        ]
        unit = unit.flatten(1)
        normal = unit.new_empty(size, half, unit.shape[1]).normal_(generator=generator)
        places = unit.new_empty(size, half, 1).uniform_(1e-7, 1, generator=generator)
        along = torch.special.ndtri(
            (places + torch.arange(half, device=unit.device)[:, None]) / (2 * half)
        )
        normal.addcmul_(along - normal @ unit[..., None], unit[:, None])
        dw = normal.unflatten(2, (-1, noises)).mul_(spans.sqrt()[:, None])
        return torch.cat([dw, -dw], 1)


def _spliced(outer: Tensor, inner: Tensor, first: int) -> Tensor:
    """Each of `outer`, repeated, with `inner` from `first` on."""
    whole = outer.repeat_interleave(len(inner) // len(outer), 0)
    whole[:, first : first + inner.shape[1]] = inner
    return whole
