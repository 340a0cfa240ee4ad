"""The DataModule: endless fresh paths, simulated on the trainer's device."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.shifts import with_file_contents
from lightning_fbsde.problems.statement import STEPS, SUBSTEPS
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.sampling.source import Request, Source
from lightning_fbsde.settings import SettingError, count, flag
from lightning_fbsde.signatures.backend import BackendName, load_backend
from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.signatures.fading import FadingSignature
from lightning_fbsde.signatures.memory import Memory, scales_of

_VALIDATION_PATHS = 1024


@runtime_checkable
class Client(Protocol):
    """A module that says which batches it wants."""

    def request(self) -> Request: ...


class PathDataModule(LightningDataModule):
    """Streams freshly simulated batches, with their signatures computed.

    A batch depends only on (seed, purpose, rank, index), so no paths are shared between ranks or
    between training, validation and evaluation, and a resumed run draws what an unbroken one does.

    Args:
        problem: what to simulate.
        steps: the least N, the dates at which the networks act. The calendar may need more.
        substeps: the least M, the fine steps in each.
        batch_size: B, the training paths on each rank.
        depth: where signatures are truncated; 0 for none.
        log_signature: use log-signatures, which hold the same information in fewer terms.
        raw_path: sign X itself, as the paper does, not log prices.
        signature_backend: the library that signs.
        evaluation: how the final estimate is made.
        seed: by default, the one last given to `seed_everything`.
        memory: time scales in years. The networks also get the signature with its past faded at
            each; null for the expanding signature alone.
    """

    def __init__(
        self,
        problem: Problem,
        steps: int = STEPS,
        substeps: int = SUBSTEPS,
        batch_size: int = 512,
        depth: int = 2,
        log_signature: bool = False,
        raw_path: bool = False,
        signature_backend: BackendName = "auto",
        evaluation: Evaluation | None = None,
        seed: int | None = None,
        memory: list[float] | None = None,
    ) -> None:
        super().__init__()
        signature = ExpandingSignature(depth, log_signature, signature_backend)
        self._scales = scales_of(memory)
        if self._scales:
            fading = Memory(self._scales, problem.maturity)
            signature = FadingSignature(depth, log_signature, signature_backend, memory=fading)
        if signature_backend != "auto":
            load_backend(signature_backend, "cpu")
        grid, raw_path = problem.grid(steps, substeps), flag("data.raw_path", raw_path)
        self.sampler = Sampler(problem.tried_on(grid), grid, signature, raw_path)
        self._least = {"steps": steps, "substeps": substeps}
        self.batch_size = count("data.batch_size", batch_size, low=2)
        evaluation = evaluation or Evaluation()
        scenarios = [with_file_contents(problem, changes) for changes in evaluation.scenarios]
        self.evaluation = replace(evaluation, scenarios=scenarios) if scenarios else evaluation
        self.seed = torch.initial_seed() % 2**32 if seed is None else count("seed", seed, low=0)

    @property
    def like(self) -> Tensor:
        """An empty tensor with the device and dtype of the batches."""
        if self.trainer is None:
            return torch.empty(0)
        if self.trainer.strategy.root_device.type == "mps":
            raise SettingError(
                "trainer.accelerator: Apple's GPU has no float64, in which the estimate is summed: "
                'set it to cpu, as in Trainer(accelerator="cpu")'
            )
        precision = self.trainer.precision
        if precision in ("16-true", "bf16-true"):
            raise SettingError(
                f"trainer.precision {precision} is too coarse for paths: use a mixed precision"
            )
        dtype = torch.float64 if precision == "64-true" else torch.float32
        return torch.empty(0, device=self.trainer.strategy.root_device, dtype=dtype)

    def settings(self) -> dict[str, Any]:
        """The `data` section of a config."""
        signature = self.sampler.signature
        return {
            **self._least,
            "batch_size": self.batch_size,
            "depth": signature.depth,
            "memory": list(self._scales) or None,
            "log_signature": signature.log,
            "raw_path": self.sampler.raw_path,
            "signature_backend": signature.backend,
        }

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.seed = self.trainer.strategy.broadcast(self.seed)

    @property
    def source(self) -> Source:
        """This rank's paths."""
        if self.trainer is None:
            return Source(self.sampler, self.seed, self.like)
        rank, world_size = self.trainer.global_rank, self.trainer.world_size
        return Source(self.sampler, self.seed, self.like, rank, world_size)

    def seeds_of(self, purpose: Purpose, index: int) -> list[int]:
        return self.source.seeds(purpose, index)

    def batch(self, purpose: Purpose, index: int, size: int) -> Batch:
        """A batch of the kind that the solver asks for."""
        return self._request().draw(purpose, index, size)

    def batch_sizes(self, paths: int) -> list[int]:
        """This rank's evaluation batches, if all ranks together draw at most `paths`."""
        return self.source.sizes(paths, self._request().size)

    def train_dataloader(self) -> "BatchStream":
        def batches() -> Iterator[Batch]:
            for index in itertools.count(self._request().first):
                yield self.batch(Purpose.TRAIN, index, self.batch_size)

        if self.trainer is None or self.trainer.max_steps < 0:
            return BatchStream(batches, 2**31)
        steps = max(self.trainer.max_steps, 1)
        return BatchStream(batches, steps * self.trainer.accumulate_grad_batches)

    def val_dataloader(self) -> "BatchStream":
        def batches() -> Iterator[Batch]:
            yield self.batch(Purpose.VALIDATE, 0, min(self._request().size, _VALIDATION_PATHS))

        return BatchStream(batches, 1)

    def test_dataloader(self) -> "BatchStream":
        def batches() -> Iterator[Batch]:
            most = self._request().paths or self.evaluation.max_paths
            for index, size in enumerate(self.batch_sizes(most)):
                yield self.batch(Purpose.EVALUATE, index, size)
                if self._request().enough():
                    return

        return BatchStream(batches, len(self.batch_sizes(self.evaluation.max_paths)))

    def _request(self) -> Request:
        """What the trainer's solver asks for; with no solver, plain signed batches."""
        solver = self.trainer.lightning_module if self.trainer else None
        if isinstance(solver, Client):
            return solver.request()
        return Request(self.source.batch, self.evaluation.batch_size or self.batch_size)

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # Only resuming needs the old seed; an evaluation may ask for other paths.
        if self.trainer is None or self.trainer.state.fn == "fit":
            self.seed = state_dict["seed"]


@dataclass
class BatchStream:
    """Up to `length` batches. Knowing the length stops Lightning from simulating one ahead."""

    batches: Callable[[], Iterator[Batch]]
    length: int

    def __iter__(self) -> Iterator[Batch]:
        return (batch for _, batch in zip(range(self.length), self.batches(), strict=False))

    def __len__(self) -> int:
        return self.length

    # The position follows from the trainer's step; these tell Lightning that it can resume.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        return None
