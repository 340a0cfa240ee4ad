"""One step of policy improvement: a search for the best control at each of some states."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.feedback.continuations import Continuations
from lightning_fbsde.feedback.control import flows
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.tensors import dot, slopes

# Controls (..., m, controls) -> their values (..., m).
Objective = Callable[[Tensor], Tensor]

# One search starts from the best of this many random controls.
_RANDOM_STARTS = 32
# In units of the control: how far a search goes, how far it follows a hill, and its first step.
_RADIUS, _HILL, _FIRST_STEP = 8, 10_000, 0.1
_ITERATIONS = 25
# Half way up to the top of a parabola is three quarters of its height. On a slope it is a half.
_ROUND = 0.65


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
    # Where no noise shows it, the curvature is a guess. In the drift it vanishes with the step, and
    # a convex problem can only lose by it.
    tangent = process.convex or not process.steps

    def worth(a: Tensor, error: Tensor) -> Tensor:
        """Each (dates, S / dates, m, controls) -> (dates, S / dates, m)."""
        given = (t, x.expand(-1, -1, a.shape[2], -1).flatten(1, 2), a.flatten(1, 2))
        motion = Motion.stacked(list(map(process.motion, *given)))
        motion = motion.mapped(lambda each: each.unflatten(1, a.shape[1:3]))
        paid = flows(process, *given).unflatten(1, a.shape[1:3]) * alive * span
        about = motion.drift if tangent else centre
        shift = dot(expansion.slope, ((about - centre) * span)[..., None, :])
        foreseen = (paid + shift + expansion.mean(motion, about, span))[..., 0]
        value = process.sign * (weight * foreseen + (error * (a - own)).sum(3))
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    errors = by_date(errors)[:, :, 0]
    starts = torch.cat(
        [own, _best_random(tried, own, partial(worth, error=errors[:, :, :1])), own], 2
    )
    reach = own.new_tensor([_RADIUS, _RADIUS, _HILL])[:, None] * unit
    starts, reach = (each.repeat_interleave(errors.shape[2], -2) for each in (starts, reach))
    before, objective = (
        worth(own, errors[:, :, :1]),
        partial(worth, error=errors.repeat(1, 1, 3, 1)),
    )
    limits = (process.admissible(own - reach), process.admissible(own + reach))
    a, best = _climbed(objective, starts, *limits, unit)
    near, other, far = (best - before).chunk(3, 2)
    # Far away the expansion is a poor guide, so only a top that it clearly shows counts.
    hill = (objective((a + own) / 2) - before).chunk(3, 2)[2] >= _ROUND * far
    return torch.stack([near, other, far.where(hill, 0)]).amax(0).flatten(0, 1)


def _best_random(tried: Continuations, own: Tensor, objective: Objective) -> Tensor:
    """(..., 1, controls) -> the same shape."""
    process, unit = cast(ControlledProcess, tried.rollout.process), tried.context.model.unit
    moves = own.new_empty(*own.shape[:2], _RANDOM_STARTS, len(unit))
    sizes = torch.linspace(0.5, _RADIUS / 2, _RANDOM_STARTS).to(own)[:, None]
    moves = (moves.normal_(generator=tried.generator) * sizes).clamp(-_RADIUS, _RADIUS)
    random = process.admissible(own + moves * unit)
    return random.take_along_dim(objective(random).argmax(2)[..., None, None], 2)


def _climbed(
    objective: Objective, start: Tensor, low: Tensor, high: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor]:
    """The best controls that are found, and their values. Rprop takes each number by the sign of
    its own slope, so all the searches run as one."""
    scaled = torch.zeros_like(start, requires_grad=True)
    optimiser = torch.optim.Rprop([scaled], _FIRST_STEP, (0.5, 1.7), (0, _HILL), maximize=True)
    found, best = start, objective(start)
    for _ in range(_ITERATIONS):
        a = (start + scaled * unit).clamp(low, high)
        with torch.enable_grad():
            value = objective(a.requires_grad_())
            scaled.grad = slopes(value.sum(), a)[0].nan_to_num(0)
        found, best = a.where((value > best)[..., None], found), torch.maximum(best, value)
        scaled.copy_((a - start) / unit.clamp(min=1e-30))
        optimiser.step()
    return found, best
