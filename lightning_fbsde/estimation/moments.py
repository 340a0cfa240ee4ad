"""Streaming means with their standard errors."""

from typing import NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_fbsde.settings import NonFiniteError


class Moments(NamedTuple):
    """Sample statistics. `mean` and `variance` have the shape of one sample."""

    paths: int
    mean: Tensor
    variance: Tensor

    @property
    def stderr(self) -> Tensor:
        return (self.variance / self.paths).sqrt()


class MeanWithError(Metric):
    """The mean and variance of samples of a given shape, in float64, merged across ranks.

    It keeps sums of squared deviations, so a small spread about a large mean loses no digits.
    """

    full_state_update = False
    summary: Tensor  # (3, *shape): count, mean, sum of squared deviations

    def __init__(self, *shape: int, shared: bool = True) -> None:
        # A process group can outlive the run that made it, so its presence proves nothing.
        super().__init__(sync_on_compute=shared)
        self.add_state("summary", torch.zeros(3, *shape, dtype=torch.float64), _merge)

    def update(self, samples: Tensor) -> None:
        """samples: (B, *shape)."""
        samples = samples.double()
        mean = samples.mean(0)
        squares = (samples - mean).square().sum(0)
        batch = torch.stack([torch.full_like(mean, len(samples)), mean, squares])
        self.summary = _merge(torch.stack([self.summary, batch]))

    def compute(self) -> Tensor:
        """(3, *shape): the count, the mean and the variance."""
        size, mean, squares = self.summary
        return torch.stack([size, mean, squares / (size - 1).clamp(min=1)])

    def moments(self) -> Moments:
        size, mean, variance = self.compute().reshape(self.summary.shape)
        return Moments(int(size.max()), mean, variance)


def _merge(summaries: Tensor) -> Tensor:
    """(parts, 3, *shape) -> (3, *shape), by Chan's formula."""
    sizes, means, squares = summaries.unbind(1)
    size = sizes.sum(0)
    mean = (sizes * means).sum(0) / size.clamp(min=1)
    return torch.stack([size, mean, (squares + sizes * (means - mean).square()).sum(0)])


class Tally:
    """The moments of several named samples of one shape, merged across ranks if `shared`."""

    def __init__(self, shared: bool) -> None:
        self._shared = shared
        self._names: list[str] = []

    def add(self, samples: dict[str, Tensor]) -> dict[str, Moments]:
        """Add (B, ...) of each. Returns the moments so far."""
        first, self._names = not self._names, self._names or sorted(samples)
        stacked = torch.stack([samples[name] for name in self._names], 1)
        if first:
            self._metric = MeanWithError(*stacked.shape[1:], shared=self._shared).to(stacked.device)
        self._metric.update(stacked)
        paths, mean, variance = self._metric.moments()
        if not variance.isfinite().all():
            raise NonFiniteError(
                "the estimate is not finite. Check the process, payoff and driver on extreme paths"
            )
        return {name: Moments(paths, mean[i], variance[i]) for i, name in enumerate(self._names)}
