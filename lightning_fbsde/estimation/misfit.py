"""Whether a fitted market misses the quotes that its contract depends on.

Those are the quotes of the few European options that, with the asset, best replicate what the
contract pays. Each counts by the vega that is held of it.
"""

from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import typical_amount
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# As shares of a quote's volatility: the spread of one that has none, and a miss beyond the bid or
# the ask that is far.
_USUAL_SPREAD, _FAR = 0.06, 0.02
# In standard deviations of the log price, forwards that are far apart. This is worth 6% of an
# option at the money. Parity among American options is off by less.
_FAR_FORWARD = 0.05
_PATHS, _DATES, _OPTIONS = 8192, 8, 6
# How many strikes are tried at the maturity, and at each earlier date.
_LAST_STRIKES, _STRIKES = 400, 24


def misfit_diagnostics(context: EvaluationContext, half_width: float) -> list[str]:
    """half_width: that of the price's interval, under which a miss does not matter."""
    fits, doubts = context.problem.process.calibrations(), []
    misses = [fit.beyond_spread(_USUAL_SPREAD * fit.quoted) for fit in fits]
    gaps = [fit.forward_gaps() for fit in fits]
    far = [
        (m > _FAR * f.quoted) | (g > _FAR_FORWARD)
        for f, m, g in zip(fits, misses, gaps, strict=True)
    ]
    assets = [i for i, each in enumerate(far) if each.any()]
    if not assets:
        return []
    times, prices, paid = _pilot(context, assets)
    for column, asset in enumerate(assets):
        fit, miss = fits[asset], misses[asset]
        held = _replicated(times, prices[..., column], paid)
        vegas = sum((abs(units) * fit.vegas(*option) for *option, units in held), 0 * miss)
        if vegas @ gaps[asset] > _FAR_FORWARD * vegas.sum():
            doubts.append(
                f"{fit.name}: at the expiries that matter to this contract, the forward is so far "
                "from that of put-call parity that no market prices both the calls and the puts. "
                "Check the spot, rate and dividends, or set problem.process.dividend to implied"
            )
        elif vegas @ miss > max(_FAR * vegas @ fit.quoted, half_width):
            away = 100 * vegas @ abs(fit.fitted - fit.quoted) / vegas.sum()
            doubts.append(
                f"{fit.name}: the fit misses those that matter to this contract by {away:.2g} "
                f"points on average, so the price is not that of the quotes: "
                f"{fit.named(int((vegas * miss).argmax()))}. Check those quotes, and the spot, "
                "rate and dividends"
            )
    return doubts


def _pilot(context: EvaluationContext, assets: list[int]) -> list[np.ndarray]:
    """Some dates (D,), the prices on them (B, D, assets), and all that each path is paid (B,)."""
    grid = context.sampler.grid
    steps = np.unique(np.ceil(np.arange(1, _DATES + 1) * grid.steps / _DATES).astype(int))

    def task(sampler: Sampler, noise: Noise) -> tuple[Tensor, Tensor]:
        read = sampler.assemble(noise).features
        paid = read.terminal if read.flows is None else read.terminal + read.flows.sum(0)
        if read.proceeds is not None:  # Any date may be the one of exercise.
            early = read.proceeds[context.problem.exercise.steps(grid)]
            paid = paid + early.nan_to_num(0, 0, 0).sum(0) / max(len(early), 1)
        paid = paid + typical_amount(read.menus)
        return read.x[steps][..., assets].transpose(0, 1), paid.sum(1)

    size = min(context.size, _PATHS)
    batches = (context.source.map(Purpose.PILOT, i, size, task) for i in range(_PATHS // size))
    found = zip(*(piece for pieces in batches for piece in pieces), strict=True)
    times = grid.dates[:: grid.substeps][steps]
    return [times, *(torch.cat(each).cpu().double().numpy() for each in found)]


def _replicated(
    times: np.ndarray, prices: np.ndarray, paid: np.ndarray
) -> list[tuple[float, float, float]]:
    """The expiry, strike and units of each option, which are chosen one at a time by least squares.

    prices: (B, D). paid: (B,).
    """
    options, payoffs = [], []
    for date, price in enumerate(prices.T):
        count = _LAST_STRIKES if date == len(times) - 1 else _STRIKES
        strikes = np.quantile(price, list(map(NormalDist().cdf, np.linspace(-3.2, 3.2, count))))
        options += [(float(times[date]), strike) for strike in strikes.tolist()]
        payoffs.append((price - strikes[:, None]).clip(0))
    # What the asset and cash can pay is taken off all of them.
    linear = np.linalg.qr(np.column_stack([np.ones(len(paid)), prices]))[0]
    table, target = np.vstack(payoffs), paid - linear @ (paid @ linear)
    table -= (table @ linear) @ linear.T
    sizes = np.einsum("ob,ob->o", table, table)
    chosen: list[int] = []
    units, left, fresh = np.zeros(0), target, sizes
    while len(chosen) < _OPTIONS:
        gains = (table @ left) ** 2 / (fresh.clip(0) + 1e-6 * sizes + 1e-300)
        # The best of many gains this much by chance; and the second is rounding.
        if gains.max() <= max(
            20 * left @ left / len(paid), 1e-3 * target @ target, 1e-10 * paid @ paid
        ):
            break
        chosen.append(int(gains.argmax()))
        span, triangle = np.linalg.qr(table[chosen].T)
        units, left = np.linalg.solve(triangle, target @ span), target - span @ (target @ span)
        fresh = sizes - ((table @ span) ** 2).sum(1)
    return [(*options[i], each) for i, each in zip(chosen, units.tolist(), strict=True)]
