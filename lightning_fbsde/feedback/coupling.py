"""A coupled FBSDE: X reads the networks' y and z, and one step of Newton's method corrects them.

With the networks frozen, each step leaves a residual r_n = V_{n+1} - V_n + f h + flows - hedge.
Let H(y, z) be f plus the mean growth of the expansion when X reads y and z. To first order, the
error e of the value then follows

    (1 - h dH/dy) e_n = r_n + (1 + (dH/dz - b) dW) e_{n+1},

on average. The actor learns the sampling drift b = dH/dz, which keeps those weights near one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.feedback.expansion import Expansion
from lightning_fbsde.feedback.model import FeedbackModel, Outcome
from lightning_fbsde.feedback.rollout import Decision, Feedback, Rollout
from lightning_fbsde.markets.coupled import CoupledSDE
from lightning_fbsde.markets.feedback import Motion
from lightning_fbsde.problems.settlement import paid_by_date
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.readings import driver_path
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import slopes

# In training, an error grows by at most this much a year of the maturity, back in time. Young
# networks can give any slope.
_FASTEST_GROWTH = 4


class Linearised(NamedTuple):
    """H on each fine step. All are (F, B, V, ...).

    Attributes:
        driver: f.
        by_y: (..., V) dH/dy, with the slope of the value in x held fixed.
        by_z: (..., V, noise) dH/dz.
    """

    driver: Tensor
    motion: Motion
    by_y: Tensor
    by_z: Tensor


class CoupledModel(FeedbackModel):
    def __init__(self, example: Rollout, hidden: Sequence[int]) -> None:
        super().__init__(example, hidden, example.process.noise_size)
        self.numbers *= 2  # The slopes of H take as much again.
        self.maturity = example.sampler.grid.maturity

    def feedback(self, sampler: Sampler, nudge: Tensor | None, steered: Tensor | float) -> Feedback:
        process, within = cast(CoupledSDE, sampler.problem.process), sampler.simulated.substeps
        value, expansion, actor = map(
            self._stepwise, (self.value_networks, self.expansion_networks, self.actor_networks)
        )
        share = steered / math.sqrt(self.maturity * self.actions)

        def decide(date: int, t: Tensor, x: Tensor, observed: Tensor) -> Decision:
            inputs = self._inputs_at(step := date // within, observed)
            excess = torch.addcmul(self.level[step], self.scale, value(step, inputs))
            y = self._over_payoff(excess, observed).contiguous()
            slope = self._slope(expansion(step, inputs), inputs)
            u = process.joined(y, process.z_from(t, x, y, slope))
            drift = self._action(actor(step, inputs), inputs) * share
            return Decision(u, u if nudge is None else u + nudge[date], drift)

        return decide

    @torch.no_grad()
    def prepare(self, sampler: Sampler, noise: Noise) -> None:
        process = cast(CoupledSDE, sampler.problem.process)
        still = process.trial_feedback(self.level, self.start[None], self.start.new_zeros(1, 1))
        paid = process.parted(still)[0][0]
        self.level.copy_(paid * (not self._pays_now))
        self.scale.copy_(0.1 * paid.abs().where(paid != 0, 1))
        self._fit_unit(process)

    def fit(self, rollout: Rollout) -> None:
        super().fit(rollout)
        self._fit_unit(cast(CoupledSDE, rollout.process))

    def _fit_unit(self, process: CoupledSDE) -> None:
        z = self.scale[:, None].expand(-1, self.actions) / math.sqrt(self.maturity * self.actions)
        self.unit.copy_(process.joined(self.scale, z) / 2)

    def outcome(self, rollout: Rollout, weighted: bool = False) -> Outcome:
        inputs = self.inputs(rollout.observed)
        expansion = self.expansion(rollout, inputs)
        linear, drift = self.linearised(rollout, expansion), rollout.decision.drift
        assert drift is not None
        one = torch.eye(self.values).to(inputs)
        onward = one * (1 - (drift * rollout.dw).sum(2))[..., None, None]
        onward = onward + (linear.by_z * rollout.dw[:, :, None, None]).sum(4)
        return self._outcome(rollout, inputs, expansion, linear, onward, weighted)

    def losses(self, rollout: Rollout) -> tuple[Outcome, Tensor]:
        inputs = self.inputs(rollout.observed)
        expansion = self.expansion(rollout, inputs)
        linear = self.linearised(rollout, expansion.mapped(Tensor.detach))
        linear = linear._replace(by_y=linear.by_y.clamp(max=_FASTEST_GROWTH / self.maturity))
        wanted = linear.by_z.diagonal(dim1=2, dim2=3).mean(3)
        wanted = wanted * math.sqrt(self.maturity * self.actions)
        actor = (self.action(inputs) - wanted).square().mean()
        return self._outcome(rollout, inputs, expansion, linear, None, False), actor

    def hamiltonian(
        self, rollout: Rollout, expansion: Expansion, dy: Tensor, dz: Tensor
    ) -> tuple[Tensor, Tensor, Motion]:
        """H (F, B, V) at y + dy, and the z of that plus dz; and its f and motion."""
        process, problem = cast(CoupledSDE, rollout.process), rollout.sampler.problem
        y, within = process.parted(rollout.decision.intended)[0] + dy, rollout.paths.grid.substeps
        states = driver_path(problem, rollout.paths, rollout.features, within).contiguous()
        drivers, motions = [], []
        for t, x, state, value, slope, more in zip(
            rollout.t, rollout.x, states, y, expansion.slope, dz, strict=False
        ):
            motion = Motion(x, process.g(t, x, value))
            z = motion.exposure(slope) + more
            motions.append(motion._replace(drift=process.f(t, x, value, z)))
            drivers.append(problem.driver.f(t, state, value, z))
        driver, motion = rollout.while_alive(torch.stack(drivers)), Motion.stacked(motions)
        growth = (expansion.slope * motion.drift[:, :, None]).sum(3) + expansion.of_noise(motion)
        return driver + growth, driver, motion

    def linearised(self, rollout: Rollout, expansion: Expansion) -> Linearised:
        process = cast(CoupledSDE, rollout.process)
        with torch.enable_grad():
            dy, dz = process.parted(torch.zeros_like(rollout.decision.intended))
            total, driver, motion = self.hamiltonian(
                rollout, expansion, dy.requires_grad_(), dz.requires_grad_()
            )
            rows = [slopes(each.sum(), dy, dz) for each in total.unbind(2)]
        by_y, by_z = (torch.stack(each, 2) for each in zip(*rows, strict=True))
        return Linearised(driver.detach(), motion.mapped(Tensor.detach), by_y, by_z)

    def _outcome(
        self,
        rollout: Rollout,
        inputs: Tensor,
        expansion: Expansion,
        linear: Linearised,
        onward: Tensor | None,
        weighted: bool,
    ) -> Outcome:
        """onward: (F, B, V, V) the factor of the next error; None for one."""
        features, spans = rollout.features, rollout.spans
        value = self.value(rollout, inputs)
        known = torch.cat([value.detach(), features.terminal[None]])
        income = linear.driver * spans + _paid(rollout)
        residual = (
            known.diff(dim=0)
            + income
            - expansion.hedge(rollout.move, rollout.motion, linear.motion, spans)
        )
        if expansion.slope.requires_grad:  # H reads z too, so its slope belongs in the gradient.
            dz = linear.motion.exposure(expansion.slope - expansion.slope.detach())
            residual = residual + (linear.by_z * dz[:, :, None]).sum((3, 4)) * spans
        implicit = torch.eye(self.values).to(spans) - linear.by_y * spans[..., None]
        kept = 1 / implicit if self.values == 1 else torch.linalg.inv_ex(implicit).inverse
        ratio = kept if onward is None else _product(kept, onward)
        errors = [torch.zeros_like(residual[0, :, :, None])]
        for own, factor in zip(
            _product(kept, residual[..., None]).flip(0), ratio.flip(0), strict=True
        ):
            errors.append(own + _product(factor, errors[-1]))
        realised = known[:-1] + torch.stack(errors[:0:-1])[..., 0]
        today, weight = 0 if features.today is None else features.today, None
        if weighted:
            reached = [torch.eye(self.values).to(spans).expand_as(ratio[0])]
            for factor in ratio[:-1]:
                reached.append(_product(reached[-1], factor))
            weight = _product(torch.stack(reached), kept)
        y0, unhedged = realised[0] + today, features.terminal + income.sum(0) + today
        return Outcome(y0, y0, unhedged, realised, value, weight)


def _product(left: Tensor, right: Tensor) -> Tensor:
    """That of matrices, most of which are single numbers."""
    return left * right if left.shape[-1] == 1 else left @ right


def _paid(rollout: Rollout) -> Tensor | float:
    """(F, B, V or 1) the contract's flows at the end of each fine step."""
    sampler = rollout.sampler
    if rollout.features.flows is None:
        return 0.0
    paid = paid_by_date(sampler.problem, sampler.shown(rollout.paths)).transpose(0, 1)[1:]
    between = len(rollout.x) // len(paid) - 1  # A user's class is not shown the refined dates.
    return F.pad(paid[:, None], (0, 0, 0, 0, between, 0)).flatten(0, 1)
