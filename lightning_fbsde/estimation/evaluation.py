"""The `evaluation` section of a config."""

from dataclasses import dataclass, field
from typing import Any, Literal, get_args

from torch import Tensor

from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.footprint import Footprint
from lightning_fbsde.settings import SettingError, as_list, choice, count, flag, number, word

GREEKS = (
    *("delta", "gamma", "vega", "rho", "theta"),
    *("dividend", "correlation", "cross_gamma", "quote_vega"),
)
DualBound = Literal["auto", "max_projection", "nested"]
Points = Literal["auto", "random", "sobol"]
_PATHS_AT_ONCE = 4096


@dataclass
class Evaluation:
    """How the final estimate is made, on fresh paths with frozen weights.

    Args:
        tolerance: stop once the standard error is at most this fraction of the value.
        max_paths: stop at this many paths, over all ranks, in any case. At its default, paths with
            no hedge, which cost far less, may be up to 16 times as many.
        min_paths: never trust a standard error from fewer paths than this; by default it follows
            the tolerance.
        batch_size: paths at a time on each rank; by default, chosen from the memory they need.
        hedge_paths: further paths from which to estimate z0 and delta; 0 takes the network's.
            By default, a quarter of the estimate's work, in hedged paths.
        refine: shorten the process's steps until their bias is within the tolerance; if false,
            only measure it.
        absolute_tolerance: a standard error, in money, that is enough whatever the value.
        gap: the distance between the bounds to aim for, as a fraction of the value; by default,
            four times the tolerance.
        dual_bound: max_projection, nested, or auto for nested where the first is too wide.
        greeks: any of delta, gamma, vega, rho, theta, dividend, correlation, cross_gamma and
            quote_vega.
        scenarios: changes to the process, each priced too, such as [{spot: 90}] or
            [{spot: "-10%"}].
        exposure: work out the profile of the value by date.
        path_values: train for Y and Z along paths, not only for today's value, and estimate their
            errors. `exposure` and `problem.region` also train so.
        cash_flows: work out each date's mean payment, its present value, and the chance that the
            contract ends then.
        points: what drives the price's paths: random, sobol, or auto for scrambled Sobol points
            where a pilot shows that they save work.
    """

    tolerance: float = 5e-4
    max_paths: int = 4_000_000
    min_paths: int | None = None
    batch_size: int | None = None
    hedge_paths: int | None = None
    refine: bool = True
    absolute_tolerance: float = 0.0
    gap: float | None = None
    dual_bound: DualBound = "auto"
    greeks: list[str] = field(default_factory=list)
    scenarios: list[dict[str, Any]] = field(default_factory=list)
    exposure: bool = False
    path_values: bool = False
    cash_flows: bool = False
    points: Points = "auto"

    def __post_init__(self) -> None:
        number("evaluation.tolerance", self.tolerance, low=0)
        count("evaluation.max_paths", self.max_paths, low=2)
        count("evaluation.min_paths", self.min_paths or 0, low=0)
        count("evaluation.hedge_paths", self.hedge_paths or 0, low=0)
        number("evaluation.absolute_tolerance", self.absolute_tolerance, low=0)
        number("evaluation.gap", self.gap or 0, low=0)
        choice("evaluation.dual_bound", self.dual_bound, get_args(DualBound))
        choice("evaluation.points", self.points, get_args(Points))
        if as_list(self.greeks) is None:
            raise SettingError(
                f"evaluation.greeks must be a list, such as [delta], got {self.greeks!r}"
            )
        self.greeks = list(dict.fromkeys(word("evaluation.greeks", g, GREEKS) for g in self.greeks))
        if not all(isinstance(each, dict) for each in as_list(self.scenarios) or self.scenarios):
            raise SettingError(
                "evaluation.scenarios must be a list of changes, such as [{spot: 90}]"
            )
        flag("evaluation.exposure", self.exposure)
        flag("evaluation.path_values", self.path_values)
        flag("evaluation.cash_flows", self.cash_flows)
        flag("evaluation.refine", self.refine)
        if self.batch_size is not None:
            count("evaluation.batch_size", self.batch_size, low=2)

    @property
    def risk(self) -> list[str]:
        """The names of all that is asked for beside the price."""
        return [
            name
            for name in ("greeks", "scenarios", "exposure", "cash_flows")
            if getattr(self, name)
        ]

    def wants_values(self, problem: Problem) -> bool:
        """Whether training must serve the values along paths, and not only today's."""
        return self.path_values or self.exposure or problem.region is not None

    @property
    def has_tolerance(self) -> bool:
        return bool(self.tolerance or self.absolute_tolerance)

    @property
    def least_paths(self) -> int:
        scaled = self._scaled(5, 2000, 50_000)
        return min(scaled if self.min_paths is None else self.min_paths, self.max_paths)

    @property
    def pilot_paths(self) -> int:
        """Paths for a first look: to scale the networks, or to make a choice."""
        return self._scaled(1, 1000, 4096)

    def paths_for_hedge(self, paths: int) -> int:
        """Given those of the estimate itself."""
        scaled = min(max(paths // 4, min(paths, 2000)), 30_000)
        return scaled if self.hedge_paths is None else self.hedge_paths

    def _scaled(self, factor: float, least: int, most: int) -> int:
        return round(min(max(factor / max(self.tolerance, 1e-9), least), most))

    def largest_error(self, y0: Tensor) -> Tensor:
        """The standard error that is enough for a value."""
        return (self.tolerance * y0.abs()).clamp(min=self.absolute_tolerance)

    def widest_gap(self, y0: Tensor) -> Tensor:
        share = 4 * self.tolerance if self.gap is None else self.gap
        return (share * y0.abs()).clamp(min=4 * self.absolute_tolerance)

    def size(self, footprint: Footprint, least: int, like: Tensor) -> int:
        """Paths at a time on each rank, or a `SettingError` if they do not fit the device."""
        most = _PATHS_AT_ONCE * (2 if footprint.sampler.problem.steps_in_python else 1)
        size = self.batch_size or footprint.comfortable_size(least, most, like)
        footprint.require("evaluation.batch_size", size, like)
        return size
