"""How each path's estimate responds to a change in the law of its steps: a hedged likelihood ratio.

A change of the market that moves a price at the end of a step does what some shift u of that
step's noise Z would. With C the correlation, integrating by parts gives the effect on the value as
the mean of

    (what is left unhedged) (u C^-1 Z - du/dZ) + u dM/dZ,

where M is the hedge's gain. Neither the payoff nor a network is differentiated, so jumps do no
harm, and this is unbiased for any hedge. The first term is the noisy one, and a good hedge removes
most of it.

Prices need be restored only by the next date that the contract reads. So each step undoes only its
share of a move, and passes on the rest. One recursion backwards then gives every step's response.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.estimation.held_dates import HeldDates
from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.markets.base import Market, StepLaw
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Hedged, Scheme
from lightning_fbsde.model.schemes.discounted import DiscountedScheme
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.readings import payments
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import cached, slopes

# Normal draws at a time. Each needs some twenty numbers, which should stay in the cache.
_NUMBERS = 2**18
# Below this eigenvalue of the correlation, the noise has next to no density.
_SINGULAR = 1e-4
# The move of a log price that shows how the law depends on it.
_ONWARDS = 1e-3
# With c = 2 bend / slope, the shift has 1 / (1 + c Z) in it, as a series that needs c to be small.
_MOST_BENT = 0.3


def obstacle(sampler: Sampler, like: Tensor) -> str | None:
    """Why the likelihood ratio does not apply, if it does not."""
    problem, market = sampler.problem, sampler.problem.process
    if problem.discount_rate is None:
        return "the driver does more than discount"
    law = None
    if isinstance(market, Market) and market.as_shipped:
        law = market.step_law(
            sampler.simulated, like.new_tensor(problem.start_prices)[None, :, None]
        )
    if law is None:
        return f"the law of the steps of {type(market).__name__} is not known"
    if law.correlation.least < _SINGULAR or not (law.slope > 0).all():
        return "the assets' covariance is singular"
    return None


def pieces(sampler: Sampler, noise: Noise) -> list[Noise]:
    """The noise, in parts of a size that suits `HedgedPaths`."""
    paths = len(noise.dw)
    count = max(min(round(paths * sampler.numbers / _NUMBERS), paths // 256), 1)
    return [noise.of(slice(i * paths // count, (i + 1) * paths // count)) for i in range(count)]


class Response(NamedTuple):
    """Samples of the value's derivatives. All but the first are (F, assets, B), by fine step.

    Attributes:
        start: (assets, B) in the log of each price today, less its floor.
        growth, slope, bend: in the step's `Market.log_growth`, and in the terms of its `StepLaw`.
        mixing, unhedged: see `HedgedPaths.by_correlation`.
    """

    start: Tensor
    growth: Tensor
    slope: Tensor
    bend: Tensor
    mixing: Tensor
    unhedged: Tensor


class HedgedPaths:
    """B paths with their hedge and their rule. There must be no `obstacle`.

    Attributes:
        x: (B, F+1, assets).
        prices: (F, assets, B) at the start of each fine step.
        columns: (B, C) each value under the rule; then, with a rule, each gap between the bounds.
    """

    def __init__(self, model: Model, sampler: Sampler, noise: Noise, held: HeldDates) -> None:
        self.sampler, self.noise, self.held = replace(sampler, branches=0), noise, held
        self.market, self.grid = cast(Market, sampler.problem.process), sampler.simulated
        with torch.inference_mode(False), torch.no_grad():
            self._dw = noise.dw.clone()
            made = self.sampler.simulate(own := replace(noise, dw=self._dw))
            self.x, self._jumps = made.x, made.jumps
            with torch.enable_grad():
                self._dw.requires_grad_()
                batch = self.sampler.assemble(own, made)
            inputs, gains = model.inputs(batch.features), batch.increments.gains
            hedge, self._rule = (
                model.hedge(inputs, batch.features),
                model.rule(inputs, batch.features),
            )
            # The assets' own gains are made from the prices, so their slopes are added by hand.
            self._gains = [] if gains is None or gains.requires_grad else [gains.requires_grad_()]
            value = model.value(inputs, batch.features)
            with torch.enable_grad():
                self._scheme = cast(DiscountedScheme, model.hedged_by(hedge, batch, lambda: value))
                self._traced = _columns(self._scheme, self._rule)
        self.columns, self.values = self._traced.detach(), model.values
        self.prices = self.x[:, :-1].permute(1, 2, 0).contiguous()
        self.law = self._law(0.0)

    def paid(
        self, sampler: Sampler | None = None, x: Tensor | None = None, stretch: Tensor | None = None
    ) -> dict[str, Any]:
        """The `payments` in another market or on other dates, from other prices, or with a
        `Paths.stretch`."""
        sampler, x = sampler or self.sampler, self.x if x is None else x
        problem, uniform = sampler.problem, self.noise.uniform
        paths = Paths(
            problem.process, sampler.simulated, x, uniform, jumps=self._jumps, stretch=stretch
        )
        return payments(problem, sampler.shown(paths))

    def worth(self, paid: dict[str, Any], sampler: Sampler | None = None) -> Tensor:
        """`columns` with the same gains and decisions, but with any other payments, and with the
        discounting of another sampler."""
        sampler = sampler or self.sampler
        features = replace(
            self._scheme.features, **paid, problem=sampler.problem, grid=sampler.grid
        )
        scheme = DiscountedScheme(features, Hedged.by(self._scheme.martingale.detach()))
        return _columns(scheme, self._rule and replace(self._rule, features=features))

    def differ(self, sampler: Sampler | None = None, x: Tensor | None = None) -> bool:
        """Whether what is `paid` so changes any path's columns, beyond their rounding."""
        change = self.worth(self.paid(sampler, x)) - self._unchanged
        return bool((change.abs() > 1e-6 * self.columns.abs().mean(0).amax()).any())

    @cached
    def _unchanged(self) -> Tensor:
        """`columns`, whose sums may be taken in another order where there is no gradient."""
        return self.worth({})

    @cached
    def responses(self) -> list[Response]:
        """One for each column."""
        return [self._response(column) for column in range(self.columns.shape[1])]

    def _response(self, column: int) -> Response:
        (a, b, *_), z, share = self.law, self._z, self.held.shares(self.grid, self.x)
        slope, holding, live = self._of_hedge(column)
        unhedged = self._unhedged(column, live).repeat_interleave(self.grid.substeps, 0)[:, None]
        *own, added, kept = _own_step(
            z, self._score, slope, unhedged, holding, share, a, b, *self._law_slopes
        )
        later = torch.zeros_like(kept[:1]).repeat(len(kept) + 1, 1, 1)
        rows = later.unbind()
        for k, more, factor in reversed(list(zip(range(len(z)), added, kept, strict=True))):
            torch.addcmul(more, factor, rows[k + 1], out=rows[k])
        growth, slope, bend, mixing = _with_later(z, later[1:], share, a, b, *own)
        return Response(later[0], growth, slope, bend, mixing, share * unhedged)

    def by_correlation(self, response: Response, group: int) -> Tensor:
        """(B / group, assets, assets) the mean derivative in each pair's correlation, over so many
        paths at a time. It shifts each one's noise by half of the other's entry of C^-1 Z."""
        mixing, score = (grouped(each, group) for each in (response.mixing, self._score))
        one, unmixed = torch.eye(len(response.start)).to(score), self.law.correlation.unmixed
        each = torch.einsum("figp,fjgp->gij", mixing, score) / group
        each -= grouped(response.unhedged.sum((0, 1)), group).mean(1)[:, None, None] * unmixed(
            unmixed(one)
        )
        return (each + each.mT) / 2 * (1 - one)

    # The noise and the law

    def _law(self, onwards: float) -> StepLaw:
        return cast(StepLaw, self.market.step_law(self.grid, self.prices, onwards))

    @cached
    def _law_slopes(self) -> list[Tensor]:
        """Those of its slope and its bend, in the log price."""
        pairs = zip(self._law(_ONWARDS)[:2], self.law[:2], strict=True)
        return [(there - here) / _ONWARDS for there, here in pairs]

    @cached
    def _roots(self) -> Tensor:
        return self.grid.fine_spans(self.x).sqrt()[:, None, None]

    @cached
    def _w(self) -> Tensor:
        return self.noise.dw.permute(1, 2, 0).contiguous() / self._roots

    @cached
    def _z(self) -> Tensor:
        return self.law.correlation.by_asset(self._w)

    @cached
    def _score(self) -> Tensor:
        """C^-1 Z."""
        return self.law.correlation.by_asset(self._w, -1)

    # The hedge

    def _of_hedge(self, column: int) -> tuple[Tensor, Tensor, Tensor]:
        """dM/dZ (F, assets, B); about its slope in the log price, as known before each step; and
        (N, B) whether the rule has gone on so far."""
        scheme, within, law = self._scheme, self.grid.substeps, self.law
        with torch.inference_mode(False), torch.enable_grad():
            total = -self._traced[:, column].sum()
            by_dw, weight, *units = slopes(total, self._dw, scheme.martingale, *self._gains)
        slope = law.correlation.by_asset(by_dw.permute(1, 2, 0).contiguous(), -1) * self._roots
        if units:  # The later fine steps of a gain have mean zero, so only this one's counts.
            growth = self.market.log_growth(self.grid, self.x)[..., None]
            since = growth[1:] - growth[:-1:within].repeat_interleave(within, 0)
            held = units[0].mT.repeat_interleave(within, 0)
            ends = self.x[:, 1:].permute(1, 2, 0)
            slope = _with_gain(slope, held, ends, (-since).exp(), self._z, law.slope, law.bend)
        if column >= self.values:  # The dual's weights know the future.
            return slope, slope.new_zeros(()), torch.ones_like(weight[..., 0], dtype=torch.bool)
        z = law.correlation.by_asset((weight[..., None] * scheme.z).sum(2).mT, -1)
        pure = (self.prices - law.floor).clamp(min=1e-30).unflatten(0, (-1, within))
        first = z * (self._roots / law.slope.clamp(min=1e-12))[::within] / pure[:, 0]
        return slope, (first[:, None] * pure).flatten(0, 1), (weight != 0).any(2)

    def _unhedged(self, column: int, live: Tensor) -> Tensor:
        """(N, B) the column, less anything that is known before each step.

        That is its mean, and a share of what the value network shows the hedge to have missed so
        far. Each half of the paths takes those numbers from the other, which keeps it unbiased.
        """
        own, half = self.columns[:, column], len(self.columns) // 2

        def by_others(series: Tensor) -> Tensor:
            first, second = (each.sum(-1, True) for each in series.tensor_split([half], -1))
            return second.where(torch.arange(len(own), device=own.device) < half, first)

        def centred(among: Tensor) -> Tensor:
            return (own - by_others(own * among) / by_others(among).clamp(min=1)) * among

        if column >= self.values or self._misses is None:
            return centred(live)
        # Once the contract has ended, its miss alone is left, and that is zero.
        misses, alive = self._misses[..., column] * live, self._scheme.features.alive
        going = live if alive is None else live & (alive[:-1, :, 0] > 0)
        so_far = (left := centred(going)) - misses * going
        share = by_others(left * so_far) / by_others(so_far.square()).clamp(min=1e-30)
        return left - share.clamp(0, 1) * so_far + misses * ~going

    @cached
    def _misses(self) -> Tensor | None:
        """(N, B, V) what each path went on to be worth beyond the network's value, today."""
        scheme = self._scheme
        if scheme.problem.exercise.modes:
            return None
        realised = scheme.held(scheme.backward(self._rule))
        return ((realised - scheme.hedged.continuation()) * scheme.deflator[:-1]).detach()


def grouped(series: Tensor, group: int) -> Tensor:
    """(..., B) -> (..., B / group, group), without any paths that are left over."""
    return series[..., : series.shape[-1] // group * group].unflatten(-1, (-1, group))


def _columns(scheme: Scheme, rule: Strategy | None) -> Tensor:
    if rule is None:
        return scheme.price()
    bounds = scheme.bounds(rule, value := scheme.value(rule))
    return torch.cat([value, bounds.dual - bounds.rule], 1)


def _compensators(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """What the log price's drift gains for each unit of slope, and of bend."""
    rest = 1 / (1 - 2 * b)
    return -a * rest, -((a * rest).square() + rest)


@Fused
def _with_gain(
    slope: Tensor, held: Tensor, end: Tensor, shrink: Tensor, z: Tensor, a: Tensor, b: Tensor
) -> Tensor:
    return slope + held * end * shrink * (a + 2 * b * z)


@Fused
def _own_step(
    z: Tensor,
    score: Tensor,
    slope: Tensor,
    unhedged: Tensor,
    holding: Tensor,
    share: Tensor,
    a: Tensor,
    b: Tensor,
    a_slope: Tensor,
    b_slope: Tensor,
) -> tuple[Tensor, ...]:
    """A step's own part of the responses to its growth, slope and bend, and of `mixing`. Then the
    two terms of the recursion for the response to its first log price.

    The terms in `holding` have mean zero. They take out the noise that a delta hedge would.
    """
    inverse = 1 / a.clamp_min(1e-12)
    bent = (2 * b * inverse).clamp_min(-_MOST_BENT).clamp_max(_MOST_BENT)
    t, per_unit = bent * z, unhedged * score + slope
    shift, turn = (1 - t) * (1 + t * t), bent * (t * (2 - 3 * t) - 1)
    growth = share * inverse * (shift * per_unit - unhedged * turn)
    cut, (per_a, per_b) = share * inverse * shift * unhedged, _compensators(a, b)
    by_a = (z + per_a) * growth - cut - z * holding
    by_b = (z * z + per_b) * growth - 2 * z * cut - (z * z - 1) * holding
    added = growth + a_slope * by_a + b_slope * by_b
    kept = (1 - share) * (1 + a_slope * (z + per_a) + b_slope * (z * z + per_b))
    return growth, by_a, by_b, share * per_unit - a * holding, added, kept


@Fused
def _with_later(
    z: Tensor,
    later: Tensor,
    share: Tensor,
    a: Tensor,
    b: Tensor,
    growth: Tensor,
    by_a: Tensor,
    by_b: Tensor,
    mixing: Tensor,
) -> tuple[Tensor, ...]:
    """The same four with what they pass on. later: the response to the next log price."""
    passed, (per_a, per_b) = (1 - share) * later, _compensators(a, b)
    return (
        growth + passed,
        by_a + passed * (z + per_a),
        by_b + passed * (z * z + per_b),
        mixing + passed * (a + 2 * b * z),
    )
