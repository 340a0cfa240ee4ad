"""From a netting set's values along paths to its exposure, cva and dva."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.risk.exposure import QUANTILES
from lightning_fbsde.risk.netting import Netted
from lightning_fbsde.sampling.sobol import SCRAMBLES


class Part(NamedTuple):
    """Of the positive part of a value V. The last axis is the dates.

    Attributes:
        lower: (SCRAMBLES, ...) the mean of what is realised where the networks take V to be
            positive. A wrong sign can only lower it, and by the square of the networks' error.
        upper: the mean of the positive part of what is realised, which by Jensen's inequality is
            at least that of V.
        decisions: by how much other decisions move the networks' mean.
        chance: that V is positive.
    """

    lower: np.ndarray
    upper: np.ndarray
    decisions: np.ndarray
    chance: np.ndarray

    @classmethod
    def of(cls, realised: Tensor, learned: Tensor, otherwise: Tensor) -> "Part":
        """Each is (K+1, paths)."""
        positive = learned > 0
        lower = (realised * positive).unflatten(1, (-1, SCRAMBLES)).mean(1).T
        means = (realised.relu(), otherwise.relu() - learned.relu(), positive.to(learned))
        return cls(*(each.double().numpy() for each in (lower, *(x.mean(1) for x in means))))

    def estimate(self, doubt: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and an error of which two cover the truth. doubt: the mean shift that the
        trades' own bias and gap may give V where it is positive."""
        mean, noise = self.lower.mean(0), self.lower.std(0, ddof=1) / (SCRAMBLES - 2) ** 0.5
        bias = (self.upper - mean).clip(0) / 2 + abs(self.decisions) + doubt / 2
        return mean.clip(0) + 0.0, np.hypot(noise, bias)


def credit(netted: Netted, counterparty_spread: float, own_spread: float) -> dict[str, Any]:
    """`cva`, `dva` and their errors; and `exposure`, a table by date."""
    values, found = netted.values, {}
    table = {"t": netted.dates, "mean": values.realised.mean(1).numpy()}
    sides = (
        ("cva", "mean_positive", 1, counterparty_spread),
        ("dva", "mean_negative", -1, own_spread),
    )
    for name, column, sign, spread in sides:
        after, before = (
            Part.of(*(sign * (each + shift) for each in values[:3]))
            for shift in (0, values.settled)
        )
        table[column], table[f"{column}_stderr"] = after.estimate(netted.doubt * after.chance)
        found[name], found[f"{name}_stderr"] = _adjustment(netted, after, before, spread)
    for name, share in QUANTILES.items():
        rank = max(round(share * values.learned.shape[1]), 1)
        table[name] = torch.kthvalue(values.learned, rank, 1).values.numpy()
    return found | {"exposure": {name: column.tolist() for name, column in table.items()}}


def _adjustment(netted: Netted, after: Part, before: Part, spread: float) -> tuple[float, float]:
    """The integral of spread exp(-spread t) D(t) times a part, and its error. Each step is a
    trapezoid from just after one date to just before the next."""
    defaults, discounts = -np.diff(np.exp(-spread * netted.dates)), netted.discounts

    def ends(first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return (first * discounts)[..., :-1] * defaults, (last * discounts)[..., 1:] * defaults

    def integral(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        return np.add(*ends(first, last)).sum(-1) / 2

    doubt = integral(*[netted.doubt * after.chance] * 2)
    mean, error = Part(*map(integral, after, before)).estimate(doubt)
    # A step's change may be one jump, anywhere within it.
    within = np.linalg.norm(np.subtract(*ends(after.lower.mean(0), before.lower.mean(0)))) / 12**0.5
    return float(mean), float(np.hypot(error, within))
