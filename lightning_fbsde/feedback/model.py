"""The networks of a problem with feedback, and what its two kinds must provide."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import clip_grad_norm_

from lightning_fbsde.estimation.bias.american import Thinning
from lightning_fbsde.feedback.expansion import FEW, Expansion, direction_count, directions
from lightning_fbsde.feedback.rollout import Draws, Feedback, Rollout, rolled
from lightning_fbsde.feedback.touches import COEFFICIENTS, SIDES, Touches
from lightning_fbsde.kernels.perceptron import perceptrons
from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.scaling import StepScaler, spread
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import full_precision, reciprocal_or_zero

# Spreads of the nudges of training, in units of the feedback. Half the paths get a steady one, and
# a small one anew on each step. The others get one whose mean over the path has this spread.
_STEADY, _SMALL, _JITTER = 0.5, 0.5, 0.25
_PIECE_NUMBERS = 2**26
# The share of its miss by which the value's level moves in an iteration.
_RECENTRING = 0.3
# A path has exploded if it goes this many times as far as all but a tenth do.
_EXPLODED = 30
_SURGE, _LEAST_NORM = 3, 1e-4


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
        usual_norms: (3,) those of the networks' gradients.
        vector: whether the payoff has an axis of values.
    """

    start: Tensor
    scale: Tensor
    level: Tensor
    reach: Tensor
    apart: Tensor
    unit: Tensor
    usual_norms: Tensor

    def __init__(self, example: Rollout, hidden: Sequence[int], actions: int) -> None:
        """actions: how many numbers the actor gives."""
        super().__init__()
        grid, inputs = example.sampler.grid, example.observed.shape[2]
        terminal = example.sampler.problem.payoff.terminal(example.sampler.shown(example.paths))
        self.vector, self.values = terminal.ndim == 2, terminal[0].numel()
        # It is a fair first y for X to read, and close to the value where exercise is a close call.
        problem = example.sampler.problem
        self._pays_now = example.pays_now and (problem.exercise.early or not problem.has_control)
        self.coordinates, self.actions = example.move.shape[2], actions
        # Like components share most of their coefficients, and learn them from all their noise.
        self.pooled = example.process.signal is None and self.coordinates > FEW
        each = self.coordinates + 2 * self.pooled
        elapsed = torch.tensor(grid.step_dates[:-1] / grid.maturity, dtype=torch.float32)

        def networks(outputs: int) -> StepNetworks:
            return StepNetworks(elapsed, inputs, hidden, outputs, "silu", shared=True)

        matrix = example.motion.diffusion[0, 0].numel()
        # About the numbers that one fine step of a path holds.
        self.numbers = 8 + 3 * inputs + 4 * matrix + self.values * (16 * self.coordinates)
        self.scaler = StepScaler(grid.steps, inputs)
        self.value_networks = networks(self.values)
        self._sizes = [each, each, direction_count(self.coordinates)]
        self._sizes.append(len(SIDES) * COEFFICIENTS * bool(example.barriers))
        self.expansion_networks = networks(self.values * sum(self._sizes))
        self.actor_networks = networks(each if actions == self.coordinates else actions)
        self.register_buffer("start", example.x[0, 0].clone())
        self.register_buffer("scale", torch.ones(self.values))
        self.register_buffer("level", torch.zeros(grid.steps, 1, self.values))
        self.register_buffer("reach", torch.ones(self.coordinates))
        self.register_buffer("apart", torch.zeros(self.coordinates))
        self.register_buffer("unit", torch.ones(example.decision.taken.shape[2]))
        self.register_buffer("usual_norms", torch.ones(3))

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

    def piece(self, sampler: Sampler) -> int:
        """How many of its paths one core may hold."""
        return max(_PIECE_NUMBERS // (self.numbers * sampler.simulated.fine_steps), 2)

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
        draws, nudge = Draws.of(noise, sampler), nudge * self.unit
        with full_precision(like.device):
            rollout = rolled(sampler, draws, self.feedback(sampler, nudge, steered))
            if (lost := _runaways(rollout)).all() or not lost.any():
                return rollout
            # A young feedback can make a few paths explode. Copies of others take their places.
            kept = (~lost).nonzero()[:, 0]
            rows = kept[places[:, 0] % len(kept)]
            feedback = self.feedback(sampler, nudge[:, rows], steered[rows])
            return rolled(sampler, draws.mapped(lambda each: each[rows]), feedback)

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
        self.level += self._miss(rollout, self.losses(rollout)[0])

    @torch.no_grad()
    def adjust(self, rollout: Rollout, outcome: Outcome, mean: Callable[[Tensor], Tensor]) -> None:
        """What an iteration changes beside the weights. mean: takes that over the ranks."""
        miss = mean(self._miss(rollout, outcome).nan_to_num(0))
        self.level += _RECENTRING * miss.clamp(-self.scale, self.scale)

    def _miss(self, rollout: Rollout, outcome: Outcome) -> Tensor:
        """(N, 1, V) the change of `level` that gives the value the mean that these paths show."""
        miss = self._by_step(outcome.realised - outcome.value).mean(1, keepdim=True)
        alive = rollout.features.alive
        return miss if alive is None else miss / alive[:-1].mean(1, True).clamp(min=0.05)

    def clip_gradients(self) -> Tensor:
        """(3,) the networks' norms, before each is cut to a few times its usual one. A single wild
        path would else move the feedback far enough to make more of them."""
        every = (self.value_networks, self.expansion_networks, self.actor_networks)
        limits = (_SURGE * self.usual_norms).clamp(_LEAST_NORM, 1)
        pairs = zip(every, limits.tolist(), strict=True)
        norms = torch.stack([clip_grad_norm_(each.parameters(), most) for each, most in pairs])
        self.usual_norms.lerp_(norms.nan_to_num(1).minimum(limits), 0.1)
        return norms

    def value_loss(self, outcome: Outcome) -> Tensor:
        """The mean square error of the value. Its mean on each date would be only noise to the
        hedge, whose own mean is zero, so that part trains the value alone."""
        errors = (outcome.realised - outcome.value) / self.scale
        means = (outcome.realised.detach() - outcome.value).mean(1) / self.scale
        return errors.var(1).mean() + means.square().mean()

    # The networks, on the inputs (n, B, features) of all steps or fine dates, or of one step

    def inputs(self, observed: Tensor) -> Tensor:
        return self.scaler(self._by_step(observed)).view_as(observed)

    def value(self, rollout: Rollout, inputs: Tensor, dates: slice = slice(None)) -> Tensor:
        """(n, B, V) that of going on, from all fine dates or some."""
        shown = inputs[dates]
        value = self.level + self.scale * self.value_networks(self._by_step(shown))
        value = self._over_payoff(value.reshape(*shown.shape[:2], -1), rollout.observed[dates])
        return value if rollout.alive is None else value * rollout.alive[:-1][dates]

    def continuation(self, rollout: Rollout, inputs: Tensor) -> Tensor:
        """(N, B, V) the same on the step dates. inputs: those of all fine dates."""
        return self.value(rollout, inputs, slice(None, None, rollout.paths.grid.substeps))

    def _over_payoff(self, excess: Tensor, observed: Tensor) -> Tensor:
        """The networks learn what the value adds to the payoff now, if that is observed."""
        if not self._pays_now:
            return excess
        return excess + observed[..., len(self.start) : len(self.start) + self.values]

    def expansion(self, rollout: Rollout, inputs: Tensor) -> Expansion:
        """Of shape (F, B, ...)."""
        outputs = rollout.while_alive(self._along(self.expansion_networks, inputs))
        parts = outputs.unflatten(-1, (self.values, -1)).split(self._sizes, -1)
        first, second = (self._by_component(part, inputs[..., None, :]) for part in parts[:2])
        size = self.scale[:, None] / math.sqrt(self.coordinates)
        return Expansion(
            first * (size / self.reach),
            second * (size / self.reach.square()),
            parts[2] * size,
            directions(first) / self.reach,
            self._touches(rollout, parts[3]),
        )

    def action(self, inputs: Tensor) -> Tensor:
        """(n, B, actions), of order one."""
        return self._action(self._along(self.actor_networks, inputs), inputs)

    def _touches(self, rollout: Rollout, outputs: Tensor) -> Touches | None:
        if not (outputs.shape[-1] and (levels := rollout.barriers)):
            return None
        scale, price = rollout.process.bridge_scale, rollout.x[..., :1]
        gap = torch.stack([scale.inside(price, *each).relu() for each in levels.items()], 3)
        own = outputs.unflatten(3, (len(SIDES), -1))[:, :, :, list(map(SIDES.index, levels))]
        amount, slope = (own * self.scale[:, None, None]).unbind(4)
        return Touches(amount, slope / self.reach[0], gap, gap.new_tensor([*levels]).expand_as(gap))

    def _slope(self, outputs: Tensor, inputs: Tensor) -> Tensor:
        """That part of the `expansion` alone, from its networks' outputs."""
        first = outputs.unflatten(-1, (self.values, -1))[..., : self._sizes[0]]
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


def _runaways(rollout: Rollout) -> Tensor:
    """(B,) whether each path has exploded."""
    far = rollout.move.abs().amax(0).nan_to_num(math.inf, math.inf)
    usual = far.kthvalue(math.ceil(0.9 * len(far)), 0).values
    return ((far > _EXPLODED * usual) & (usual > 0) | far.isinf()).any(1)
