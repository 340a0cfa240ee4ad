"""What the networks see of a path while it is being made, one fine date at a time."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_fbsde.contracts.continuation import WindowPaths, running_values
from lightning_fbsde.contracts.paths import Key, Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.problems.intrinsic import paid_now
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.signatures.fading import FadingSignature


def signs_own_path(problem: Problem) -> bool:
    """Whether the contract has a past that only a signature can show."""
    return not (problem.traits.forgets or (problem.windowed and problem.payoff.has_state))


class Observer:
    """The state, what the contract remembers, and the signature of the signal or the whole path.

    It is only ever given the past, so the feedback is adapted whatever a payoff does. The payments
    come from a reading of their own, on whole paths: a fault here can only make a poorer policy.

    Args:
        signal: (B, F+1, k) on the sampler's simulated grid.
        uniform, jumps: as `Paths` has them.
    """

    def __init__(
        self, sampler: Sampler, signal: Tensor, uniform: Tensor | None, jumps: Tensor | None
    ) -> None:
        self._sampler, self._problem, self._grid = sampler, sampler.problem, sampler.simulated
        self._clock = self._grid.fine_times(signal) / self._grid.maturity
        self._memory = _Memory(sampler, uniform, jumps)
        self._signed: Tensor | None = None
        self._state = self._last = signal[:, 0]  # Of the own signature, from the first date on.
        self._signs_own = signs_own_path(sampler.problem) and sampler.signature.depth > 0
        process = self._problem.process.signal  # type: ignore[attr-defined]
        if process is not None and sampler.signature.depth and not self._signs_own:
            path = process.coordinates(signal)[..., : process.signed_size]
            states = sampler.signature.states(path, self._grid.fine_steps, self._clock)
            self._signed = self._features(states, path.shape[2])

    def __call__(self, path: list[Tensor], variances: list[Tensor]) -> Tensor:
        """(B, features) on the last date of the path so far. The state's coordinates come first.

        path: (B, state) on each fine date. variances: (B, D) of each step, if they are read.
        """
        date, x = len(path) - 1, self._problem.process.coordinates(path[-1])
        parts = [x, *self._memory(path, variances)]
        if self._signed is not None:
            parts.append(self._signed[date])
        if self._signs_own:
            parts.append(self._own_signature(date, x))
        return torch.cat(parts, 1)

    @property
    def pays_now(self) -> bool:
        """Whether the features after the state are what the payoff would pay if it ended now."""
        return self._memory.pays_now

    def _own_signature(self, date: int, x: Tensor) -> Tensor:
        signature = self._sampler.signature
        if date == 0:
            self._state = x.new_zeros(len(x), signature.terms(x.shape[1]))
        else:
            step = torch.stack([self._last, x], 1)[:, None]
            self._state = signature.extended(self._state, step, self._clock[date - 1 : date + 1])[
                :, 0
            ]
        self._last = x
        return self._features(self._state[None], x.shape[1])[0]

    def _features(self, states: Tensor, dimension: int) -> Tensor:
        """Without the quadratic variation, which on a rough path grows as the steps are refined."""
        signature = self._sampler.signature
        features = signature.features(states, dimension)
        if not isinstance(signature, FadingSignature):
            return features
        first, last = signature.variation(dimension)
        return torch.cat([features[..., :first], features[..., last:]], 2)


class _Memory:
    """What the payoff and the driver make of the path so far."""

    def __init__(self, sampler: Sampler, uniform: Tensor | None, jumps: Tensor | None) -> None:
        problem = self._problem = sampler.problem
        # A contract that counts the grid's dates must not count those of a refinement.
        self._stride = sampler.refinement if problem.traits.reads_fine_dates else 1
        self._grid = (sampler.simulated if self._stride == 1 else sampler.grid).without_substeps
        self._uniform = None if uniform is None else uniform[:, :: self._stride]
        self._jumps = None if jumps is None else jumps.unflatten(1, (-1, self._stride)).sum(2)
        self._past: dict[Key, Tensor] | None = None
        self._found: list[Tensor] = []
        self._silent = self.pays_now = False

    def __call__(self, path: list[Tensor], variances: list[Tensor]) -> list[Tensor]:
        """Each (B, k)."""
        date, between = divmod(len(path) - 1, self._stride)
        if not (between or self._silent):
            self._found = self._read(date, path[:: self._stride], variances)
            self._silent = not self._found
        if self._silent and self._problem.traits.has_intrinsic:
            self.pays_now = True
            return [paid_now(self._problem, TimeGrid(self._grid.maturity, 1, 1), path[-1])]
        return self._found

    def _read(self, date: int, path: list[Tensor], variances: list[Tensor]) -> list[Tensor]:
        problem = self._problem
        whole = not (problem.continuable or problem.traits.forgets)
        first, last = (0, self._grid.steps) if whole else (max(date - 1, 0), max(date, 1))
        paths = self._paths(first, last, path, variances)
        series = [problem.payoff.exercise(paths), problem.payoff.state(paths)]
        self.pays_now = series[0] is not None
        series += [problem.driver.state(paths)] if problem.driver.has_state else []
        if problem.continuable:
            running = running_values(paths) or {}
            self._past = {k: k[0].state(v, paths.grid, date - first) for k, v in running.items()}
        found = (each[:, date - first] for each in series if each is not None)
        return [each.reshape(len(each), -1).to(paths.x.dtype) for each in found]

    def _paths(self, first: int, last: int, path: list[Tensor], variances: list[Tensor]) -> Paths:
        """Between two of the contract's dates. After the last date so far, they stand still."""
        process, grid, steps = self._problem.process, self._grid, slice(first, last)
        x = _padded(path[first:], last - first + 1)
        if self._uniform is not None:
            known = variances[first * self._stride :] or [torch.zeros_like(path[0])]
            each = _padded(known, (last - first) * self._stride).unflatten(1, (-1, self._stride))
            process = process.along(each.sum(2))  # type: ignore[attr-defined]
        uniform, jumps = (s if s is None else s[:, steps] for s in (self._uniform, self._jumps))
        paths = Paths(process, grid, x, uniform, jumps=jumps)
        if last - first == grid.steps and self._past is None:
            return paths
        if self._past is None:
            return replace(paths, grid=grid.window(first, last))
        window = grid.window(first, last)
        return WindowPaths(process, window, x, uniform, jumps=jumps, past=self._past)


def _padded(series: list[Tensor], length: int) -> Tensor:
    """n of (B, k) -> (B, length, k), with the last one repeated."""
    return torch.stack(series + series[-1:] * (length - len(series))).transpose(0, 1).contiguous()
