"""Fresh continuations of simulated paths, from one step date to a later one."""

from dataclasses import dataclass, replace

from torch import Tensor

from lightning_fbsde.problems.continuation import WindowPaths
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.processes.base import Past, Process
from lightning_fbsde.sampling.batch import Origin
from lightning_fbsde.sampling.readings import Readings, read
from lightning_fbsde.sampling.sampler import Sampler


@dataclass(frozen=True)
class InnerPaths:
    """Continuations of B paths, with the law that the paths' own future has.

    Where the running statistics tell the whole past, the payoff reads the window alone. Otherwise
    it is given whole paths, with the window spliced in.
    """

    sampler: Sampler
    origin: Origin

    def draw(self, start: int, end: int, direction: Tensor) -> tuple[Tensor, Readings]:
        """J = `sampler.branches` continuations of each path: (B * J, f+1, state), and their
        readings at the step `end`, with the flows from `start` on.

        direction: (B, noise) along which the draws are stratified.
        """
        sampler, (outer, outer_x, states) = self.sampler, self.origin
        problem, grid, process = sampler.problem, sampler.grid, sampler.problem.process
        window, first, count = grid.window(start, end), start * grid.substeps, sampler.branches
        noise = outer.branched(count, window.fine_spans(outer_x), direction)
        x = (type(process) if process.continues_quickly else Process).continued(
            process,
            Past(grid, window, first, outer_x, outer.dw),
            noise.dw.unflatten(0, (-1, count)),
        )
        if states is not None:
            past = {key: each[:, start].repeat_interleave(count) for key, each in states.items()}
            later = WindowPaths(process, window, x, noise.uniform, past=past)
            return x, read(problem, later, sampler.ranks, slice(-1, None))
        uniform = None
        if outer.uniform is not None and noise.uniform is not None:
            uniform = _spliced(outer.uniform, noise.uniform, first)
        paths = Paths(process, grid, _spliced(outer_x, x, first), uniform)
        whole = read(problem, paths, sampler.ranks, slice(end, end + 1))
        return x, replace(whole, flows=None if whole.flows is None else whole.flows[start:end])


def _spliced(outer: Tensor, inner: Tensor, first: int) -> Tensor:
    """Each of `outer`, repeated, with `inner` from `first` on."""
    whole = outer.repeat_interleave(len(inner) // len(outer), 0)
    whole[:, first : first + inner.shape[1]] = inner
    return whole
