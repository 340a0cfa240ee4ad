"""The networks of a solver, put together."""

import torch
from torch import Tensor, nn

from lightning_fbsde.networks.embedding import Embedding
from lightning_fbsde.networks.scaling import spread
from lightning_fbsde.networks.steps import StepNetworks
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.sampling.batch import Batch, History
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.solvers.architecture import Architecture
from lightning_fbsde.solvers.exercise import ExerciseRule
from lightning_fbsde.solvers.inputs import StepInputs
from lightning_fbsde.solvers.martingale import Hedge, Martingale
from lightning_fbsde.solvers.recursion import Recursion
from lightning_fbsde.solvers.value import ContinuationValue
from lightning_fbsde.tensors import full_precision


class Model(nn.Module):
    """Path -> inputs -> hedge and continuation value. Only the networks use mixed precision.

    Attributes:
        start: (state,) X at time 0.
        scale: (V,) the payoff's spread on the pilot batch.
        vector: whether the payoff has an axis of values. Tensors here always have one, V.
    """

    start: Tensor

    def __init__(self, sampler: Sampler, shape: Architecture, example: History) -> None:
        super().__init__()
        problem, grid = self.problem, self.grid = sampler.problem, sampler.grid
        self.values = example.terminal.shape[1]
        still = example.x[0, :, None].expand(-1, grid.fine_steps + 1, -1)
        self.vector = problem.payoff.terminal(Paths(problem.process, grid, still)).ndim == 2
        self.register_buffer("start", example.x[0, 0].clone())
        self.rule = ExerciseRule(problem, grid)

        embedding = None
        if shape.embedding and not sampler.signed:
            embedding = Embedding(shape.embedding, len(self.start), shape.embedding_size)
        self.inputs = StepInputs(sampler, embedding, example)
        self.hedge_inputs = self.inputs.size if shape.state_inputs else self.inputs.signature_size
        self.martingale = Martingale(problem.process, grid, shape, len(self.start), self.values)
        self.networks = StepNetworks(
            grid.steps,
            self.hedge_inputs,
            shape.hidden,
            self.martingale.outputs,
            shape.activation,
            shape.share_weights,
        )
        self.value = ContinuationValue(
            grid.steps, self.inputs.size, shape.value_hidden, self.values
        )

    @property
    def scale(self) -> Tensor:
        return self.value.scale

    def hedge(self, inputs: Tensor, history: History) -> Hedge:
        """Z and the other martingale coefficients at every step."""
        outputs = self.networks(inputs[..., : self.hedge_inputs])
        with full_precision(outputs.device):
            return self.martingale(outputs, history.x[:-1])

    def recursion(self, inputs: Tensor, batch: Batch) -> Recursion:
        hedge = self.hedge(inputs, batch.history)
        increments = self.martingale.increments(hedge, batch.increments)
        return Recursion(self.problem, self.grid, batch.history, hedge.z, increments)

    def fit(self, pilot: Batch) -> Tensor:
        """Scale inputs and outputs on a pilot batch. Returns its plain estimate of Y_0, (V,)."""
        history = pilot.history
        self.inputs.fit(history)
        recursion = self.recursion(self.inputs(history), pilot)
        y = recursion.backward()
        risk = spread(y[0], 0)[0]
        if self.problem.early_exercise and history.exercise is not None:
            # Perfect foresight is too high in general, but exact when nothing is random.
            y = recursion.max_projection(self.rule.allowed(history.exercise))
            risk = torch.maximum(risk, spread(y[0], 0)[0])
        self.martingale.fit(history.x[:-1], risk)
        self.value.fit(recursion.held(y), history, risk)
        return y[0].mean(0)
