"""The networks' inputs."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.embedding import Embedding
from lightning_fbsde.model.scaling import StepScaler
from lightning_fbsde.sampling.batch import History
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import full_precision


class StepInputs(nn.Module):
    """The signature of the path so far, then the running states, standardised.

    Attributes:
        size: how many features there are.
        signature_size: how many of them, at the front, are the signature's.
    """

    def __init__(self, sampler: Sampler, embedding: Embedding | None, example: History) -> None:
        super().__init__()
        self.steps = sampler.grid.steps
        self.embedding = embedding
        signed = example.x.shape[2] if embedding is None else embedding.weight.shape[1]
        self.signature_size = sampler.signature.size(signed)
        self.to(example.x)
        self.size = self._gather(example).shape[2]
        self.scaler = StepScaler(self.steps, self.size)

    def fit(self, pilot: History) -> None:
        if self.embedding is not None:
            ends = (torch.cat([piece[:, i] for piece in pilot.path]) for i in (0, -1))
            self.embedding.fit(*ends)
        self.scaler.fit(self._gather(pilot))

    def forward(self, history: History) -> Tensor:
        """(N, B, size)."""
        with full_precision(history.x.device):
            return self.scaler(self._gather(history))

    def _gather(self, history: History) -> Tensor:
        signature = history.signature
        if self.embedding is not None:
            path = torch.cat([self.embedding(piece) for piece in history.path])
            signature = history.signer(path, self.steps, history.grid.clock(path))
        assert signature is not None
        # An embedded X is already there, as the first level of the signature.
        x = history.problem.process.coordinates(history.x) if self.embedding is None else None
        states = (x, history.exercise, history.payoff_state, history.driver_state)
        return torch.cat([signature, *(state[:-1] for state in states if state is not None)], 2)
