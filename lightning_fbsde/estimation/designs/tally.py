"""The moments of the paths that make the price, whether or not they are independent."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.moments import NORMAL_95, Moments, Tally, mapped
from lightning_fbsde.estimation.pathwise import Measured, Samples


class PriceTally:
    """With Sobol points, row j of all the batches belongs to scramble j % `scrambles`.

    The errors of the price and its bounds then come from the spread of the scrambles' means. Their
    `variance` is that which independent paths would need for the same error.
    """

    def __init__(self, shared: bool, scrambles: int = 0) -> None:
        self._shared, self._scrambles, self._rows = shared, scrambles, 0
        self._paths = Tally(shared)
        self._centre: Tensor | None = None
        self._sums: dict[str, Tensor] = {}

    def add(self, samples: Samples) -> Measured:
        """Returns the moments so far, over all ranks. `of_one_path` is then that of y0 too."""
        if self._centre is None:
            self._centre = samples.y0.mean(0)
        square = (samples.y0 - self._centre).double().square()
        measured = self._paths.add(samples._replace(square=square))
        self.of_one_path: Moments = measured.y0
        return self._by_scramble(samples, measured) if self._scrambles else measured

    def _by_scramble(self, samples: Samples, measured: Measured) -> Measured:
        own = {"y0": samples.y0, "ruled": samples.ruled, "bounds": samples.bounds}
        own["value"] = samples.tangent and samples.tangent.value
        own["rows"] = torch.ones_like(samples.y0)
        sums = mapped(self._summed, own)
        self._sums = mapped(torch.add, sums, self._sums) if self._rows else sums
        self._rows += len(samples.y0)
        rows = self._sums["rows"][: self._rows]
        spread = Tally(self._shared).add(mapped(lambda s: s[: len(rows)] / rows, self._sums))
        floor = _unseen_variance(measured)

        def corrected(whole: Moments, means: Moments) -> Moments:
            variance = (_student(means.paths) * means.stderr) ** 2 + floor
            return whole._replace(variance=variance * whole.paths)

        bounds, tangent = measured.bounds, measured.tangent
        return measured._replace(
            y0=corrected(measured.y0, spread["y0"]),
            ruled=measured.ruled and corrected(measured.ruled, spread["ruled"]),
            bounds=bounds and type(bounds)(*map(corrected, bounds, spread["bounds"])),
            tangent=tangent and tangent._replace(value=corrected(tangent.value, spread["value"])),
        )

    def _summed(self, samples: Tensor) -> Tensor:
        """(B, V) -> (scrambles, V)."""
        before = self._rows % self._scrambles
        padding = (0, 0, before, -(before + len(samples)) % self._scrambles)
        padded = torch.nn.functional.pad(samples.double(), padding)
        return padded.unflatten(0, (-1, self._scrambles)).sum(0)


def _student(scrambles: int) -> float:
    """About Student's 97.5% quantile over the normal one. The run stops on this same error, so it
    tends to stop when that is low: half the degrees of freedom make up for it."""
    return 1 + (NORMAL_95**2 + 1) / (2 * max(scrambles - 1, 1))


def _unseen_variance(measured: Measured) -> Tensor:
    """(V,) that of two paths on the other side of a jump, of the size that the fourth moment shows.

    On a digital, every scramble can have just as many points on each side, and show no spread.
    """
    assert measured.square is not None
    paths, mean, variance = measured.square
    return 2 * (variance + mean**2) / mean.clamp(min=1e-300) / paths**2
