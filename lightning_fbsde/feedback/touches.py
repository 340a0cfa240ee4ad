"""The part of a step's value that comes from touching a barrier within it."""

from typing import NamedTuple

from torch import Tensor
from torch.special import log_ndtr, ndtr

from lightning_fbsde.markets.feedback import Motion

# A floor and a ceiling, each with an amount and a slope.
SIDES, COEFFICIENTS = (-1, 1), 2


class Touches(NamedTuple):
    """The chance of a touch, times amount + slope * (how far beyond the barrier the step ends).

    No polynomial in the move can hedge that, nor show what a volatility is worth beside a barrier.
    Given the move, the chance is that of a Brownian bridge. Its mean is by the reflection
    principle.

    Attributes:
        amount, slope: (..., V, L) for each of L barriers on the first coordinate.
        gap: (..., 1, L) how far inside each the step starts.
        side: (..., 1, L) +1 for a ceiling, and -1 for a floor.
    """

    amount: Tensor
    slope: Tensor
    gap: Tensor
    side: Tensor

    def at(self, move: Tensor, motion: Motion, span: Tensor) -> Tensor:
        """(..., V), for the move (..., D) that `motion` made."""
        beyond = self.side * move[..., None, :1] - self.gap
        chance = (-2 * self.gap * (-beyond).relu() / _variance(motion, span)).exp()
        return (chance * (self.amount + self.slope * beyond)).sum(-1)

    def mean(self, motion: Motion, span: Tensor) -> Tensor:
        """(..., V)."""
        variance, gap = _variance(motion, span), self.gap
        drift, spread = self.side * (motion.drift[..., :1] * span)[..., None], variance.sqrt()
        # The step ends beyond the barrier, or has come back from it.
        stays = ndtr((drift - gap) / spread)
        returns = (
            (2 * drift * gap / variance + log_ndtr(-(drift + gap) / spread)).clamp(max=0).exp()
        )
        beyond = (drift - gap) * stays + (drift + gap) * returns
        return (self.amount * (stays + returns) + self.slope * beyond).sum(-1)


def _variance(motion: Motion, span: Tensor) -> Tensor:
    """(..., 1, 1) over the step. The floor gives a step with no noise its limit."""
    return (motion.variance[..., :1] * span)[..., None].clamp(min=1e-16)
