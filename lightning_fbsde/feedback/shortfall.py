"""How far the networks' errors leave an estimate from the solution.

A policy's value is exact, but the best policy may gain more. Newton's step leaves terms of second
order. Both are sums over dates, and both rest on the expansion being right. So that is measured
too, at some states, on `Continuations` that take nothing from the networks but a control variate.
"""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.continuations import Continuations
from lightning_fbsde.feedback.control import ControlModel
from lightning_fbsde.feedback.coupling import CoupledModel
from lightning_fbsde.feedback.improvement import best_gain
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.coupled import CoupledSDE

# One step of improvement is measured on the present paths, and the solution's are others.
SAFETY = 2
_STATES, _FEWEST_STATES = 512, 96
_BRANCHES = (8, 32, 128, 512)
# With this many, a control's nudge lasts for this share of the dates. The effect of a volatility
# grows with the time, and its noise only with the root of that.
_MANY_BRANCHES, _HELD = 128, 0.04
# The most work of one experiment, in `FeedbackContext.numbers`.
_WORK = 2**31
# The size of an experiment's nudge, in units of the feedback.
_NUDGE = 2.0


class Shortfall(NamedTuple):
    """The moments (V,) over the states.

    Attributes:
        size: the sum over all dates, as each state shows it.
        noise: about what the noise of the continuations would show by itself.
    """

    size: Moments
    noise: Moments

    @property
    def allowance(self) -> Tensor:
        """(V,) what the interval leaves for it."""
        return SAFETY * (self.size.mean.relu() + self.size.stderr)

    @property
    def most(self) -> Tensor:
        """(V,) the same with two standard errors, so that a lucky sample does not end training."""
        return self.allowance + SAFETY * self.size.stderr

    @property
    def least(self) -> Tensor:
        """(V,) the same, with the error of the measurement the other way."""
        return SAFETY * (self.size.mean - self.size.stderr).relu()


def shortfall(context: FeedbackContext, aim: Tensor, index: int, share: float = 1.0) -> Shortfall:
    """With more continuations, while their noise matters beside `aim` (V,) and the work allows.

    index: keeps the paths of different calls apart. share: of the usual work.
    """
    controls, dates = isinstance(context.model, ControlModel), context.sampler.simulated.fine_steps
    paths = int(share * _WORK / context.numbers)
    for level, branches in enumerate(_BRANCHES):
        states = min(max(paths // (2 * branches), _FEWEST_STATES), _STATES)
        with torch.inference_mode(False), torch.no_grad():
            each = max(states // context.source.world_size, 2)
            held = max(round(_HELD * dates), 1) if controls and branches >= _MANY_BRANCHES else 1
            tried = Continuations(context, each, branches, held, len(_BRANCHES) * index + level)
            samples = (_of_policy if controls else _of_newton)(tried)
        found = Shortfall(*(context.tally().add(each) for each in samples))
        settled = (found.allowance <= aim) | (found.noise.mean <= found.size.mean / 4)
        if settled.all() or paths // (8 * branches) < _STATES / 2:
            break
    return found


def _of_policy(tried: Continuations) -> tuple[Tensor, Tensor]:
    """What the best control would gain at each state, if the Hamiltonian had the slope that the
    continuations show. Of several controls, that error's size is measured along one random line."""
    model, rollout = cast(ControlModel, tried.context.model), tried.rollout
    process, a = cast(ControlledProcess, rollout.process), tried.at_dates(rollout.decision.intended)
    signs = 2 * torch.empty_like(a).bernoulli_(generator=tried.generator) - 1
    nudge = _NUDGE * model.unit * signs
    halves = tried.surprises(nudge)[..., 0].unflatten(1, (2, -1)).mean(2)
    unit = model.unit.clamp(min=1e-30)
    apart = (process.admissible(a + nudge) - process.admissible(a - nudge)) / unit
    line = math.sqrt(a.shape[1]) * apart / apart.square().sum(1, True).clamp(min=1e-30) / unit
    mean, noise = halves.mean(1, True), halves.diff(dim=1) / 2
    errors = torch.cat([mean, halves, noise, 0 * noise], 1)[..., None] * line[:, None]
    gains = best_gain(tried, errors) * len(rollout.x)
    whole, by_half, by_noise, foreseen = gains.split([1, 2, 1, 1], 1)
    # Noise adds to the best gain in proportion to its variance, which is twice as large in a half.
    return 2 * whole - by_half.mean(1, True), by_noise - foreseen


def _of_newton(tried: Continuations) -> tuple[Tensor, Tensor]:
    """What Newton's step leaves out at each state, for the errors of y and z that are found there:
    the curvature of H along them, and the error of its slope."""
    model, rollout = cast(CoupledModel, tried.context.model), tried.rollout
    process, spans = cast(CoupledSDE, rollout.process), rollout.spans
    misses, dw = tried.misses()
    each = process.joined(misses, misses[..., None] * (dw / spans[tried.date])[:, :, None])
    first, second = each.unflatten(1, (2, -1)).mean(2).unbind(1)
    error = (first + second) / 2
    # Along the error, but far enough for float32 to show the effect.
    length = (error / model.unit).square().mean(1, True).sqrt().clamp(min=1e-12) / _NUDGE
    halves = tried.surprises(error / length).unflatten(1, (2, -1)).mean(2) * length[:, None] / 2

    expansion = model.expansion(rollout, model.inputs(rollout.observed))
    linear, weight = model.linearised(rollout, expansion), model.outcome(rollout, True).weight
    assert weight is not None

    def off_tangent(change: Tensor) -> Tensor:
        """(S, size) -> (F, S, V) H at the changed feedback, less what its slopes add."""
        dy, dz = process.parted(tried.on_dates(change))
        tangent = (linear.by_y * dy[:, :, None]).sum(3) + (linear.by_z * dz[:, :, None]).sum((3, 4))
        return model.hamiltonian(rollout, expansion, dy, dz)[0] - tangent

    def effect(bends: Tensor) -> Tensor:
        """(2, F, S, V), to each side -> (S, V) on y0."""
        return tried.at_dates((weight.abs() @ (bends.abs().mean(0) * spans)[..., None])[..., 0])

    # With many noises, the measured error is mostly noise. That bends H as much as the halves'
    # difference does, which is noise alone.
    along, by_noise = (
        torch.stack([off_tangent(change), off_tangent(-change)])
        for change in (error, (first - second) / 2)
    )
    left = effect(along - by_noise) + halves.mean(1).abs()
    noise = effect(by_noise - off_tangent(0 * error)) + halves.diff(dim=1)[:, 0].abs() / 2
    return left * len(rollout.x), noise * len(rollout.x)
