"""The DataModule: endless fresh paths, simulated on the trainer's device."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.memory import Footprint
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose, batch_seeds
from lightning_fbsde.settings import SettingError, count, flag, number
from lightning_fbsde.signatures.backend import BackendName, load_backend
from lightning_fbsde.signatures.expanding import ExpandingSignature

_PILOT_PATHS = 4096
_EVALUATION_PATHS = 2048


@dataclass
class Evaluation:
    """How the final estimate is made, on fresh paths with frozen weights.

    Args:
        tolerance: stop once the standard error is at most this fraction of the value.
        max_paths: stop at this many paths, over all ranks, in any case.
        min_paths: never trust a standard error from fewer paths than this.
        batch_size: paths at a time on each rank; by default, chosen from the memory they need.
        hedge_paths: further paths from which to estimate z0 and delta; 0 takes the network's.
    """

    tolerance: float = 5e-4
    max_paths: int = 4_000_000
    min_paths: int = 50_000
    batch_size: int | None = None
    hedge_paths: int = 30_000

    def __post_init__(self) -> None:
        number("evaluation.tolerance", self.tolerance, low=0)
        count("evaluation.max_paths", self.max_paths, low=2)
        count("evaluation.min_paths", self.min_paths, low=0)
        count("evaluation.hedge_paths", self.hedge_paths, low=0)
        if self.batch_size is not None:
            count("evaluation.batch_size", self.batch_size, low=2)


class PathDataModule(LightningDataModule):
    """Streams freshly simulated batches, with their signatures computed.

    A batch depends only on (seed, purpose, rank, index), so no paths are shared between ranks or
    between training, validation and evaluation, and a resumed run draws what an unbroken one does.

    Args:
        problem: what to simulate.
        steps: N, the dates at which the networks act.
        substeps: M, the fine steps in each.
        batch_size: B, the training paths on each rank.
        depth: where signatures are truncated; 0 for none.
        log_signature: use log-signatures, which hold the same information in fewer terms.
        raw_path: sign X itself, as the paper does, not log prices.
        signature_backend: the library that signs.
        evaluation: how the final estimate is made.
        seed: by default, the one last given to `seed_everything`.
    """

    def __init__(
        self,
        problem: Problem,
        steps: int = 20,
        substeps: int = 5,
        batch_size: int = 512,
        depth: int = 2,
        log_signature: bool = False,
        raw_path: bool = False,
        signature_backend: BackendName = "auto",
        evaluation: Evaluation | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        signature = ExpandingSignature(depth, log_signature, signature_backend)
        load_backend(signature_backend, "cpu")
        self.sampler = Sampler(
            problem, problem.grid(steps, substeps), signature, flag("data.raw_path", raw_path)
        )
        self.batch_size = count("data.batch_size", batch_size, low=2)
        self.evaluation = evaluation or Evaluation()
        self.evaluation_batch_size = self.evaluation.batch_size or batch_size
        self.pilot_size = batch_size
        self.seed = torch.initial_seed() % 2**32 if seed is None else count("seed", seed, low=0)
        self.evaluation_done = False

    @property
    def like(self) -> Tensor:
        """An empty tensor with the device and dtype of the batches."""
        if self.trainer is None:
            return torch.empty(0)
        precision = self.trainer.precision
        if precision in ("16-true", "bf16-true"):
            raise SettingError(
                f"trainer.precision {precision} is too coarse for paths: use a mixed precision"
            )
        dtype = torch.float64 if precision == "64-true" else torch.float32
        return torch.empty(0, device=self.trainer.strategy.root_device, dtype=dtype)

    def settings(self) -> dict[str, Any]:
        """The `data` section of a config."""
        grid, signature = self.sampler.grid, self.sampler.signature
        return {
            "steps": grid.steps,
            "substeps": grid.substeps,
            "batch_size": self.batch_size,
            "depth": signature.depth,
            "log_signature": signature.log,
            "raw_path": self.sampler.raw_path,
            "signature_backend": signature.backend,
        }

    def fit_in(self, footprint: Footprint) -> None:
        """Size the pilot and evaluation batches by the memory that a path takes."""
        least, like = self.batch_size, self.like
        self.pilot_size = footprint.comfortable_size(least, _PILOT_PATHS, like)
        comfortable = footprint.comfortable_size(least, _EVALUATION_PATHS, like)
        self.evaluation_batch_size = self.evaluation.batch_size or comfortable
        footprint.require("evaluation.batch_size", self.evaluation_batch_size, like)

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.seed = self.trainer.strategy.broadcast(self.seed)

    def seeds_of(self, purpose: Purpose, index: int) -> list[int]:
        """This rank's seeds for a batch. The pilot and the weights are the same on every rank."""
        if self.trainer is None or purpose in (Purpose.PILOT, Purpose.WEIGHTS):
            return batch_seeds(self.seed, purpose, index)
        rank, world_size = self.trainer.global_rank, self.trainer.world_size
        return batch_seeds(self.seed, purpose, index, rank, world_size)

    def batch(self, purpose: Purpose, index: int, size: int) -> Batch:
        return self.sampler.sample(size, self.seeds_of(purpose, index), self.like)

    def batch_sizes(self, paths: int) -> list[int]:
        """This rank's evaluation batches, if all ranks together draw at most `paths`."""
        ranks = self.trainer.world_size if self.trainer else 1
        whole, rest = divmod(max(paths // ranks, 1), self.evaluation_batch_size)
        return [self.evaluation_batch_size] * whole + [rest] * (rest > 0)

    def train_dataloader(self) -> "BatchStream":
        trainer = self.trainer
        per_step = trainer.accumulate_grad_batches if trainer else 1

        def batches() -> Iterator[Batch]:
            index = trainer.global_step * per_step if trainer else 0
            while True:
                yield self.batch(Purpose.TRAIN, index, self.batch_size)
                index += 1

        return BatchStream(batches, max(trainer.max_steps, 1) * per_step if trainer else 2**31)

    def val_dataloader(self) -> "BatchStream":
        def batches() -> Iterator[Batch]:
            yield self.batch(Purpose.VALIDATE, 0, self.evaluation_batch_size)

        return BatchStream(batches, 1)

    def test_dataloader(self) -> "BatchStream":
        sizes = self.batch_sizes(self.evaluation.max_paths)

        def batches() -> Iterator[Batch]:
            self.evaluation_done = False
            for index, size in enumerate(sizes):
                yield self.batch(Purpose.EVALUATE, index, size)
                if self.evaluation_done:
                    return

        return BatchStream(batches, len(sizes))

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
