"""A look far from the policy's paths, for a reward that no small change of it would find."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.feedback.context import FeedbackContext
from lightning_fbsde.feedback.control import ControlModel
from lightning_fbsde.feedback.rollout import Decision, Draws, rolled
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.sampling.seeds import Purpose

# The most paths, and the boldest control in its units.
_PATHS, _BOLDEST = 2048, 64
# A path with more than this multiple of the policy's variance may be merely lucky.
_WILDER = 2


def finds_better(context: FeedbackContext) -> bool:
    """Whether some path under a bold constant control ends far above the policy's value.

    Under the true hedge no path does, whatever its control: it gives up the control's loss and
    keeps none of its luck. So the networks have missed something there.
    """
    model, sampler = cast(ControlModel, context.model), context.sampler
    process = cast(ControlledProcess, context.problem.process)

    def task(i: int, seed: int) -> Tensor:
        noise = sampler.noise(min(context.piece, _PATHS) // 2, seed, context.source.like)
        draws, size = Draws.of(noise, sampler), len(noise.dw)
        line = model.rest.new_empty(size, process.controls).normal_(generator=noise.generator)
        reach = _BOLDEST ** torch.linspace(0, 1, size).to(line)[:, None]
        a = process.admissible(model.rest + model.unit * reach * line)
        own, bold = model.roll(sampler, draws), rolled(sampler, draws, lambda *_: Decision(a, a))
        usual, found = (model.outcome(replace(r, simulated=False)).y0[:, 0] for r in (own, bold))
        variance = [each.motion.variance.mean(0) for each in (own, bold)]
        calm = (variance[1] <= _WILDER * variance[0].mean(0)).all(1)
        far = torch.maximum(model.scale, 2 * (usual - usual.mean()).abs().max())
        return (calm & (process.sign * (found - usual.mean()) > far)).any()

    try:
        seen = any(context.map(Purpose.STRESS, 0, 2, task))
    except Exception:  # A user's class need have no meaning that far away.
        seen = False
    return bool(context.tally().add(context.source.like.new_tensor([[seen]])).mean)
