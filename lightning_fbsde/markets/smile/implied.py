"""What options' prices imply: forwards by put-call parity, and a volatility for each strike."""

from collections import Counter

import numpy as np

from lightning_fbsde.io.quotes import HIGHEST
from lightning_fbsde.markets.smile.black import spread_of
from lightning_fbsde.markets.smile.forward import Forward
from lightning_fbsde.markets.smile.listing import Listing
from lightning_fbsde.settings import SettingError

# An expiry's forward is the median of those from so many strikes nearest the money. Only there is
# the right to exercise early worth little on both sides.
_PAIRS = 5
# Near enough means that the cheaper of the call and the put costs this share of the dearer.
_NEAR = 0.1


def parity_forwards(options: Listing, forward: Forward) -> dict[float, float]:
    """By expiry, strike + (call - put) / discount factor, where a strike has both prices."""
    mid = (options.bid + options.ask) / 2
    alike = (np.diff(options.expiry) == 0) & (np.diff(options.strike) == 0)
    puts = np.flatnonzero(alike & (np.diff(options.sign) == 2) & np.isfinite(np.diff(mid)))
    expiry, put, call = options.expiry[puts], mid[puts], mid[puts + 1]
    each = options.strike[puts] + (call - put) / forward.discount(expiry)
    nearness, found = np.minimum(call / put, put / call), {}
    for years in np.unique(expiry).tolist():
        pairs = np.flatnonzero(expiry == years)
        pairs = pairs[np.argsort(-nearness[pairs])[:_PAIRS]]
        found[years] = float(np.median(each[pairs[: max((nearness[pairs] > _NEAR).sum(), 1)]]))
    return {years: level for years, level in found.items() if level > 0}


def implied(name: str, options: Listing, forward: Forward) -> tuple[Listing, Counter[str]]:
    """One volatility for each strike, on these forwards; and how many options went, by reason."""
    level = forward.at(options.expiry)[0]
    chosen = _out_of_the_money(options, level)
    options, level = options.of(chosen), level[chosen]
    priced, y = np.isfinite(options.bid), np.log(options.strike / level)
    intrinsic = (options.sign * (level - options.strike)).clip(0)
    prices = np.stack([options.bid, (options.bid + options.ask) / 2, options.ask])
    values = (prices / forward.discount(options.expiry) - intrinsic) / level
    low, middle, high = spread_of(y, np.nan_to_num(values)) / options.expiry**0.5
    options = options._replace(
        volatility=np.where(priced, middle, options.volatility),
        spread=np.where(priced, high - low, options.spread),
    )
    sound = ~priced | ((middle > 1e-3) & (middle < HIGHEST) & (values[1] < np.exp(y).clip(max=1)))
    if 2 * sound.sum() < len(sound):
        raise SettingError(
            f"{name}: no volatility gives {(~sound).sum():,} of the {len(sound):,} prices. Check "
            "problem.process.spot and problem.today, and that the prices are for one share"
        )
    left_out = {"in the money": (~chosen).sum(), "whose price no volatility gives": (~sound).sum()}
    return options.of(sound), +Counter({why: int(count) for why, count in left_out.items()})


def _out_of_the_money(options: Listing, level: np.ndarray) -> np.ndarray:
    """(n,) whether each is; or is in the money, at strikes that the other side does not reach."""
    expiry = np.unique(options.expiry, return_inverse=True)[1]
    calls, puts, strike = options.sign > 0, options.sign < 0, options.strike
    highest_put, lowest_call = np.zeros(len(strike)), np.full(len(strike), np.inf)
    np.maximum.at(highest_put, expiry[puts], strike[puts])
    np.minimum.at(lowest_call, expiry[calls], strike[calls])
    return (
        (options.sign == 0)
        | calls & ((strike >= level) | (strike > highest_put[expiry]))
        | puts & ((strike < level) | (strike < lowest_call[expiry]))
    )
