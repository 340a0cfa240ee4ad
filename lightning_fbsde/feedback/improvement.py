"""One step of policy improvement: a search for the best control at each of some states."""

from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.feedback.continuations import Continuations
from lightning_fbsde.feedback.control import flows, slopes
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.feedback import Motion

# The search starts from the policy, and from the best of this many random controls.
_RANDOM_STARTS = 32
# How far it goes from the policy, and its first step, in units of the control.
_RADIUS, _FIRST_STEP = 8, 0.1
_ITERATIONS = 20


def best_gain(tried: Continuations, errors: Tensor) -> Tensor:
    """(S, n) the most that one step under another control adds to y0, for whoever controls.

    errors: (S, n, controls) n slopes, each of which is added to that of the Hamiltonian in turn.
    """
    model, rollout, dates = tried.context.model, tried.rollout, tried.dates
    process, unit = cast(ControlledProcess, rollout.process), model.unit

    def by_date(values: Tensor) -> Tensor:
        """(S, ...) -> (dates, S / dates, 1, ...), with an axis for the controls to try."""
        return values.unflatten(0, (len(dates), -1))[:, :, None]

    def at_states(series: Tensor) -> Tensor:
        return by_date(tried.at_dates(series))

    expansion = model.expansion(rollout, model.inputs(rollout.observed)).mapped(at_states)
    x, own = at_states(rollout.x), at_states(rollout.decision.intended)
    centre, t, span = at_states(rollout.motion.drift), rollout.t[dates], rollout.spans[dates, None]
    weight = at_states(cast(Tensor, model.outcome(rollout, weighted=True).weight))[..., 0, 0]
    alive = at_states(rollout.while_alive(torch.ones_like(rollout.x[..., :1])))

    def worth(a: Tensor, error: Tensor) -> Tensor:
        """Each (dates, S / dates, m, controls) -> (dates, S / dates, m)."""
        given = (t, x.expand(-1, -1, a.shape[2], -1).flatten(1, 2), a.flatten(1, 2))
        motion = Motion.stacked(list(map(process.motion, *given)))
        motion = motion.mapped(lambda each: each.unflatten(1, a.shape[1:3]))
        paid = flows(process, *given).unflatten(1, a.shape[1:3]) * alive * span
        foreseen = (paid + expansion.mean(motion, centre, span))[..., 0]
        value = process.sign * (weight * foreseen + (error * (a - own)).sum(3))
        return value.nan_to_num(-torch.inf)

    def within_reach(a: Tensor) -> Tensor:
        return process.admissible(a.clamp(own - _RADIUS * unit, own + _RADIUS * unit))

    errors = by_date(errors)[:, :, 0]
    moves = own.new_empty(*own.shape[:2], _RANDOM_STARTS, len(unit))
    sizes = torch.linspace(0, _RADIUS / 2, _RANDOM_STARTS).to(own)[:, None]
    random = within_reach(own + moves.normal_(generator=tried.generator) * sizes * unit)
    pick = worth(random, errors[:, :, :1])[..., 1:].argmax(2)[..., None, None] + 1
    starts = torch.cat([own, random.take_along_dim(pick, 2)], 2)
    a = starts.repeat_interleave(errors.shape[2], 2).requires_grad_()
    errors = errors.repeat(1, 1, 2, 1)

    # Rprop takes each number by the sign of its own slope, so all the searches run as one.
    scaled = torch.zeros_like(a, requires_grad=True)
    optimiser = torch.optim.Rprop([scaled], _FIRST_STEP, etas=(0.5, 1.5), maximize=True)
    first, best = a.detach(), worth(own, errors[:, :, :1])
    before = best
    for _ in range(_ITERATIONS):
        with torch.enable_grad():
            a = within_reach(first + scaled.detach() * unit).requires_grad_()
            value = worth(a, errors)
            scaled.grad = slopes(value.sum(), a)[0].nan_to_num(0)
        best = torch.maximum(best, value.detach())
        scaled.copy_((a - first) / unit.clamp(min=1e-30))
        optimiser.step()
    return (best - before).unflatten(2, (2, -1)).amax(2).flatten(0, 1)
