"""From a seed to a batch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from lightning_fbsde.contracts.continuation import RefinedPaths, running_values
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.markets.base import Market, Past, driven
from lightning_fbsde.parts.freezing import frozen
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import Batch, Increments, JoinedBatch, Origin, PathFeatures
from lightning_fbsde.sampling.coverage import covering
from lightning_fbsde.sampling.drift import SamplingDrift
from lightning_fbsde.sampling.no_touch import NoTouch
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.pieces import piece_sizes, slices
from lightning_fbsde.sampling.readings import driver_path, read, time_first
from lightning_fbsde.sampling.workers import in_parallel
from lightning_fbsde.settings import SettingError
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.signatures.fading import FadingSignature
from lightning_fbsde.signatures.memory import Memory, step_spans
from lightning_fbsde.tensors import full_precision

# Evaluating a network costs about as much as simulating this many numbers.
_NETWORK_NUMBERS = 40
# And drawing one jump, or deciding in one more mode, this many.
_JUMP_NUMBERS, _MODE_NUMBERS = 10, 2

Result = TypeVar("Result")


class Simulated(NamedTuple):
    """Attributes:
    x: (B, F+1, state).
    dw: (B, F, noise) the increments of W that drove it.
    drift: (N, B, noise) the sampling drift that is in them, if any.
    shocks: (B, N, noise) see `Process.with_shocks`.
    jumps: (B, F, sources) the sizes of those that end each fine step.
    """

    x: Tensor
    dw: Tensor
    drift: Tensor | None = None
    shocks: Tensor | None = None
    jumps: Tensor | None = None

    def of(self, rows: slice) -> "Simulated":
        """Some of the paths."""
        drift = None if self.drift is None else self.drift[:, rows]
        shocks, jumps = (None if s is None else s[rows] for s in (self.shocks, self.jumps))
        return Simulated(self.x[rows], self.dw[rows], drift, shocks, jumps)


@dataclass(frozen=True)
class Sampler:
    """Simulates paths and keeps only what a training step needs of them.

    Attributes:
        raw_path: sign X itself, not the process's coordinates (such as log prices).
        precomputes_signature: if not, batches carry the fine paths for the model to sign.
        refinement: the process takes this many steps for each of the grid's fine steps. The
            networks, and a payoff that reads the grid, still see the grid's own dates.
        ranks: how many leading assets stand for all; see `Payoff.ranking`.
        branches: how many continuations will be drawn from each path at a time.
        origin: where the paths of training started, if elsewhere. The expanding signature
            starts there and jumps, so that the networks still find the state in it.
        drift: what is added to W, under a strong driver.
        no_touch: whether the model hedges with options on the payoff's barriers.
        barriers: their levels, for a payoff that samples its touches, and so does not show them.
        covers: whether its paths are `covering`, which only suits training.
    """

    problem: Problem
    grid: TimeGrid
    signature: ExpandingSignature
    raw_path: bool = False
    precomputes_signature: bool = True
    refinement: int = 1
    ranks: int = 0
    branches: int = 0
    origin: tuple[float, ...] | None = None
    drift: SamplingDrift | None = None
    no_touch: bool = False
    covers: bool = False
    barriers: tuple[tuple[int, float], ...] = ()

    @property
    def simulated(self) -> TimeGrid:
        return self.grid.refined(self.refinement)

    @property
    def numbers(self) -> int:
        """Normal draws for one path, and what its jumps are worth in those."""
        process, steps = self.problem.process, self.simulated.fine_steps
        if (law := process.jump_noise) is None:
            return steps * process.noise_size
        jumps = math.ceil(_JUMP_NUMBERS * law.rate * self.problem.maturity)
        return steps * (process.noise_size + law.sources) + jumps

    @property
    def signature_numbers(self) -> int:
        """About the terms of one path's signatures, over all steps."""
        terms = self.signature.terms(self.problem.process.noise_size)
        return self.grid.steps * terms * self.precomputes_signature

    @property
    def cost(self) -> int:
        """About the work of evaluating one path, in numbers simulated."""
        networks = _NETWORK_NUMBERS // 2 + self._mode_numbers
        return self.numbers + self.signature_numbers + self.grid.steps * networks

    @property
    def windows(self) -> list[int]:
        """The steps between which inner paths run. Only discounting can skip those with no
        decision: any other driver needs Y and Z on each."""
        if self.problem.discount_rate is None:
            return list(range(self.grid.steps + 1))
        return [0, *self.problem.exercise.steps(self.grid), self.grid.steps]

    @property
    def branch_numbers(self) -> int:
        """About the numbers that one continuation holds, over one window."""
        problem = self.problem
        quick = problem.traits.continues_quickly and problem.continuable
        numbers = self.numbers // (len(self.windows) - 1 if quick else 1)
        return numbers + _NETWORK_NUMBERS + self._mode_numbers

    @property
    def noise_memory(self) -> Memory | None:
        """The scales at which the networks also see W, if the signed path cannot show all of it."""
        if not (isinstance(self.signature, FadingSignature) and self.precomputes_signature):
            return None
        return self.signature.memory if self.problem.hides_noise else None

    def on(self, like: Tensor) -> "Sampler":
        """The same, with the problem's own tensors frozen and moved to suit `like`."""
        return replace(self, problem=frozen(self.problem, like))

    def sample(self, size: int, seeds: list[int], like: Tensor) -> Batch:
        """`size` paths with the device and dtype of `like`, from `batch_seeds`."""
        own = self.on(like)
        return JoinedBatch(self.in_pieces(size, seeds, like, own.assemble))

    def in_pieces(
        self,
        size: int,
        seeds: list[int],
        like: Tensor,
        task: Callable[[Noise], Result],
        placed: Callable[[Noise, int], Noise] | None = None,
    ) -> list[Result]:
        """Draw the noise of `size` paths in pieces, and give each piece to `task` on one core.

        placed: changes a piece's noise first, given the row at which it starts.
        """
        sizes = self._piece_sizes(size, len(seeds), like)

        @torch.no_grad()
        def piece(i: int) -> Result:
            noise = self.noise(sizes[i], seeds[i], like)
            return task(noise if placed is None else placed(noise, sum(sizes[:i])))

        with full_precision(like.device):
            return in_parallel(piece, len(sizes))

    def noise(self, size: int, seed: int, like: Tensor) -> Noise:
        generator = None if like.is_meta else torch.Generator(like.device).manual_seed(seed)
        noise = Noise.draw(self.problem, self.simulated, size, like, generator)
        drifts = self.drift is not None
        return covering(noise, self.problem, self.grid.steps, drifts) if self.covers else noise

    def simulate(self, noise: Noise) -> Simulated:
        """The paths that this noise drives."""
        process, grid, dw, drift = self.problem.process, self.simulated, noise.dw, None
        jumps = noise.jumps(grid)
        # Any other driver reads Z, which must then be the coefficient of dW itself.
        # Nothing could show that a user's shocks have mean zero.
        plain = self.problem.discount_rate is not None and self.drift is None
        if plain and noise.start is None and "with_shocks" not in process.overridden:
            x, shocks = driven(process.with_shocks, grid, dw, jumps)
            x = x if self.problem.traits.as_shipped else x.contiguous()
            return Simulated(x.to(dw.dtype), dw, None, shocks, jumps)
        if self.drift is not None:
            dw, drift = self.drift.applied(grid, dw, noise.drifts_from)
        if noise.start is None:
            x = driven(process.simulate, grid, dw, jumps)
        else:
            past = Past(grid, grid, 0, noise.start[:, None], dw, jumps)
            x = driven(process.continued, past, dw[:, None], jumps)
        return Simulated(x.to(dw.dtype), dw, drift, None, jumps)

    def assemble(
        self,
        noise: Noise,
        simulated: Simulated | None = None,
        opening: Tensor | None = None,
        known: int = 0,
    ) -> Batch:
        """The batch that this noise drives, whose paths may be simulated already."""
        process, grid = self.problem.process, self.simulated
        wide = process.steps_in_python and noise.dw.is_cpu and not (self.branches or simulated)
        if wide and len(parts := slices(len(noise.dw), self.cost)) > 1:
            whole = self.simulate(noise)
            return JoinedBatch([self.assemble(noise.of(rows), whole.of(rows)) for rows in parts])
        x, dw, drift, shocks, jumps = simulated or self.simulate(noise)
        paths = Paths(process, grid, x, noise.uniform, opening, known=known, jumps=jumps)
        total, area = noise.increments(grid)
        # Under a drift the assets' own gains have a mean, so they are rebuilt from the noise.
        rebuilt = drift is not None and process.hedging_assets
        gains = (cast(Market, process).lognormal_gains if rebuilt else process.hedging_gains)(
            grid, paths.at_steps(x), total.transpose(0, 1)
        )
        increments = Increments(total, area, time_first(gains, dw), time_first(shocks, dw))
        if noise.arrivals is not None:
            by_step = (time_first(each, dw) for each in noise.arrivals.by_step(grid))
            increments.jump_counts, increments.jump_marks = by_step
        features = self.observe(paths)
        if noise.uniform is None and paths.bridge.asked:
            raise SettingError(
                "the payoff or the driver reads the path between its dates, which no trial path "
                f"showed: set continuous = True on {type(self.problem.payoff).__name__}"
            )
        features.sampling_drift = drift
        if self.refinement > 1 and self.problem.discount_rate is None:
            features.driver_path = driver_path(self.problem, paths, features, self.refinement)
            features.driver_noise = noise.summed(self.grid.substeps).transpose(0, 1)
        if features.no_touch:
            increments.no_touch = features.no_touch.gains(grid, x, noise.dw)
        if self.noise_memory:
            moves = replace(noise, dw=dw).summed(self.refinement)
            spans = step_spans(moves, grid.steps, self.grid.clock(dw))
            features.faded_noise = self.noise_memory.sums(moves, spans)
        if not self.branches:
            return Batch(features, increments)
        running = running_values(paths) if self.problem.continuable else None
        return Batch(
            features, increments, [Origin(replace(noise, dw=dw), x, running, drift, jumps)]
        )

    def with_paths(self, noise: Noise) -> tuple[Batch, Paths]:
        """The batch that this noise drives, and its paths as the payoff sees them."""
        made, process = self.simulate(noise), self.problem.process
        paths = Paths(process, self.simulated, made.x, noise.uniform, jumps=made.jumps)
        return self.assemble(noise, made), self.shown(paths)

    def observe(self, paths: Paths, simulated: bool = True) -> PathFeatures:
        """Everything that can be read off paths on the simulated grid.

        simulated: false for paths that are partly made up, where a contract need have no meaning.
        """
        problem, grid, x = self.problem, self.grid, paths.x[:, :: self.refinement]
        levels = paths.bridge.levels  # Reading the paths fills these in.
        with full_precision(x.device):
            readings = read(problem, paths := self.shown(paths), self.ranks)
            if simulated:
                problem.payoff.require_defined(paths)
            path = x if self.signature.reads_substeps else readings.x.transpose(0, 1)
            path = self.to_sign(path) if self.signature.depth else path
            origin = self.signed_origin(x)
            signature = (
                self.signature(path, grid.steps, grid.clock(x), origin)
                if self.precomputes_signature
                else None
            )
            fine = [] if self.precomputes_signature else [path]
            return PathFeatures(
                **vars(readings),
                problem=problem,
                grid=grid,
                transform=self.signature,
                signature=signature,
                path=fine,
                origin=origin,
                no_touch=self._no_touch(levels),
            )

    def signed_origin(self, like: Tensor) -> Tensor | None:
        """(state,) `origin` as the signature takes it."""
        return None if self.origin is None else self.to_sign(like.new_tensor([[self.origin]]))[0, 0]

    def to_sign(self, x: Tensor) -> Tensor:
        """(B, points, state) as the signature takes it."""
        process = self.problem.process
        x = x if process.as_shipped else x.contiguous()
        return (x if self.raw_path else process.coordinates(x))[..., : process.signed_size]

    def approximations(self, like: Tensor) -> set[str]:
        """What depends on the length of the fine steps; nothing, if the scheme is exact."""
        own = replace(self.on(like), refinement=1)
        noise = own.noise(2, 0, like)
        with torch.no_grad(), full_precision(like.device):
            jumps = noise.jumps(self.grid)
            x = driven(own.problem.process.simulate, self.grid, noise.dw, jumps).to(like.dtype)
            paths = Paths(own.problem.process, self.grid, x, noise.uniform, jumps=jumps)
            read(own.problem, paths)
        if not self.problem.traits.exact_steps:
            return paths.used | {"process"}
        return set() if paths.bridge.exact and "integral" not in paths.used else paths.used

    @property
    def _mode_numbers(self) -> int:
        """What the modes after the first add to the work of one date."""
        return _MODE_NUMBERS * (self.problem.exercise.mode_count - 1)

    def _no_touch(self, levels: dict[int, float]) -> NoTouch | None:
        market = cast(Market, self.problem.process)
        barriers = tuple(sorted(levels.items())) or self.barriers
        return NoTouch(market, barriers) if self.no_touch and barriers else None

    def shown(self, finer: Paths) -> Paths:
        """Paths on the simulated grid, as the payoff gets them. A user's class is shown its own
        dates, but integrates over the finer ones."""
        if self.refinement == 1 or not self.problem.reads_grid:
            return finer
        x = finer.x[:, :: self.refinement]
        sample = Paths(finer.process, self.grid, x[:2])
        read(self.problem, sample)
        if "integral" in sample.used:
            read(self.problem, finer)
        return RefinedPaths(finer.process, self.grid, x, finer=finer)

    def _piece_sizes(self, size: int, most: int, like: Tensor) -> list[int]:
        # The networks' many short operations gain more from large pieces than from the cache.
        numbers = max(self.numbers, self.cost - self.numbers)
        if self.branches:
            numbers = max(numbers, self.branches * self.branch_numbers)
        return piece_sizes(size, numbers, self.problem.steps_in_python, most if like.is_cpu else 1)
