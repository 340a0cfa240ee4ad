"""One asset's smile, from its quotes to its fitted local volatility.

The price is floor + (forward - floor) X, where the floor is the worth of the cash dividends to
come, and X is a positive martingale. This is the model of Buehler's "Volatility and dividends".
Every dividend can be paid in full, so the forwards are exact. The local volatility is that of X.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np

from lightning_fbsde.io.quotes import counted
from lightning_fbsde.markets.smile.black import log_time_value, spread_of
from lightning_fbsde.markets.smile.calibration import Calibration
from lightning_fbsde.markets.smile.dupire import Smile
from lightning_fbsde.markets.smile.fit import fitted
from lightning_fbsde.markets.smile.forward import Forward
from lightning_fbsde.markets.smile.implied import implied, parity_forwards
from lightning_fbsde.markets.smile.listing import Listing
from lightning_fbsde.markets.smile.quotes import Quotes
from lightning_fbsde.markets.smile.surface import Surface
from lightning_fbsde.settings import SettingError, notice

# In volatility. However narrow its spread, no quote counts as better than this.
_FINEST = 5e-4
# Forwards differ if they are this many standard deviations of the log price apart, which is worth
# 2.5% of an option at the money.
_APART = 0.02


class FittedAsset(NamedTuple):
    """Attributes:
    quotes: the volatilities that were fitted.
    """

    forward: Forward
    quotes: Listing
    surface: Surface
    calibration: Calibration


def fitted_asset(quotes: Quotes, forward: Forward, implies_yield: bool) -> FittedAsset:
    """implies_yield: replace the forward's yield with the one that the quotes imply."""
    options = quotes.listing()
    parity = parity_forwards(options, forward)
    theirs = np.array(sorted((parity or quotes.forwards()).items())).reshape(-1, 2).T
    if implies_yield and not theirs.size:
        raise SettingError(
            f"problem.process.dividend: implied needs the prices of a call and a put of one strike "
            f"and expiry, or a column of forwards, and {quotes.name} has neither"
        )
    stated, forward = forward, forward.through(*theirs) if implies_yield else forward
    own, left_out = implied(quotes.name, options, forward)
    surface, volatility = _fit(own, forward)

    said = _forward_warnings(quotes.name, own, stated, theirs, implies_yield) if theirs.size else []
    if unsound := left_out.keys() - {"in the money"}:
        said += [f"{quotes.name}: {left_out[why]:,} {why} are left out" for why in unsound]
    for text in said:
        notice(text)
    labels, levels = own.labels, forward.at(own.expiry)[0]
    ends = " to ".join(dict.fromkeys(f"{levels[i]:.6g} at {labels[i]}" for i in (0, -1)))
    source = f"forwards {'by put-call parity' if parity else 'from the file'}: {ends}"
    calibration = Calibration(
        quotes.name,
        labels,
        own.expiry,
        own.strike,
        own.volatility,
        volatility,
        own.spread,
        levels,
        levels * _parity_ratios(own.expiry, forward, parity),
        (*quotes.reading, *_reading(own, left_out), *[source] * implies_yield),
        (*quotes.warnings, *said),
    )
    return FittedAsset(forward, own, surface, calibration)


def _parity_ratios(expiry: np.ndarray, forward: Forward, parity: dict[float, float]) -> np.ndarray:
    """(n,) the forward of parity over ours, or NaN if there is none."""
    if not parity:
        return np.full(len(expiry), np.nan)
    times, levels = np.array(sorted(parity.items())).T
    return np.interp(expiry, times, levels / forward.at(times)[0])


def _fit(own: Listing, forward: Forward) -> tuple[Surface, np.ndarray]:
    """The surface, and the implied volatility (n,) that it gives each quote."""
    level, floor = forward.at(own.expiry)
    y, root, weight = np.log(own.strike / level), own.expiry**0.5, _weights(own.spread)
    if not floor.any():
        return fitted(Smile(own.expiry, y, own.volatility, weight))
    # An option on the price is so many options on X. At or under the floor it has no time value.
    units, strike = 1 - floor / level, (own.strike - floor) / (level - floor)
    log_value, slope = log_time_value(y, own.volatility * root)
    value, pure_y = np.exp(log_value) / units, np.log(strike.clip(1e-2))
    possible = (strike > 1e-2) & (value < 0.9 * strike.clip(max=1))
    pure = np.where(possible, spread_of(pure_y, value) / root, own.volatility)
    # How far a quote moves, for each point of the volatility of X.
    share = own.volatility / pure * log_time_value(pure_y, pure * root)[1] / slope
    surface, reached = fitted(
        Smile(own.expiry, pure_y, pure, weight * np.where(possible, share, 1e-6))
    )
    value = units * np.exp(log_time_value(pure_y, reached * root)[0]) * (strike > 1e-2)
    return surface, spread_of(y, value) / root


def _weights(spread: np.ndarray) -> np.ndarray:
    """In inverse proportion to each quote's uncertainty, with a median of 1."""
    if not (known := np.isfinite(spread)).any():
        return np.ones(len(spread))
    error = np.hypot(np.where(known, spread, np.median(spread[known])) / 2, _FINEST)
    return np.median(error) / error


def _forward_warnings(
    name: str, own: Listing, ours: Forward, theirs: np.ndarray, implies_yield: bool
) -> list[str]:
    """theirs: (2, J) expiries, and the forwards that the quotes imply or state."""
    expiry, level = theirs
    mine = ours.at(expiry)[0]
    apart = abs(np.log(level / mine))
    if implies_yield:  # Carry cannot explain much over the first expiry.
        return [
            f"{name} imply a forward of {level[0]:.6g} at {expiry[0]:.3g} years, far from "
            f"problem.process.spot, {ours.spot:g}: check it"
        ] * bool(apart[0] > 0.01 + 0.25 * expiry[0])
    apart /= np.median(own.volatility) * expiry**0.5
    j = apart.argmax()
    return [
        f"{name} have a forward of {level[j]:.6g} at {expiry[j]:.3g} years, where the spot, rate "
        f"and dividends give {mine[j]:.6g}. To use theirs, set problem.process.dividend to implied"
    ] * bool(apart[j] > _APART)


def _reading(own: Listing, left_out: Counter[str]) -> list[str]:
    lines = []
    if left_out:
        lines.append(f"{len(own.strike):,} fitted; left out are {counted(left_out)}")
    if np.isfinite(own.bid).any():
        lines.append(
            "volatilities are implied from the mid prices, as if the options were European"
        )
    return lines
