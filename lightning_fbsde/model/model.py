"""The networks of a solver, put together."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from lightning_fbsde.model.architecture import Architecture
from lightning_fbsde.model.embedding import Embedding
from lightning_fbsde.model.exercise import ExerciseRule
from lightning_fbsde.model.inputs import StepInputs
from lightning_fbsde.model.martingale import Hedge, Martingale
from lightning_fbsde.model.networks import StepNetworks
from lightning_fbsde.model.recursion import Recursion
from lightning_fbsde.model.scaling import spread
from lightning_fbsde.model.value import ContinuationValue
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.sampling.batch import Batch, History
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
        self, sampler: Sampler, shape: Architecture, example: History, tighten: bool = True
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
        if shape.embedding and not sampler.signed:
            embedding = Embedding(shape.embedding, example.path[0].shape[2], shape.embedding_size)
        self.inputs = StepInputs(sampler, embedding, example)
        self.hedge_inputs = self.inputs.size if shape.state_inputs else self.inputs.signature_size
        self.martingale = Martingale(problem.process, grid, shape, len(self.start), self.values)
        elapsed = torch.tensor(grid.step_dates[:-1] / grid.maturity, dtype=torch.float32)
        self.networks = StepNetworks(
            elapsed,
            self.hedge_inputs,
            shape.hidden,
            self.martingale.outputs,
            shape.activation,
            shape.share_weights,
        )
        self.value = ContinuationValue(
            elapsed, self.inputs.size, shape.value_hidden, self.values, shape.proportional
        )

    @property
    def scale(self) -> Tensor:
        return self.value.scale

    def adapt(self, sampler: Sampler) -> Sampler:
        """Any sampler of the right shapes, in the form that these weights take."""
        start, trained = sampler.problem.start_state, self.start.tolist()
        moved = not np.allclose(start, trained, 1e-5, 0)
        return replace(self.shape.adapt(sampler), origin=tuple(trained) if moved else None)

    def hedge(self, inputs: Tensor, history: History) -> Hedge:
        """Z and the other martingale coefficients at every step."""
        outputs = self.networks(inputs[..., : self.hedge_inputs])
        with full_precision(outputs.device):
            return self.martingale.hedge(outputs, history)

    def recursion(self, inputs: Tensor, batch: Batch) -> Recursion:
        hedge = self.hedge(inputs, batch.history)
        return Recursion(batch.history, hedge.z, self.martingale(hedge, batch))

    def bounds(self, recursion: Recursion, continuation: Tensor) -> tuple[Tensor, Tensor]:
        """Y under the learned rule (N+1, B, V), and the max-projection's Y_0 (B, V).

        For an issuer the rule gives the upper bound, and the projection the lower.

        continuation: the value of holding on, at the rule's `early_steps`.
        """
        rule = ExerciseRule(recursion.history)
        stopped = recursion.backward(rule.stop(continuation))
        return stopped, recursion.projected_value(rule.allowed(self.tighten))

    def fit(self, pilot: Batch) -> Tensor:
        """Scale inputs and outputs on a pilot batch. Returns its plain estimate of Y_0, (V,)."""
        history = pilot.history
        self.start.copy_(history.x[0, 0])
        self.inputs.fit(history)
        recursion = self.recursion(self.inputs(history), pilot)
        y = recursion.backward()
        risk = spread(y[0], 0)[0]
        if history.problem.early_exercise:
            # Perfect foresight is too high in general, but exact when nothing is random.
            y = recursion.max_projection(ExerciseRule(history).allowed())
            risk = torch.maximum(risk, spread(y[0], 0)[0])
        self.martingale.fit(history, risk)
        self.value.fit(recursion.held(y), history, risk)
        return y[0].mean(0)
