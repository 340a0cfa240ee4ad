"""From the responses of `HedgedPaths` to samples of a Greek, for all of its entries at once."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.likelihood import HedgedPaths, grouped
from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.markets.base import Market, StepLaw
from lightning_fbsde.risk.factors import Factor, aged, sampler_in
from lightning_fbsde.risk.stencils import SHARES, spot_stencil
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.settings import SettingError

# The shift that shows how the law moves, as a share of its factor's scale, or of the first step.
_SHARE = 0.025


class Effect(ABC):
    """Attributes:
    order: that of the derivative.
    passes: how many times it simulates each path.
    scales: (entries,) the product of the `Factor.scale` of all that each is a derivative in.
    step: the least shift of a difference in it, which sets the error of rounding.
    curved: the share of a value that its differences may miss.
    direct: whether the contract's payments read the factor, beside the paths.
    ample: the noise that is enough whatever the price, in tolerances of its own size.
    """

    order, passes, ample = 1, 1, 6
    scales: Tensor
    step, curved, direct = math.inf, 0.0, False

    @abstractmethod
    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        """(B / group, C, entries) means over so many paths, for each of their columns."""

    def probes(self) -> list[Sampler]:
        """Those in which the same paths must pay the same, unless it is `direct`."""
        return []

    def moved_today(self, paths: HedgedPaths) -> Tensor | None:
        """(B, assets) prices today from which they must pay the same, for it to apply at all."""
        return None


class Term(NamedTuple):
    """One of the markets of a difference, with its weight over the step."""

    weight: float
    sampler: Sampler


class Shifted(Effect):
    """A factor of each asset, or the rate, or time. Small shifts show how the law of the steps
    moves with it. An asset's law reads only its own factor, so one shift serves all.

    Args:
        steps: (entries,) the shifts, if not the usual ones.
    """

    def __init__(
        self, context: EvaluationContext, what: str, steps: Sequence[float] | None = None
    ) -> None:
        self.context, self.what, process = context, what, context.problem.process
        self._per_asset = what not in ("rate", "time")
        self.ample //= 1 + (what == "spot")  # Delta is traded on.
        each = [(i,) for i in range(process.assets)] if self._per_asset else [()]
        self._factors = [Factor(context, what, assets) for assets in each]
        steps = steps or _steps(self._factors)
        if what == "time" and process.jump_noise is not None:
            raise SettingError("time also moves the chance of a jump")
        if what == "time":
            steps = [_SHARE * float(context.sampler.simulated.dates[1])]
            self._terms = [
                Term(w, aged(context, k * steps[0])) for k, w in enumerate([-1.5, 2, -0.5])
            ]
        else:
            first = self._factors[0].of(process)
            sizes = {s: [s * each for each in steps] for s in (-1, 1)}
            moved = first.all_shifted if self._per_asset else lambda size: first.shifted(*size)
            self._terms = [Term(s / 2, sampler_in(context, moved(x))) for s, x in sizes.items()]
        self._steps, self.step = list(steps), math.inf if self._per_asset else steps[0]
        self._require_same_floor()

    @cached_property
    def scales(self) -> Tensor:  # type: ignore[override]
        return torch.tensor([factor.scale for factor in self._factors], dtype=torch.float64)

    def moved_today(self, paths: HedgedPaths) -> Tensor | None:
        return either_side(paths, self._steps) if self.what == "spot" else None

    def probes(self) -> list[Sampler]:
        return [] if self.direct else [term.sampler for term in self._terms]

    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        law, steps = paths.law, paths.x.new_tensor(self._steps)[:, None]
        moved = [(weight, _law(sampler, paths.prices)) for weight, sampler in self._terms]
        slope = _combined([(weight, each.slope) for weight, each in moved])
        bend = _combined([(weight, each.bend) for weight, each in moved])
        changes = (self._growth.to(paths.x), slope, bend)
        found = []
        for response in paths.responses:
            total = _effect(response.growth, response.slope, response.bend, *changes).sum(0) / steps
            if self.what == "spot":
                total += response.start / (paths.prices[0] - law.floor[0])
            found.append(total if self._per_asset else total.sum(0, keepdim=True))
        by_path = torch.stack(found)
        if self.direct or not self._per_asset:  # The rate and time move the discounting.
            each = [self._on_fixed_paths(paths, terms) for terms in self._alone]
            by_path += torch.stack(each).permute(2, 0, 1) / steps
        return grouped(by_path, group).mean(3).permute(2, 0, 1)

    def _on_fixed_paths(self, paths: HedgedPaths, terms: list[Term]) -> Tensor:
        """(B, C) a difference with the prices, the gains and the decisions as they are."""
        return _combined(
            [(w, paths.worth(paths.paid(s) if self.direct else {}, s)) for w, s in terms]
        )

    @cached_property
    def _growth(self) -> Tensor:
        """(F, assets, 1) the change of each step's, over the shift."""
        like = self.context.source.like.new_empty(0, dtype=torch.float64)
        each = [(w, _market(s).log_growth(s.simulated, like)) for w, s in self._terms]
        return _combined(each).diff(dim=0)[..., None]

    @cached_property
    def _alone(self) -> list[list[Term]]:
        """The difference of each entry by itself."""
        if len(self._factors) == 1:
            return [self._terms]
        pairs = zip(self._factors, self._steps, strict=True)
        return [[Term(s / 2, each.sampler(s * step)) for s in (-1, 1)] for each, step in pairs]

    def _require_same_floor(self) -> None:
        context = self.context
        start = context.source.like.new_tensor(context.problem.start_prices)[None, :, None]
        floor = _law(context.sampler, start).floor
        if not all(torch.equal(_law(term.sampler, start).floor, floor) for term in self._terms):
            raise SettingError("it moves the worth of the cash dividends")


class Correlations(Effect):
    """Every entry of the matrix, row by row."""

    def __init__(self, context: EvaluationContext) -> None:
        assets = context.problem.process.assets
        self.scales = torch.full(
            (assets**2,), Factor(context, "correlation", (0, 1)).scale
        ).double()

    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        matrices = [paths.by_correlation(each, group) for each in paths.responses]
        return torch.stack(matrices, 1).flatten(2)


def either_side(paths: HedgedPaths, steps: Sequence[float]) -> Tensor:
    """(B, assets) today's prices, each moved up or down at random by its step."""
    start = paths.x[:, 0]
    signs = 2 * torch.empty_like(start).bernoulli_(generator=paths.noise.generator) - 1
    return start + signs * start.new_tensor(steps)


def spot_step(spot: Factor) -> float:
    """A shift that every later edge smooths over. It has few bits, so that sums of such steps are
    exact, and markets that are reached in two ways share their fits of a smile."""
    widest = spot_stencil(spot.context.problem, spot.asset, SHARES[0] * spot.scale, spot.scale)
    mantissa, exponent = math.frexp(widest.step / 2)
    return math.ldexp(math.floor(16 * mantissa), exponent - 4)


def _steps(factors: list[Factor]) -> list[float]:
    first = factors[0]
    if first.what == "spot":
        return list(map(spot_step, factors))
    # The same step in a dividend as in the rate gives the same forwards, and so the same fits.
    return [_SHARE * (first if first.what == "dividend" else each).scale for each in factors]


def _combined(terms: list[tuple[float, Tensor]]) -> Tensor:
    """The weighted sum, where the weights sum to zero. Differences come first, to keep digits."""
    (_, first), (weight, second), *others = terms
    total = (second - first).mul_(weight)
    for weight, each in others:
        total.add_(each - first, alpha=weight)
    return total


@Fused
def _effect(
    by_growth: Tensor,
    by_slope: Tensor,
    by_bend: Tensor,
    growth: Tensor,
    slope: Tensor,
    bend: Tensor,
) -> Tensor:
    return by_growth * growth + by_slope * slope + by_bend * bend


def _market(sampler: Sampler) -> Market:
    return cast(Market, sampler.problem.process)


def _law(sampler: Sampler, prices: Tensor) -> StepLaw:
    return cast(StepLaw, _market(sampler).step_law(sampler.simulated, prices))
