"""The pathwise dual of a convex control problem.

Let the controller know the whole path of the noise, and charge it a penalty whose mean is zero for
any policy. The mean of its best result then bounds the value (Rogers, "Pathwise stochastic optimal
control"). Our penalty is the hedge, made linear in the state and the control about the policy's
own. That keeps each path's problem concave, so that a tangent plane bounds its maximum.
"""

from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.control import flows
from lightning_fbsde.feedback.model import FeedbackModel
from lightning_fbsde.feedback.rollout import Draws, Rollout
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.model.schemes.discounted import deflator
from lightning_fbsde.problems.settlement import settle
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.tensors import slopes

_PATHS, _ITERATIONS = 512, 100
# Where a control has no bound, the tangent plane is followed for this many of its units.
_RADIUS = 100
# Concavity is also tried this far from the policy, in those units; and rounding this near to it.
_TRIED, _TINY = (0.3, 1, 3, 10), 1e-5
# As a share of what the paths pay.
_ROUNDING = 1e-4


def pathwise_gap(context: FeedbackContext, aim: Tensor) -> Moments | None:
    """(V,) the distance from the policy's value to the dual bound; None if a path refutes
    `convex`. The searches stop within a tenth of `aim` (V,)."""

    def task(i: int, seed: int) -> Tensor:
        size = min(context.piece, _PATHS // (2 * context.source.world_size) + 1)
        noise = context.sampler.noise(size, seed, context.source.like)
        rollout = context.model.roll(context.sampler, Draws.of(noise, context.sampler))
        return _searched(_Penalised(context.model, rollout), noise.generator, float(aim) / 10)

    found = context.tally().add(torch.cat(context.map(Purpose.CHOOSE_BOUND, 0, 2, task)))
    context.tick("dual")
    return None if found.mean[1] else Moments(found.paths, found.mean[:1], found.variance[:1])


class _Penalised:
    """What each path pays under any controls, less the penalty, signed so that more is better."""

    def __init__(self, model: FeedbackModel, rollout: Rollout) -> None:
        self.rollout, self.unit = rollout, model.unit
        process = self.process = cast(ControlledProcess, rollout.process)
        self.worth = deflator(rollout.sampler.problem, rollout.sampler.grid, rollout.x)
        with torch.enable_grad():
            x, a = (s.clone().requires_grad_() for s in (rollout.x, rollout.decision.intended))
            motion = Motion.stacked(list(map(process.motion, rollout.t, x, a)))
            drift, size = motion.drift * rollout.spans, process.own_size
            # Another control meets the step's noise from another state: where its drift leads.
            led = x + F.pad((drift - drift.detach())[..., -size:], (x.shape[2] - size, 0))
            seen = torch.cat([process.coordinates(led), rollout.observed[..., x.shape[2] :]], 2)
            expansion = model.expansion(rollout, model.inputs(seen))
            hedge = expansion.hedge(motion.shock(rollout.dw) + drift, motion, motion, rollout.spans)
            self.by_x, self.by_a = slopes((hedge * self.worth[:-1]).sum(), x, a)

    def __call__(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """Controls (F, B, controls) -> the values (B,), and their gradients."""
        rollout, process = self.rollout, self.process
        signal = rollout.paths.x[..., : -process.own_size].transpose(0, 1)
        with torch.enable_grad():
            a, path = a.clone().requires_grad_(), [rollout.x[0]]
            steps = zip(rollout.t, rollout.spans, a, rollout.dw, signal[1:], strict=True)
            for t, span, control, dw, ahead in steps:
                motion = process.motion(t, path[-1], control)
                path.append(process.moved(path[-1], motion.shock(dw) + motion.drift * span, ahead))
            x = torch.stack(path)
            paths = Paths(process, rollout.paths.grid, x.transpose(0, 1).contiguous())
            paid = settle(rollout.sampler.problem, paths)
            running = flows(process, rollout.t, x[:-1], a) * rollout.spans * self.worth[:-1]
            if paid.flows is not None:
                running = running + paid.flows.transpose(0, 1) * self.worth[1:]
            penalty = (self.by_x * (x[:-1] - rollout.x)).sum((0, 2))
            penalty = penalty + (self.by_a * (a - rollout.decision.intended)).sum((0, 2))
            value = process.sign * (
                (running.sum(0) + paid.terminal * self.worth[-1])[:, 0] - penalty
            )
            return value.detach(), slopes(value.sum(), a)[0]


def _searched(objective: _Penalised, generator: torch.Generator | None, slack: float) -> Tensor:
    """(B, 2) how far each path's maximum can lie above its value under the policy; and one where a
    tangent plane was seen to lie below the objective. By Barzilai and Borwein's steps."""
    process, unit, own = objective.process, objective.unit, objective.rollout.decision.intended
    low, high = (process.admissible(own + side * _RADIUS * unit) for side in (-1, 1))
    a, (first, slope) = own, objective(own)
    value, bound = first, torch.full_like(first, torch.inf)
    rounding, refuted = _ROUNDING * first.abs().mean(), torch.zeros_like(first, dtype=torch.bool)
    step = 0.1 / (slope * unit).abs().amax((0, 2)).clamp(min=1e-30)

    def tried(other: Tensor) -> tuple[Tensor, Tensor]:
        there, gradient = objective(other)
        plane = value + (slope * (other - a)).sum((0, 2))
        refuted.logical_or_(~(there <= plane + rounding + _ROUNDING * there.abs()))
        return there, gradient

    # Where large terms cancel, as shares and cash do, rounding is coarser. A tiny step shows it.
    near = process.admissible(own + _TINY * unit)
    rounding += 4 * (objective(near)[0] - first - (slope * (near - own)).sum((0, 2))).abs().max()
    for size in _TRIED:
        for shape in (own.shape, own.shape[1:]):
            nudge = own.new_empty(shape).normal_(generator=generator) * size * unit
            tried(process.admissible(own + nudge))
    for _ in range(_ITERATIONS):
        room = torch.maximum(slope * (low - a), slope * (high - a)).sum((0, 2))
        bound = torch.minimum(bound, value + room)
        if refuted.any() or (bound - value).mean() <= slack:
            break
        ahead = (a + step[:, None] * slope * unit.square()).clamp(low, high)
        there, gradient = tried(ahead)
        length = ((ahead - a) / unit.clamp(min=1e-30)).square().sum((0, 2))
        bend = ((slope - gradient) * (ahead - a)).sum((0, 2))
        step = (length / bend).where(bend > 0, 2 * step)
        a, value, slope = ahead, there, gradient
    return torch.stack([(bound - first).nan_to_num(0, 0, 0), refuted | ~bound.isfinite()], 1)
