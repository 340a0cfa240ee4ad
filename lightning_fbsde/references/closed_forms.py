"""Exact solutions. They are only ever compared with: no solver imports this module."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr


def floating_lookback(
    x: Tensor,
    extreme: Tensor,
    time_left: Tensor,
    volatility: float,
    rate: float,
    dividend: float,
    sign: int,
) -> Tensor:
    """The continuously monitored call (sign +1) or put (-1). The tensors broadcast; use float64."""
    carry = rate - dividend
    carry = carry if abs(carry) > 1e-8 else 1e-8  # The formula is 0/0 at zero carry, and smooth.
    spread = volatility * time_left.sqrt()
    distance = (x / extreme).log()
    d1 = (distance + carry * time_left) / spread + spread / 2
    power = 2 * carry / volatility**2
    reflected = torch.exp(log_ndtr(sign * (power * spread - d1)) - power * distance)
    growth = torch.exp(carry * time_left)
    plain = x * growth * ndtr(sign * d1) - extreme * ndtr(sign * (d1 - spread))
    premium = x / power * (reflected - growth * ndtr(-sign * d1))
    return sign * torch.exp(-rate * time_left) * (plain + premium)


def floating_lookback_on_grid(
    spot: float,
    maturity: float,
    dates: int,
    volatility: float,
    rate: float,
    dividend: float,
    sign: int,
) -> float:
    """The value at time 0 with `dates` equally spaced fixings, by Spitzer's identity."""
    t = torch.arange(1, dates + 1, dtype=torch.float64) * (maturity / dates)
    spread = volatility * t.sqrt()
    d1 = (rate - dividend) * t / spread + spread / 2
    # E exp(min(log return, 0)) for the call, and with max for the put.
    clipped = (
        ndtr(sign * (d1 - spread)) + ((rate - dividend) * t).exp() * ndtr(-sign * d1)
    ).numpy()
    extreme = np.ones(dates + 1)
    for n in range(1, dates + 1):
        extreme[n] = clipped[:n] @ extreme[n - 1 :: -1] / n
    forward = math.exp((rate - dividend) * maturity)
    return sign * spot * math.exp(-rate * maturity) * (forward - float(extreme[-1]))


def squared_integral(total: Tensor, integral: Tensor, time_left: Tensor, variance: float) -> Tensor:
    """E (int_0^T S ds)^2 given S_t and its integral so far, for a Brownian S of that variance."""
    return (integral + total * time_left).square() + variance * time_left**3 / 3
