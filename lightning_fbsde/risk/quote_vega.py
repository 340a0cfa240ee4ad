"""The vega of each quote of a smile: see `markets.smile.replication`."""

from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.likelihood import HedgedPaths, grouped
from lightning_fbsde.markets.base import Market
from lightning_fbsde.risk.effects import Effect
from lightning_fbsde.risk.factors import Factor, Sensitivity
from lightning_fbsde.settings import SettingError

# The change of log volatility between dates that shows its effect on a touch.
_STRETCH = 0.05


class QuoteVegas(Effect):
    """The entries are all quotes, asset by asset."""

    def __init__(self, context: EvaluationContext) -> None:
        market = context.problem.process
        self._each = market.replications(context.sampler.simulated)
        if not self._each:
            raise SettingError(f"{type(market).__name__} is fitted to no quotes")
        self._counts = [len(each.strike) for each in self._each]
        scales = [Factor(context, "volatility", (i,)).scale for i in range(market.assets)]
        self.scales = torch.tensor(np.repeat(scales, self._counts))

    def labels(self) -> dict[str, Any]:
        """The `asset`, `expiry` and `strike` of each entry."""
        quotes = self._each
        return {
            "asset": np.repeat(np.arange(len(quotes)), self._counts).tolist(),
            "expiry": np.concatenate([each.expiry for each in quotes]).tolist(),
            "strike": np.concatenate([each.strike for each in quotes]).tolist(),
        }

    def samples(self, paths: HedgedPaths, group: int) -> Tensor:
        # The bend grows with the square of the volatility.
        slope, bend = paths.law[:2]
        local = torch.stack(
            [each.slope * slope + each.bend * (2 * bend) for each in paths.responses]
        )
        if paths.noise.uniform is not None:
            local += _between_dates(paths)
        y = grouped(cast(Market, paths.market).moneyness(paths.grid, paths.prices), group)
        local = grouped(local, group)
        found = []
        for asset, (knots, spans, weights, *_) in enumerate(self._each):
            by_bump = []
            for own, shares in zip(knots, spans, strict=True):
                first, last = np.flatnonzero(shares)[[0, -1]]
                steps = slice(first, last + 1)
                amounts = local[:, steps, asset] * y.new_tensor(shares[steps])[:, None, None]
                by_bump.append(_by_hat(y[steps, asset], y.new_tensor(own), amounts))
            found.append(torch.cat(by_bump, 2).double() @ torch.as_tensor(weights, device=y.device))
        return torch.cat(found, 2).transpose(0, 1) / group

    def summing_to(self, own: Sensitivity, vega: Sensitivity) -> Sensitivity:
        """Hats only come near to a parallel move of the quotes. What their vegas (V, quotes) lack
        of each asset's (V, assets) is shared out by their sizes, and counts as error."""
        values, biases = [], []
        for asset, value in enumerate(own.value.split(self._counts, 1)):
            shares = value.abs() / value.abs().sum(1, True).clamp(min=1e-300)
            added = shares * (vega.value[:, asset] - value.sum(1))[:, None]
            damped = value @ torch.as_tensor(self._each[asset].damped).to(value)
            values.append(value + added)
            biases.append(added.hypot(damped).hypot(shares * vega.bias[:, asset, None]))
        return Sensitivity(torch.cat(values, 1), own.noise, own.bias.hypot(torch.cat(biases, 1)))


def _between_dates(paths: HedgedPaths) -> Tensor:
    """(C, F, assets, B) the effect of log volatility on what is read between the dates. Each step
    is moved up or down at random, so that one difference serves all."""
    signs = 2 * torch.empty_like(paths.prices).bernoulli_(generator=paths.noise.generator) - 1
    stretches = ((2 * side * _STRETCH * signs).exp().permute(2, 0, 1) for side in (1, -1))
    up, down = (paths.worth(paths.paid(stretch=each)) for each in stretches)
    return (up - down).T[:, None, None] * signs / (2 * _STRETCH)


def _by_hat(y: Tensor, knots: Tensor, amounts: Tensor) -> Tensor:
    """y (f, G, p) and amounts (C, f, G, p) -> (C, G, knots): their sums, weighted by each hat."""
    count, groups = len(knots), y.shape[1]
    if count == 1:
        return amounts.sum((1, 3))[..., None]
    left = torch.bucketize(y.contiguous(), knots[1:-1])
    upper = amounts * ((y - knots[left]) / knots.diff()[left]).clamp_(0, 1)
    place = (left + count * torch.arange(groups, device=y.device)[:, None]).flatten()
    sums = amounts.new_zeros(len(amounts), groups * count)
    for row, whole, part in zip(sums, amounts, upper, strict=True):
        row.index_add_(0, place, (whole - part).flatten())
        row[1:].index_add_(0, place, part.flatten())
    return sums.unflatten(1, (groups, count))
