"""Streaming means with their standard errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_fbsde.settings import NonFiniteError

NORMAL_95 = 1.959963984540054


class Moments(NamedTuple):
    """Sample statistics. `mean` and `variance` have the shape of one sample."""

    paths: int
    mean: Tensor
    variance: Tensor

    @property
    def stderr(self) -> Tensor:
        return (self.variance / self.paths).sqrt()

    def times(self, weight: float) -> "Moments":
        return Moments(self.paths, weight * self.mean, weight**2 * self.variance)

    def plus(self, other: "Moments", weight: float = 1) -> "Moments":
        """This estimate plus a multiple of an independent one."""
        noise = self.paths * (weight * other.stderr) ** 2
        return Moments(self.paths, self.mean + weight * other.mean, self.variance + noise)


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
    """The moments of a record of samples, merged across ranks if `shared`.

    A record is a tensor (B, ...), None, or a named tuple or a dict of records. Its tensors have
    one shape.
    """

    def __init__(self, shared: bool) -> None:
        self._shared = shared
        self._metric: MeanWithError | None = None

    def add(self, record: Any) -> Any:
        """Returns the moments so far, as the same record with `Moments` for each tensor."""
        samples: list[Tensor] = []
        mapped(samples.append, record)
        stacked = torch.stack(samples, 1)
        if self._metric is None:
            self._metric = MeanWithError(*stacked.shape[1:], shared=self._shared).to(stacked.device)
        self._metric.update(stacked)
        paths, mean, variance = self._metric.moments()
        if not variance.isfinite().all():
            raise NonFiniteError(
                "the estimate is not finite. Check the process, payoff and driver on extreme paths"
            )
        each = zip(mean, variance, strict=True)
        return mapped(lambda _: Moments(paths, *next(each)), record)


def mapped(function: Callable[..., Any], *records: Any) -> Any:
    """The first record, with `function` of the records' tensors in the place of each."""
    first = records[0]
    if first is None:
        return None
    if isinstance(first, Tensor):
        return function(*records)
    if isinstance(first, dict):
        return {key: mapped(function, *(each[key] for each in records)) for key in first}
    return type(first)(*(mapped(function, *fields) for fields in zip(*records, strict=True)))


def concatenated(records: list[Any]) -> Any:
    """One record with the samples of all."""
    return mapped(lambda *parts: torch.cat(parts), *records)
