"""Control: the actor is the policy, and it climbs the Hamiltonian of the learned expansion."""

from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias.american import thinning_losses
from lightning_fbsde.feedback.expansion import Expansion
from lightning_fbsde.feedback.first_control import first_control
from lightning_fbsde.feedback.model import FeedbackModel, Outcome
from lightning_fbsde.feedback.pathwise import (
    Traced,
    continuous,
    differentiated,
    steers_without_noise,
)
from lightning_fbsde.feedback.rollout import Decision, Draws, Feedback, Rollout, rolled
from lightning_fbsde.feedback.trust_region import TrustRegion
from lightning_fbsde.markets.controlled import ControlledProcess
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.model.schemes.base import Hedged
from lightning_fbsde.model.schemes.discounted import DiscountedScheme, deflator
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError
from lightning_fbsde.tensors import reciprocal_or_zero, slopes


class ControlModel(FeedbackModel):
    """Attributes:
    rest: (controls,) the policy before training.
    pathwise: whether the actor climbs the paths' own derivatives, in place of the Hamiltonian.
    """

    rest: Tensor
    pathwise: Tensor

    def __init__(self, example: Rollout, hidden: Sequence[int]) -> None:
        process = cast(ControlledProcess, example.process)
        super().__init__(example, hidden, process.controls)
        if self.values > 1:
            raise SettingError(
                f"problem.payoff has {self.values} values, but {type(process).__name__} needs one: "
                "each would have a best control of its own"
            )
        self.register_buffer("rest", torch.zeros(process.controls))
        self.register_buffer("pathwise", torch.tensor(False))
        self.region = TrustRegion()

    # The policy

    def feedback(self, sampler: Sampler, nudge: Tensor | None, steered: Tensor | float) -> Feedback:
        process = cast(ControlledProcess, sampler.problem.process)
        actor, within = self._stepwise(self.actor_networks), sampler.simulated.substeps

        def decide(date: int, t: Tensor, x: Tensor, observed: Tensor) -> Decision:
            inputs = self._inputs_at(date // within, observed)
            action = self.region(self._action(actor(date // within, inputs), inputs))
            a = process.admissible(torch.addcmul(self.rest, self.unit, action)).contiguous()
            return Decision(a, a if nudge is None else process.admissible(a + nudge[date]))

        return decide

    @torch.no_grad()
    def prepare(self, sampler: Sampler, noise: Noise) -> None:
        def value(draws: Draws, a: Tensor) -> Tensor:
            return _paid(rolled(sampler, draws, lambda *_: Decision(a, a)))

        process, draws = cast(ControlledProcess, sampler.problem.process), Draws.of(noise, sampler)
        rest, unit = first_control(process, draws, value, self.piece(sampler))
        self.rest.copy_(rest)
        self.unit.copy_(unit)

    @torch.no_grad()
    def fit(self, rollout: Rollout) -> None:
        self.pathwise.fill_(False)
        super().fit(rollout)
        if steers_without_noise(rollout) and not rollout.sampler.problem.exercise.early:
            nudge = rollout.decision.taken - rollout.decision.intended
            self.pathwise.fill_(continuous(self._traced(rollout), nudge))

    def _traced(self, like: Rollout) -> Traced:
        def traced(nudge: Tensor) -> tuple[Rollout, Tensor]:
            feedback = self.feedback(like.sampler, nudge, 0.0)
            rollout = rolled(like.sampler, like.draws, feedback, traced=True)
            return rollout, _paid(rollout)

        return traced

    @torch.no_grad()
    def adjust(self, rollout: Rollout, outcome: Outcome, mean: Callable[[Tensor], Tensor]) -> None:
        super().adjust(rollout, outcome, mean)
        miss = (outcome.y0 - outcome.y0.mean()).abs().mean()
        action = (rollout.decision.intended - self.rest) * reciprocal_or_zero(self.unit)
        self.region.update(*mean(torch.stack([miss, action.abs().max()])))

    # Values

    def outcome(self, rollout: Rollout, weighted: bool = False) -> Outcome:
        inputs = self.inputs(rollout.observed)
        flow = _flows(rollout, rollout.decision.intended)
        expansion = self.expansion(rollout, inputs)
        return self._outcome(rollout, inputs, expansion, rollout.intended_motion, flow, weighted)

    def losses(self, rollout: Rollout) -> tuple[Outcome, Tensor]:
        process, inputs = cast(ControlledProcess, rollout.process), self.inputs(rollout.observed)
        expansion, a = self.expansion(rollout, inputs), rollout.decision.intended.clone()
        with torch.enable_grad():
            motion, flow = rollout.motion_under(a.requires_grad_()), _flows(rollout, a)
            worth = flow + expansion.mapped(Tensor.detach).mean(
                motion, motion.drift.detach(), rollout.spans
            )
            (uphill,) = slopes(process.sign * worth.sum(), a)
        motion = motion.mapped(Tensor.detach)
        outcome = self._outcome(rollout, inputs, expansion, motion, flow.detach())
        if self.pathwise:
            rollout, _, uphill = differentiated(self._traced(rollout), torch.zeros_like(a))
            a, inputs = rollout.decision.intended, self.inputs(rollout.observed.detach())
            uphill = process.sign * uphill.nan_to_num(0, 0, 0)
        # At a bound, only a pull back inside counts.
        action, edge = self.action(inputs), self.region.radius
        lowest = (a <= process.low.like(a)) | (action <= -edge)
        highest = (a >= process.high.like(a)) | (action >= edge)
        uphill = uphill * ~(lowest & (uphill < 0) | highest & (uphill > 0))
        return outcome, -(uphill * action).mean(1).sum(0) @ self.unit / self.scale[0]

    def _outcome(
        self,
        rollout: Rollout,
        inputs: Tensor,
        expansion: Expansion,
        motion: Motion,
        flow: Tensor,
        weighted: bool = False,
    ) -> Outcome:
        features, value = rollout.features, self.continuation(rollout, inputs)
        hedge = expansion.hedge(rollout.move, rollout.motion, motion, rollout.spans)
        scheme, bare = _scheme(rollout, hedge - flow), _scheme(rollout, -flow)
        if (strategy := foresight(features)) is None:
            y0, weight = scheme.price(), _weight(rollout, None) if weighted else None
            return Outcome(y0, y0, bare.price(), scheme.backward()[:-1], value, weight)
        rule = strategy.following(value.detach().__getitem__)
        y = scheme.backward(rule)
        y0 = scheme.with_today(y[0])
        return Outcome(
            y0,
            scheme.value(strategy),
            bare.value(rule),
            scheme.held(y),
            value,
            _weight(rollout, rule) if weighted else None,
            None if rollout.process.steps else thinning_losses(scheme, rule, y0),
        )


def flows(process: ControlledProcess, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    """(n, B, 1) a year, at the times (n,), states (n, B, state) and controls (n, B, controls)."""
    if "flow" not in process.overridden:
        return torch.zeros_like(x[..., :1])
    return torch.stack(list(map(process.flow, t, x, a)))[..., None]


def _flows(rollout: Rollout, a: Tensor) -> Tensor:
    """(F, B, 1) what each fine step pays under the controls (F, B, controls)."""
    rates = flows(cast(ControlledProcess, rollout.process), rollout.t, rollout.x, a)
    return rollout.while_alive(rates * rollout.spans)


def _paid(rollout: Rollout) -> Tensor:
    """(B,) in today's money, under the controls that were taken, with no hedge and no exercise."""
    return _scheme(rollout, -_flows(rollout, rollout.decision.taken)).price()[:, 0]


def _scheme(rollout: Rollout, taken: Tensor) -> DiscountedScheme:
    """taken: (F, B, 1) what each fine step takes from Y, in money at its start."""
    features, within = rollout.features, rollout.sampler.simulated.substeps
    if within > 1:
        worth = _deflator(rollout).unflatten(0, (-1, within))
        taken = (taken.unflatten(0, (-1, within)) * (worth / worth[:, :1])).sum(1)
    return DiscountedScheme(features, Hedged.by(taken))


def _deflator(rollout: Rollout) -> Tensor:
    """(F, 1, 1) at the start of each fine step."""
    sampler = rollout.sampler
    return deflator(sampler.problem, sampler.simulated.without_substeps, rollout.x)[:-1]


def _weight(rollout: Rollout, rule: Strategy | None) -> Tensor:
    weight = _deflator(rollout).expand(-1, rollout.x.shape[1], -1)
    if rule is not None:
        going = rule.course.going[:-1]
        weight = weight * going.repeat_interleave(rollout.sampler.simulated.substeps, 0)
    return weight[..., None]
