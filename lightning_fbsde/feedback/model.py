"""The networks of a problem with feedback, and what its two kinds must provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_fbsde.estimation.bias.american import Thinning
from lightning_fbsde.feedback.expansion import FEW, Expansion, direction_count, directions
from lightning_fbsde.feedback.rollout import Draws, Feedback, Rollout, rolled
from lightning_fbsde.kernels.perceptron import perceptrons
from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.scaling import StepScaler, spread
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import full_precision, reciprocal_or_zero

# Spreads of the nudges of training, in units of the feedback. Half the paths get a steady one, and
# a small one anew on each step. The others get one whose mean over the path has this spread.
_STEADY, _SMALL, _JITTER = 0.5, 0.5, 0.25


class Outcome(NamedTuple):
    """What B paths were worth, hedged, in today's money.

    Attributes:
        y0: (B, V) under the learned feedback and any learned exercise rule.
        foreseen: (B, V) the same if whoever exercises knows the future.
        unhedged: (B, V) y0 without its hedge.
        realised: (n, B, V) what each path went on to be worth from each date.
        value: (n, B, V) the value network's forecast of that.
        weight: (F, B, V, V) the effect on y0 of a payment in each fine step, if it is asked for.
        thinning: with exercise at any time, what fewer dates would lose.
    """

    y0: Tensor
    foreseen: Tensor
    unhedged: Tensor
    realised: Tensor
    value: Tensor
    weight: Tensor | None = None
    thinning: Thinning[Tensor] | None = None


class FeedbackModel(nn.Module, ABC):
    """Three networks of what is observed: the value, its `Expansion`, and an actor, which steers
    the paths. Each has N steps, and a step's weights serve every fine date within it.

    Attributes:
        start: (state,) X at time 0.
        scale: (V,) the spread of what is paid.
        level: (N, 1, V) the mean value on each step.
        reach: (D,) the spread of each coordinate's whole move.
        apart: (D,) if `pooled`, how far each one's mean lies from that of all, in its spreads.
        unit: (size,) a typical change of the feedback.
        vector: whether the payoff has an axis of values.
    """

    start: Tensor
    scale: Tensor
    level: Tensor
    reach: Tensor
    apart: Tensor
    unit: Tensor

    def __init__(self, example: Rollout, hidden: Sequence[int], actions: int) -> None:
        """actions: how many numbers the actor gives."""
        super().__init__()
        grid, inputs = example.sampler.grid, example.observed.shape[2]
        terminal = example.sampler.problem.payoff.terminal(example.sampler.shown(example.paths))
        self.vector, self.values = terminal.ndim == 2, terminal[0].numel()
        self.coordinates, self.actions = example.move.shape[2], actions
        # Like components share most of their coefficients, and learn them from all their noise.
        self.pooled = example.process.signal is None and self.coordinates > FEW
        each = self.coordinates + 2 * self.pooled
        elapsed = torch.tensor(grid.step_dates[:-1] / grid.maturity, dtype=torch.float32)

        def networks(outputs: int) -> StepNetworks:
            return StepNetworks(elapsed, inputs, hidden, outputs, "silu", shared=True)

        matrix = example.motion.diffusion[0, 0].numel()
        # About the numbers that one fine step of a path holds.
        self.numbers = 40 + 3 * inputs + 4 * matrix + self.values * (16 * self.coordinates)
        self.scaler = StepScaler(grid.steps, inputs)
        self.value_networks = networks(self.values)
        self.expansion_networks = networks(
            self.values * (2 * each + direction_count(self.coordinates))
        )
        self.actor_networks = networks(each if actions == self.coordinates else actions)
        self.register_buffer("start", example.x[0, 0].clone())
        self.register_buffer("scale", torch.ones(self.values))
        self.register_buffer("level", torch.zeros(grid.steps, 1, self.values))
        self.register_buffer("reach", torch.ones(self.coordinates))
        self.register_buffer("apart", torch.zeros(self.coordinates))
        self.register_buffer("unit", torch.ones(example.decision.taken.shape[2]))

    # The two kinds

    @abstractmethod
    def prepare(self, sampler: Sampler, noise: Noise) -> None:
        """Find a first feedback, and its `unit`."""

    @abstractmethod
    def feedback(self, sampler: Sampler, nudge: Tensor | None, steered: Tensor | float) -> Feedback:
        """nudge: (F, B, size) added to it. steered: (B, 1) the share of any sampling drift."""

    @abstractmethod
    def outcome(self, rollout: Rollout, weighted: bool = False) -> Outcome:
        """For an estimate. weighted: whether to work out its `weight`."""

    @abstractmethod
    def losses(self, rollout: Rollout) -> tuple[Outcome, Tensor]:
        """For training: an outcome with gradients for the expansion, and the actor's loss."""

    # Paths

    def roll(
        self, sampler: Sampler, draws: Draws, nudge: Tensor | None = None, steered: bool = True
    ) -> Rollout:
        """Under the learned feedback, plus any nudge (F, B, size), and any sampling drift."""
        with full_precision(self.start.device):
            return rolled(sampler, draws, self.feedback(sampler, nudge, float(steered)))

    def replay(self, sampler: Sampler, x: Tensor) -> Rollout:
        """The feedback along given paths (B, F+1, state), whose noise is not known."""
        dw = x.new_zeros(len(x), x.shape[1] - 1, sampler.problem.process.noise_size)
        with full_precision(self.start.device):
            return rolled(sampler, Draws(dw, None, None), self.feedback(sampler, None, 0.0), x)

    def explore(self, sampler: Sampler, noise: Noise) -> Rollout:
        """With random nudges. They show the value's slope where there is no noise to show it, and
        lead to states that a better feedback might reach."""
        (size, dates, _), like = noise.dw.shape, self.start

        def normal(*shape: int) -> Tensor:
            return like.new_empty(*shape, len(self.unit)).normal_(generator=noise.generator)

        places = torch.arange(size, device=like.device)[:, None]
        jitter = torch.where(places % 2 > 0, _SMALL, _JITTER * math.sqrt(dates))
        nudge = jitter * normal(dates, size) + _STEADY * normal(size) * (places % 2)
        steered = (places % 8 < 6).to(like.dtype)
        with full_precision(like.device):
            feedback = self.feedback(sampler, nudge * self.unit, steered)
            return rolled(sampler, Draws.of(noise, sampler), feedback)

    def hedge_today(self, rollout: Rollout) -> tuple[Tensor, Tensor | None]:
        """The networks' Z (V, noise) at time 0, and any holdings (V, assets)."""
        z, holdings = self.hedges(rollout)
        return z[0, 0], None if holdings is None else holdings[0, 0]

    def hedges(self, rollout: Rollout) -> tuple[Tensor, Tensor | None]:
        """The same on every fine step, (F, B, V, ...)."""
        slope = self.expansion(rollout, self.inputs(rollout.observed)).slope
        return rollout.motion.exposure(slope), rollout.process.holdings_of(rollout.x, slope)

    # Scaling

    @torch.no_grad()
    def fit(self, rollout: Rollout) -> None:
        """Scale inputs and outputs to these paths, which move as the feedback is learnt."""
        observed = self._by_step(rollout.observed)
        self.scaler.mean.copy_(observed.mean(1, keepdim=True))
        # One spread for all steps, so that an input means much the same on each.
        deviation = (observed - self.scaler.mean).square().mean((0, 1)).sqrt()
        noticed = deviation > 1e-5 * observed.abs().mean((0, 1))
        self.scaler.gain.copy_(reciprocal_or_zero(deviation * noticed))
        if self.pooled:
            mean, gain = (
                s[..., : self.coordinates].mean((0, 1)) for s in (observed, self.scaler.gain)
            )
            self.apart.copy_((mean - mean.mean()) * gain)
        reach = spread(rollout.move.sum(0), 0)[0]
        self.reach.copy_(reach.where(reach > 0, 1))
        outcome = self.losses(rollout)[0]
        scale = spread(outcome.unhedged, 0)[0]
        scale = scale.where(scale > 0, outcome.unhedged.abs().mean(0))
        self.scale.copy_(scale.where(scale > 0, 1))
        self.level += self.miss(rollout, self.losses(rollout)[0])

    @torch.no_grad()
    def miss(self, rollout: Rollout, outcome: Outcome) -> Tensor:
        """(N, 1, V) the change of `level` that gives the value the mean that these paths show."""
        miss = self._by_step(outcome.realised - outcome.value).mean(1, keepdim=True)
        alive = rollout.features.alive
        return miss if alive is None else miss / alive[:-1].mean(1, True).clamp(min=0.05)

    def value_loss(self, outcome: Outcome) -> Tensor:
        """The mean square error of the value. Its mean on each date would be only noise to the
        hedge, whose own mean is zero, so that part trains the value alone."""
        errors = (outcome.realised - outcome.value) / self.scale
        means = (outcome.realised.detach() - outcome.value).mean(1) / self.scale
        return errors.var(1).mean() + means.square().mean()

    # The networks, on the inputs (n, B, features) of all steps or fine dates, or of one step

    def inputs(self, observed: Tensor) -> Tensor:
        return self.scaler(self._by_step(observed)).view_as(observed)

    def value(self, inputs: Tensor) -> Tensor:
        """(n, B, V), for a contract that is alive."""
        value = self.level + self.scale * self.value_networks(self._by_step(inputs))
        return value.reshape(*inputs.shape[:2], -1)

    def continuation(self, rollout: Rollout, inputs: Tensor) -> Tensor:
        """(N, B, V) the value of going on from each step date. inputs: those of all fine dates."""
        features, value = rollout.features, self.value(inputs[:: rollout.paths.grid.substeps])
        value = value if features.alive is None else value * features.alive[:-1]
        if features.exercise is None or not features.problem.exercise.early:
            return value
        return value + features.exercise[:-1]  # Where the decision is close, the rest is small.

    def expansion(self, rollout: Rollout, inputs: Tensor) -> Expansion:
        """Of shape (F, B, ...)."""
        outputs = self._along(self.expansion_networks, inputs)
        return self._expansion(rollout.while_alive(outputs), inputs)

    def action(self, inputs: Tensor) -> Tensor:
        """(n, B, actions), of order one."""
        return self._action(self._along(self.actor_networks, inputs), inputs)

    def _expansion(self, outputs: Tensor, inputs: Tensor) -> Expansion:
        each = self.coordinates + 2 * self.pooled
        first, second, cross = outputs.unflatten(-1, (self.values, -1)).tensor_split(
            [each, 2 * each], -1
        )
        first, second = (self._by_component(part, inputs[..., None, :]) for part in (first, second))
        size = self.scale[:, None] / math.sqrt(self.coordinates)
        return Expansion(
            first * (size / self.reach),
            second * (size / self.reach.square()),
            cross * size,
            directions(first) / self.reach,
        )

    def _slope(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """That part of `_expansion` alone."""
        first = outputs.unflatten(-1, (self.values, -1))[..., : self.coordinates + 2 * self.pooled]
        size = self.scale[:, None] / math.sqrt(self.coordinates)
        return self._by_component(first, inputs[..., None, :]) * (size / self.reach)

    def _action(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        return self._by_component(outputs, inputs) if self.actions == self.coordinates else outputs

    def _by_component(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """If `pooled`, the first two are a level for all, and a slope in each one's own state."""
        if not self.pooled:
            return outputs
        level, slope, own = outputs.tensor_split([1, 2], -1)
        state = (inputs[..., : self.coordinates] + self.apart) / self.apart.square().mean().add(
            1
        ).sqrt()
        return torch.addcmul(own + level, slope, state)

    def _along(self, networks: StepNetworks, inputs: Tensor) -> Tensor:
        return networks(self._by_step(inputs)).reshape(*inputs.shape[:2], -1)

    def _by_step(self, series: Tensor) -> Tensor:
        """(n, B, k) -> (N, n B / N, k)."""
        return series.reshape(len(self.level), -1, series.shape[2])

    def _stepwise(self, networks: StepNetworks) -> Callable[[int, Tensor], Tensor]:
        """The networks as a function of one step and its inputs (B, features)."""
        layers = networks.of_steps()

        @cache
        def of_step(step: int) -> list[tuple[Tensor, Tensor]]:
            return [(weight, bias[step : step + 1]) for weight, bias in layers]

        return lambda step, inputs: perceptrons(inputs[None], of_step(step), "silu")[0]

    def _inputs_at(self, step: int, observed: Tensor) -> Tensor:
        return self.scaler(observed[None], slice(step, step + 1))[0]
