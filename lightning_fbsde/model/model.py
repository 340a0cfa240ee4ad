"""The networks of a solver, put together."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fbsde.model.architecture import Architecture
from lightning_fbsde.model.embedding import Embedding
from lightning_fbsde.model.inputs import StepInputs
from lightning_fbsde.model.martingale import Hedge, Martingale
from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.scaling import spread
from lightning_fbsde.model.schemes.base import Hedged, Scheme
from lightning_fbsde.model.schemes.choice import scheme_for
from lightning_fbsde.model.schemes.tangent import TangentScheme
from lightning_fbsde.model.steering import Steering
from lightning_fbsde.model.stopping import StoppingRule, stopping_rule
from lightning_fbsde.model.value import ContinuationValue
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.sampling.batch import Batch, PathFeatures
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import full_precision


class Model(nn.Module):
    """Path -> inputs -> hedge and continuation value. Only the networks use mixed precision.

    It holds no problem: each batch brings its own, so the same weights serve another market.

    Attributes:
        tighten: leave dates where exercise pays nothing out of the max-projection.
        start: (state,) X at time 0.
        scale: (V,) the payoff's spread on the pilot batch.
        vector: whether the payoff has an axis of values. Tensors here always have one, V.
    """

    start: Tensor

    def __init__(
        self, sampler: Sampler, shape: Architecture, example: PathFeatures, tighten: bool = True
    ) -> None:
        super().__init__()
        problem, grid = example.problem, example.grid
        self.shape, self.tighten = shape, tighten
        self.values = example.terminal.shape[1]
        still = example.x[0, :, None].expand(-1, grid.fine_steps + 1, -1)
        with full_precision(still.device):
            self.vector = problem.payoff.terminal(Paths(problem.process, grid, still)).ndim == 2
        self.register_buffer("start", example.x[0, 0].clone())

        embedding = None
        if shape.embedding and not sampler.precomputes_signature:
            embedding = Embedding(shape.embedding, example.path[0].shape[2], shape.embedding_size)
        self.inputs = StepInputs(sampler, embedding, example, shape.stationary)
        self.hedge_inputs = self.inputs.size if shape.state_inputs else self.inputs.signature_size
        self.martingale = Martingale(example, shape)
        elapsed = torch.tensor(grid.step_dates[:-1] / grid.maturity, dtype=torch.float32)
        self.networks = StepNetworks(
            elapsed,
            self.hedge_inputs,
            shape.hidden,
            self.martingale.outputs,
            shape.activation,
            shape.share_weights,
            shape.stationary,
        )
        self.value = ContinuationValue(elapsed, self.inputs.size, self.values, shape)
        self.steering = Steering(grid.steps, problem.process.noise_size)

    @property
    def scale(self) -> Tensor:
        return self.value.scale

    def adapt(self, sampler: Sampler) -> Sampler:
        """Any sampler of the right shapes, in the form that these weights take."""
        start, trained = sampler.problem.start_state, self.start.tolist()
        moved = not np.allclose(start, trained, 1e-5, 0)
        sampler = self.steering.adapt(self.shape.adapt(sampler))
        return replace(sampler, origin=tuple(trained) if moved else None)

    def hedge(self, inputs: Tensor, features: PathFeatures) -> Hedge:
        """Z and the other martingale coefficients at every step."""
        outputs = self.networks(inputs[..., : self.hedge_inputs])
        with full_precision(outputs.device):
            return self.martingale.hedge(outputs, features)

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

        increments = self.martingale(hedge, batch)
        z, jumps = cache(hedge.projection), partial(self.martingale.of_jumps, hedge, batch)
        hedged = Hedged(z, increments, batch.increments.dw, held, self.scale, jumps)
        return scheme_for(features.problem)(features, hedged)

    def stop(self, inputs: Tensor, features: PathFeatures) -> Tensor | None:
        """(N+1, B, V) where the learned rule stops; None with no early exercise."""
        return stopping_rule(features).stop(partial(self.value, inputs, features))

    def allowed(self, features: PathFeatures) -> Tensor:
        """(N+1, B, V) the dates that the max-projection chooses from."""
        return StoppingRule(features).allowed(self.tighten)

    def dual(self, scheme: Scheme) -> Tensor:
        """(B, V) the price by the max-projection."""
        return scheme.projected_value(self.allowed(scheme.features))

    def fit(self, pilot: Batch) -> Tensor:
        """Scale inputs and outputs on a pilot batch. Returns its plain estimate of Y_0, (V,)."""
        features = pilot.features
        self.start.copy_(features.x[0, 0])
        self.inputs.fit(features)
        scheme = self.scheme(self.inputs(features), pilot).for_pilot()
        # Perfect foresight is too high in general, but exact when nothing is random.
        y = stopping_rule(features).foresight(scheme)
        risk = torch.maximum(spread(scheme.backward()[0], 0)[0], spread(y[0], 0)[0])
        self.martingale.fit(features, risk)
        self.value.fit(scheme.held(y), features, risk)
        if self.shape.stationary and features.problem.exercise.early:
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
        if (standing := self.martingale.standing) is not None:
            # A strong driver magnifies any noise in Z, such as that of a scale for each component.
            standing.fit(features.problem.process.coordinates(features.x[:-1]))
            standing.pool(batch.size)
        inputs = self.inputs(features)
        scheme = self.scheme(inputs, batch).for_training()
        realised = scheme.held(scheme.backward(self.stop(inputs, features)))
        self.value.centre(realised, inputs, features)
        return scheme.with_today(realised[0]).mean(0)
