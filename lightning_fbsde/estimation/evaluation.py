"""The `evaluation` section of a config."""

from dataclasses import dataclass
from typing import Literal, get_args

from torch import Tensor

from lightning_fbsde.sampling.memory import Footprint
from lightning_fbsde.settings import choice, count, flag, number

DualBound = Literal["auto", "max_projection", "nested"]
_PATHS_AT_ONCE = 2048


@dataclass
class Evaluation:
    """How the final estimate is made, on fresh paths with frozen weights.

    Args:
        tolerance: stop once the standard error is at most this fraction of the value.
        max_paths: stop at this many paths, over all ranks, in any case.
        min_paths: never trust a standard error from fewer paths than this.
        batch_size: paths at a time on each rank; by default, chosen from the memory they need.
        hedge_paths: further paths from which to estimate z0 and delta; 0 takes the network's.
        refine: shorten the process's steps until their bias is within the tolerance; if false,
            only measure it.
        absolute_tolerance: a standard error, in money, that is enough whatever the value.
        gap: the distance between the bounds to aim for, as a fraction of the value; by default,
            four times the tolerance.
        dual_bound: max_projection, nested, or auto for nested where the first is too wide.
    """

    tolerance: float = 5e-4
    max_paths: int = 4_000_000
    min_paths: int = 50_000
    batch_size: int | None = None
    hedge_paths: int = 30_000
    refine: bool = True
    absolute_tolerance: float = 0.0
    gap: float | None = None
    dual_bound: DualBound = "auto"

    def __post_init__(self) -> None:
        number("evaluation.tolerance", self.tolerance, low=0)
        count("evaluation.max_paths", self.max_paths, low=2)
        count("evaluation.min_paths", self.min_paths, low=0)
        count("evaluation.hedge_paths", self.hedge_paths, low=0)
        number("evaluation.absolute_tolerance", self.absolute_tolerance, low=0)
        number("evaluation.gap", self.gap or 0, low=0)
        choice("evaluation.dual_bound", self.dual_bound, get_args(DualBound))
        flag("evaluation.refine", self.refine)
        if self.batch_size is not None:
            count("evaluation.batch_size", self.batch_size, low=2)

    @property
    def least_paths(self) -> int:
        return min(self.min_paths, self.max_paths)

    def largest_error(self, y0: Tensor) -> Tensor:
        """The standard error that is enough for a value."""
        return (self.tolerance * y0.abs()).clamp(min=self.absolute_tolerance)

    def widest_gap(self, y0: Tensor) -> Tensor:
        share = 4 * self.tolerance if self.gap is None else self.gap
        return (share * y0.abs()).clamp(min=4 * self.absolute_tolerance)

    def size(self, footprint: Footprint, least: int, like: Tensor) -> int:
        """Paths at a time on each rank, or a `SettingError` if they do not fit the device."""
        most = _PATHS_AT_ONCE * (4 if footprint.sampler.problem.process.steps_in_python else 1)
        size = self.batch_size or footprint.comfortable_size(least, most, like)
        footprint.require("evaluation.batch_size", size, like)
        return size
