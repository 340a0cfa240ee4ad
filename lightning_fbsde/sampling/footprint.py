"""How much memory a run needs, worked out before anything is allocated."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from torch import Tensor

from lightning_fbsde.sampling.pieces import CHUNK
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import PIECES
from lightning_fbsde.settings import SettingError

# Copies alive at once, counting temporaries and gradients.
_COPIES = 4
# The same for a weight: its gradient, the optimiser's state, and a checkpoint on its way out.
_WEIGHT_COPIES = 8
# The series that each mode adds.
_PER_MODE = 4
# Fixed, not the thread count: batch sizes, and so results, must not depend on that.
_PIECES_AT_ONCE = 8
_COMFORTABLE_BYTES = 2**28


@dataclass(frozen=True)
class Footprint:
    """A rough count of what one training step holds.

    Attributes:
        signed_dimension: the dimension of the path that is signed, after any embedding.
        width: the hidden units of a step's networks, summed over layers.
        input_copies: weights per signature feature: first-layer widths times networks.
        weights: those between hidden layers.
    """

    sampler: Sampler
    signed_dimension: int
    width: int = 0
    input_copies: int = 0
    weights: int = 0

    @property
    def signature_size(self) -> int:
        sampler = self.sampler
        noise = len(sampler.noise_memory or ()) * sampler.problem.process.noise_size
        return sampler.signature.terms(self.signed_dimension) + noise

    def numbers_per_path(self, like: Tensor) -> int:
        grid, noise = self.sampler.grid, self.sampler.problem.process.noise_size
        law = self.sampler.problem.process.jump_noise
        hedge = 4 * noise + (0 if law is None else 12 * law.sources)
        modes = _PER_MODE * (self.sampler.problem.exercise.mode_count - 1)
        kept = _COPIES * grid.steps * (self.signature_size + self.width + hedge + modes)
        fine, signed = grid.fine_steps * noise, grid.fine_steps * (self.signed_dimension + 1)
        faded = (self.sampler.signature.passes - 1) * signed
        # A CPU simulates a few pieces of the batch at a time.
        kept += _COPIES * (fine + faded) * (_PIECES_AT_ONCE if like.is_cpu else PIECES) // PIECES
        if not self.sampler.precomputes_signature:
            kept += fine + _COPIES * (signed + faded)
        return kept

    def bytes(self, paths: int, like: Tensor) -> int:
        fine = self.sampler.grid.fine_steps * self.sampler.problem.process.noise_size
        weights = self.signature_size * self.input_copies + self.weights
        fixed = _WEIGHT_COPIES * weights + _COPIES * 2 * max(CHUNK, fine)
        # What a CPU's finished pieces have freed is seldom given back before the batch is whole.
        freed = _COPIES * fine * like.is_cpu
        return (paths * (self.numbers_per_path(like) + freed) + fixed) * like.element_size()

    def comfortable_size(self, least: int, most: int, like: Tensor) -> int:
        """As many paths as fit a small budget, up to `most` and at least `least`."""
        fit = _COMFORTABLE_BYTES // (self.numbers_per_path(like) * like.element_size())
        return max(least, min(most, fit))

    def require(self, setting: str, paths: int, like: Tensor) -> None:
        """Raise `SettingError` if a step on `paths` paths cannot fit on the device of `like`."""
        needed, total = self.bytes(paths, like), _device_memory(like.device)
        if needed <= total:
            return
        advice = f"lower {setting}, data.steps, data.substeps or model.hidden"
        if self.signature_size > self.width + 4 * self.sampler.problem.process.noise_size:
            shrink = "set model.embedding to linear" if self.sampler.precomputes_signature else None
            scales = self.sampler.signature.passes - 1
            faded = f", with the {scales} scale(s) of data.memory," if scales else ""
            advice = (
                f"a {self.signed_dimension}-dimensional signature at data.depth "
                f"{self.sampler.signature.depth}{faded} has {self.signature_size:,} terms; "
                f"{shrink or 'lower model.embedding_size'}, or lower data.depth or {setting}"
            )
        raise SettingError(
            f"a step on {paths:,} paths needs about {needed / 1e9:,.1f} GB of memory, and there "
            f"are {total / 1e9:,.1f} GB: {advice}"
        )


def _device_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # A container's limit; absent, or "max", if there is none.
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if hasattr(psutil, "RLIMIT_AS"):  # That of ulimit -v, which also counts the libraries.
        limit = (process := psutil.Process()).rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            total = min(total, max(limit - process.memory_info().vms, 0))
    return total
