"""Paths that move under a feedback: the one loop over time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.feedback.observer import Observer
from lightning_fbsde.markets.feedback import FeedbackProcess, Motion
from lightning_fbsde.problems.settlement import alive_by_date
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.tensors import cached


class Draws(NamedTuple):
    """All that is random in B paths.

    Attributes:
        dw: (B, F, noise).
        uniform: (B, F), if extremes between dates are read.
        jumps: (B, F, sources), if the signal has them.
    """

    dw: Tensor
    uniform: Tensor | None
    jumps: Tensor | None

    @classmethod
    def of(cls, noise: Noise, sampler: Sampler) -> "Draws":
        return cls(noise.dw, noise.uniform, noise.jumps(sampler.simulated))

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Draws":
        return Draws(*(each if each is None else function(each) for each in self))  # type: ignore[arg-type]


class Decision(NamedTuple):
    """For one fine step.

    Attributes:
        intended: (B, size) the networks' feedback.
        taken: (B, size) the same, after any nudge.
        drift: (B, noise) any sampling drift of W.
    """

    intended: Tensor
    taken: Tensor
    drift: Tensor | None = None


# The fine date, its time, the state (B, state) and what is observed (B, features).
Feedback = Callable[[int, Tensor, Tensor, Tensor], Decision]


@dataclass
class Rollout:
    """B paths on the sampler's simulated grid. Each series has time first, (F, B, ...).

    Attributes:
        x: the state at the start of each fine step.
        observed: what the `Observer` saw there.
        motion: that of the feedback that was taken.
        move: the coordinates' move over the step.
        dw: its noise, without any sampling drift.
        nudged: whether any feedback was taken that was not intended.
        simulated: false for histories, which may be partly made up.
        pays_now: see `Observer`.
    """

    sampler: Sampler
    paths: Paths
    x: Tensor
    observed: Tensor
    decision: Decision
    motion: Motion
    move: Tensor
    dw: Tensor
    nudged: bool
    simulated: bool
    pays_now: bool

    @property
    def process(self) -> FeedbackProcess:
        return cast(FeedbackProcess, self.sampler.problem.process)

    @property
    def draws(self) -> Draws:
        return Draws(self.dw.transpose(0, 1), self.paths.uniform, self.paths.jumps)

    @cached
    def t(self) -> Tensor:
        """(F,)."""
        return self.sampler.simulated.fine_times(self.x)[:-1]

    @cached
    def spans(self) -> Tensor:
        """(F, 1, 1)."""
        return self.sampler.simulated.fine_spans(self.x)[:, None, None]

    @cached
    def features(self) -> PathFeatures:
        """What the contract pays, by step date."""
        unsigned = replace(self.sampler, signature=ExpandingSignature(0))
        features = unsigned.observe(self.paths, self.simulated and bool(self.x.isfinite().all()))
        if self.simulated and self.paths.uniform is None and self.paths.bridge.asked:
            raise SettingError(
                "the payoff or the driver reads the path between its dates, which no trial path "
                f"showed: set continuous = True on {type(self.sampler.problem.payoff).__name__}"
            )
        return features

    @cached
    def alive(self) -> Tensor | None:
        """(F+1, B, 1) the chance that the contract goes on after each fine date, if it can end."""
        sampler, problem = self.sampler, self.sampler.problem
        if self.features.alive is None or sampler.simulated.substeps == 1:
            return self.features.alive
        if not problem.traits.reads_fine_dates:
            return alive_by_date(problem, self.paths).T[..., None]
        alive = alive_by_date(problem, sampler.shown(self.paths)).T[..., None]
        return alive.repeat_interleave(sampler.refinement, 0)[: len(self.x) + 1]

    @property
    def barriers(self) -> dict[int, float]:
        """By side, the levels of the first price whose chance of a touch the contract reads."""
        _ = self.features  # Reading the paths fills them in.
        return self.paths.bridge.levels if self.process.signal is None else {}

    def while_alive(self, series: Tensor) -> Tensor:
        """(F, B, ...) times the chance that the contract is there at the start of each step."""
        if self.alive is None:
            return series
        return series * self.alive[:-1].view(*self.alive[:-1].shape, *[1] * (series.ndim - 3))

    def motion_under(self, u: Tensor) -> Motion:
        """On the same states, for another feedback (F, B, size)."""
        return Motion.stacked(list(map(self.process.motion, self.t, self.x, u)))

    @cached
    def intended_motion(self) -> Motion:
        return self.motion_under(self.decision.intended) if self.nudged else self.motion


def rolled(
    sampler: Sampler,
    draws: Draws,
    feedback: Feedback,
    history: Tensor | None = None,
    traced: bool = False,
) -> Rollout:
    """The paths that these draws drive. The sampler must be `on` their device.

    history: (B, F+1, state) paths to follow instead.
    traced: whether to keep gradients.
    """
    with torch.set_grad_enabled(traced):
        return _rolled(sampler, draws, feedback, history)


def _rolled(sampler: Sampler, draws: Draws, feedback: Feedback, history: Tensor | None) -> Rollout:
    process, grid = cast(FeedbackProcess, sampler.problem.process), sampler.simulated
    if history is None:
        signal = process.signal_path(grid, draws.dw, draws.jumps)
    else:
        signal = history[..., : -process.own_size]
    observer = Observer(sampler, signal, draws.uniform, draws.jumps)
    dw, spans = draws.dw.transpose(0, 1).contiguous(), np.diff(grid.dates).tolist()
    first = process.first_state(signal[:, 0]) if history is None else history[:, 0].contiguous()
    path, steps = [first], []
    variances: list[Tensor] = []
    for date, (t, span) in enumerate(zip(grid.fine_times(dw), spans, strict=False)):
        x, observed = path[-1], observer(path, variances)
        decision = feedback(date, t, x, observed)
        motion = process.motion(t, x, decision.taken)
        noise = dw[date] if decision.drift is None else dw[date].add(decision.drift, alpha=span)
        move = motion.shock(noise).add_(motion.drift, alpha=span)
        if history is None:
            path.append(process.moved(x, move, signal[:, date + 1]))
        else:
            path.append(history[:, date + 1].contiguous())
        variances += [] if draws.uniform is None else [motion.variance * span]
        steps.append((observed, decision, motion, move))

    seen, decisions, motions, moves = zip(*steps, strict=True)
    x, nudged = torch.stack(path), any(each.taken is not each.intended for each in decisions)
    intended, taken, drifts = zip(*decisions, strict=True)
    u, drift = torch.stack(intended), None if drifts[0] is None else torch.stack(drifts)
    shown = process.along(torch.stack(variances, 1)) if variances else process
    return Rollout(
        sampler,
        Paths(shown, grid, x.transpose(0, 1).contiguous(), draws.uniform, jumps=draws.jumps),
        x[:-1],
        torch.stack(seen),
        Decision(u, torch.stack(taken) if nudged else u, drift),
        Motion.stacked(list(motions)),
        torch.stack(moves),
        dw,
        nudged,
        history is None,
        observer.pays_now,
    )
