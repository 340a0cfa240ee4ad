"""The networks of a solver, put together."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.model.embedding import Embedding
from lightning_fbsde.model.inputs import StepInputs
from lightning_fbsde.model.martingale import Hedge, Martingale
from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.own_network import OwnNetwork
from lightning_fbsde.model.scaling import spread
from lightning_fbsde.model.schemes.base import Hedged, Scheme
from lightning_fbsde.model.schemes.choice import scheme_for
from lightning_fbsde.model.schemes.euler import EulerScheme
from lightning_fbsde.model.schemes.pilot import pilot_scheme
from lightning_fbsde.model.schemes.tangent import TangentScheme
from lightning_fbsde.model.settings import ModelSettings
from lightning_fbsde.model.sharing import Sharing
from lightning_fbsde.model.steering import Steering
from lightning_fbsde.model.strategies import foresight, mode_loss
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.model.value import ContinuationValue
from lightning_fbsde.sampling.batch import Batch, PathFeatures
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.tensors import full_precision


class Model(nn.Module):
    """Path -> inputs -> hedge and continuation value. Only the networks use mixed precision.

    It holds no problem: each batch brings its own, so the same weights serve another market.

    Attributes:
        tighten: leave dates where exercise pays nothing out of the max-projection.
        start: (state,) X at time 0.
        scale: (V,) the payoff's spread on the pilot batch.
        values: how many prices there are.
        vector: whether the payoff has an axis of values. Tensors here always have one, V. For a
            contract with choices, the networks' values have its modes on that axis.
    """

    start: Tensor

    def __init__(
        self, sampler: Sampler, settings: ModelSettings, example: PathFeatures, tighten: bool = True
    ) -> None:
        super().__init__()
        problem, grid = example.problem, example.grid
        self.settings, self.tighten = settings, tighten
        self.values = example.terminal.shape[1]
        still = example.x[0, :, None].expand(-1, grid.fine_steps + 1, -1)
        with full_precision(still.device):
            self.vector = problem.payoff.terminal(Paths(problem.process, grid, still)).ndim == 2
        self.register_buffer("start", example.x[0, 0].clone())

        embedding = None
        if settings.embedding and not sampler.precomputes_signature:
            embedding = Embedding(
                settings.embedding, example.path[0].shape[2], settings.embedding_size
            )
        self.inputs = StepInputs(
            sampler, embedding, example, settings.stationary, settings.intrinsic
        )
        self.hedge_inputs = (
            self.inputs.size if settings.state_inputs else self.inputs.signature_size
        )
        modes = problem.exercise.modes
        sharing = None if modes is None else Sharing(grid.steps, len(modes))
        self.martingale = Martingale(example, sharing.heads if sharing else self.values, settings)
        elapsed = torch.tensor(grid.step_dates[:-1] / grid.maturity, dtype=torch.float32)
        self.networks = _hedge_networks(
            settings, elapsed, self.hedge_inputs, self.martingale.outputs
        )
        values = self.values if modes is None else len(modes)
        self.value = ContinuationValue(elapsed, self.inputs.size, values, sharing, settings)
        self.steering = Steering(grid.steps, problem.process.noise_size)

    @classmethod
    def untrained(cls, source: Source, settings: ModelSettings, tighten: bool) -> "Model":
        """For a source that the settings have adapted. Its weights come from the source's seed, so
        they are the same on every rank."""
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(source.seeds(Purpose.WEIGHTS, 0)[0])
            example = source.batch(Purpose.PILOT, 0, 2).features
            return cls(source.sampler, settings, example, tighten).to(source.like)

    @property
    def has_own_networks(self) -> bool:
        return any(isinstance(each, OwnNetwork) for each in (self.networks, self.value.networks))

    def require_adapted(self, inputs: Tensor, dates: Tensor) -> None:
        """Raise `SettingError` if a user's network reads the future, or other paths, on these
        inputs (N, B, features) of the step dates (N,)."""
        hedge = (self.networks, inputs[..., : self.hedge_inputs])
        for networks, given in (hedge, (self.value.networks, inputs)):
            if isinstance(networks, OwnNetwork):
                networks.require_adapted(given, dates)

    @property
    def scale(self) -> Tensor:
        scale = self.value.scale
        return scale.amax(0, keepdim=True) if self.value.sharing else scale

    def adapt(self, sampler: Sampler) -> Sampler:
        """Any sampler of the right shapes, in the form that these weights take."""
        start, trained = sampler.problem.start_state, self.start.tolist()
        moved = not np.allclose(start, trained, 1e-5, 0)
        sampler = self.steering.adapt(self.settings.adapt(sampler))
        return replace(sampler, origin=tuple(trained) if moved else None)

    def hedge(self, inputs: Tensor, features: PathFeatures) -> Hedge:
        """Z and the other martingale coefficients at every step."""
        outputs = self.networks(inputs[..., : self.hedge_inputs])
        with full_precision(outputs.device):
            return self.martingale.hedge(outputs, features)

    def z(self, inputs: Tensor, features: PathFeatures) -> Tensor:
        """(N, B, V, noise)."""
        return self._by_mode(self.hedge(inputs, features).z)

    def scheme(
        self, inputs: Tensor, batch: Batch, continuation: Tensor | None = None, squares: bool = True
    ) -> Scheme:
        """continuation: the value network's (N, B, V), if it is at hand.
        squares: whether the martingale has its terms in u^2 - 1.
        """
        features, hedge = batch.features, self.hedge(inputs, batch.features)
        hedge = hedge if squares else hedge.without_squares()

        @cache
        def held() -> Tensor:
            return (self.value(inputs, features) if continuation is None else continuation).detach()

        return self.hedged_by(hedge, batch, held)

    def hedged_by(self, hedge: Hedge, batch: Batch, held: Callable[[], Tensor]) -> Scheme:
        """`scheme`, from a hedge that is at hand. held: gives the continuation value."""
        features, increments = batch.features, self._by_mode(self.martingale(hedge, batch))
        z = cache(lambda: self._by_mode(hedge.z))

        def jumps() -> Tensor | float:
            part = self.martingale.of_jumps(hedge, batch)
            return self._by_mode(part) if isinstance(part, Tensor) else part

        hedged = Hedged(z, increments, batch.increments.dw, held, self.value.scale, jumps)
        return scheme_for(features.problem)(features, hedged)

    def for_training(self, scheme: Scheme) -> Scheme:
        """The scheme that the loss runs, with the same hedge."""
        if self.settings.paper:
            return EulerScheme(scheme.features, scheme.hedged)
        return scheme.for_training()

    def rule(self, inputs: Tensor, features: PathFeatures) -> Strategy | None:
        """The learned one; None if there is nothing to decide."""
        strategy = foresight(features, self.tighten)
        return strategy and strategy.following(partial(self.value, inputs, features))

    def fit(self, pilot: Batch) -> Tensor:
        """Scale inputs and outputs on a pilot batch. Returns its plain estimate of Y_0, (V,)."""
        features = pilot.features
        self.start.copy_(features.x[0, 0])
        self.inputs.fit(features)
        scheme = pilot_scheme(self.scheme(self.inputs(features), pilot))
        # Perfect foresight is too high in general, but exact when nothing is random.
        y = scheme.backward(foresight(features))
        risk = torch.maximum(spread(scheme.backward()[0], 0)[0], spread(y[0], 0)[0])
        if features.problem.exercise.modes:  # Not every mode can be today's.
            possible = mode_loss.possible(features, after=True)[:-1]
            risk = (spread(scheme.held(y), 1)[:, 0] * possible).amax(0)
        if features.problem.discount_rate is None:  # A stiff rate leaves Y_0 far less than later Y.
            risk = torch.maximum(risk, spread(features.terminal, 0)[0])
        sharing = self.value.sharing
        self.martingale.fit(features, risk.new_ones(sharing.heads) if sharing else risk)
        self.value.fit(scheme.held(y), features, risk)
        if self.settings.stationary and features.problem.exercise.early:
            self.value.allow_for_foresight(scheme.held(scheme.backward()), features)
        return scheme.with_today(y[0]).mean(0)

    def steer(self, batch: Batch) -> bool:
        """Move the paths towards where a strong driver needs them. Says whether they moved."""
        scheme = self.scheme(self.inputs(batch.features), batch)
        return isinstance(scheme, TangentScheme) and self.steering.fit(scheme)

    def rescale(self, batch: Batch) -> Tensor:
        """Scale the networks to paths that moved. Gives the estimate (V,) that training sees."""
        features = batch.features
        self.inputs.fit(features)
        if (scaler := self.martingale.state_scaler) is not None:
            # A strong driver magnifies any noise in Z, such as that of a scale for each component.
            scaler.fit(features.problem.process.coordinates(features.x[:-1]))
            scaler.pool(batch.size)
        inputs = self.inputs(features)
        scheme = self.scheme(inputs, batch).for_training()
        realised = scheme.held(scheme.backward(self.rule(inputs, features)))
        self.value.centre(realised, inputs, features)
        return scheme.with_today(realised[0]).mean(0)

    def _by_mode(self, series: Tensor) -> Tensor:
        """(N, B, heads, ...) -> (N, B, V, ...)."""
        with full_precision(series.device):
            return series if self.value.sharing is None else self.value.sharing(series)


def _hedge_networks(
    settings: ModelSettings, elapsed: Tensor, inputs: int, outputs: int
) -> StepNetworks | OwnNetwork:
    if settings.network is not None:
        return OwnNetwork("model.network", settings.network, elapsed, inputs, outputs)
    shape = (settings.activation, settings.share_weights, settings.stationary)
    return StepNetworks(elapsed, inputs, settings.hidden, outputs, *shape)
