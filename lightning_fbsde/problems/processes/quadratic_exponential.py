"""Andersen's quadratic-exponential scheme for a square-root variance, and the price's returns."""

import math
import threading
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# Above this ratio of variance to squared mean, the next variance has an atom at zero.
_SWITCH = 1.5
# Two loops of short operations at once would spend their time handing over Python's own lock.
_ONE_LOOP = threading.Lock()


class SquareRoot(NamedTuple):
    """dv = kappa (theta - v) dt + xi sqrt(v) dW, where W has correlation rho with the price."""

    kappa: float
    theta: float
    xi: float
    rho: float

    def moments(self, spans: np.ndarray) -> np.ndarray:
        """(3, n) decay, pull and spread. After each span, the variance has the mean
        m = decay v + pull, and the variance spread (m - pull / 2)."""
        pulled = -np.expm1(-self.kappa * spans)
        spread = self.xi**2 * (pulled / self.kappa if self.kappa else spans)
        return np.stack([1 - pulled, self.theta * pulled, spread])

    def paths(self, v0: Tensor, spans: np.ndarray, normals: Tensor) -> tuple[Tensor, Tensor]:
        """(F+1, B) the log of a price that starts at 1 and is a martingale, and the variance.

        v0: (B,). spans: (F,) the steps' lengths. normals: (F, 2, B), for the variance and then for
        the rest of the price.
        """
        tails = torch.erfc(normals[:, 0] * math.sqrt(0.5)).mul_(0.5).add_(1e-37)
        # On a CPU, each of these short operations costs NumPy a third of what it costs torch.
        plain = normals.is_cpu and not normals.requires_grad
        v, *draws = (each.numpy() if plain else each for each in (v0, normals, tails))
        xp: Any = np if plain else torch
        log_prices, variances = [0 * v], [v]
        terms = np.vstack([self.moments(spans), spans]).T.tolist()
        with _ONE_LOOP, np.errstate(all="ignore"):
            for pair, tail, step in zip(*draws, terms, strict=True):
                change, v = self._step(xp, v, pair, tail, step)
                log_prices.append(log_prices[-1] + change)
                variances.append(v)
        return torch.as_tensor(xp.stack(log_prices)), torch.as_tensor(xp.stack(variances))

    def _step(self, xp: Any, v: Any, draws: Any, tail: Any, step: list[float]) -> tuple[Any, Any]:
        """The log return and the next variance, whose first two moments are exact.

        That is (sqrt(q) + sqrt(a) normal)^2, or else zero but for an exponential tail of mean
        `scale`. The terms of the case that does not apply are zero.
        xp: NumPy or torch, whose arrays these are. step: its `moments`, and its length.
        """
        decay, pull, spread, h = step
        mean = v * decay + (pull + 1e-15)
        ratio = (spread - (spread * pull / 2) / mean) / mean
        near = mean * (ratio <= _SWITCH)
        far = mean - near
        root = xp.sqrt(abs(1 - ratio * 0.5))
        q, a = near * root, near * ratio / (2 * root + 2)
        rarity = ratio * 0.5 + 0.5
        scale, beyond = far * rarity, xp.log(tail * rarity)
        later = (xp.sqrt(q) + xp.sqrt(a) * draws[0]) ** 2 + scale * (abs(beyond) - beyond) * 0.5

        # The return's part along W is slope * later, less the log of its exponential moment.
        slope = self.rho / self.xi * (1 + self.kappa * h / 2) - self.rho**2 * h / 4
        tilt = (2 * slope) * a
        shrunk = 1 - tilt
        log_moment = xp.log((1 + far / (1 / (slope or 1e-30) - scale)) / xp.sqrt(shrunk))
        rest = (v + later) * ((1 - self.rho**2) * h / 2)
        along = slope * (later - q - q * tilt / shrunk) - log_moment
        return along + xp.sqrt(rest) * draws[1] - rest * 0.5, later
