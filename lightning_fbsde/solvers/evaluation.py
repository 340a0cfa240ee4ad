"""From sampled moments to an `Estimate`, with the hedge at time 0."""

from collections.abc import Callable

import torch
from torch import Tensor

from lightning_fbsde.data import PathDataModule
from lightning_fbsde.metrics import MeanWithError, Moments
from lightning_fbsde.sampling.batch import Batch
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.solvers.estimate import (
    NORMAL_95,
    Bound,
    Column,
    Estimate,
    Values,
    precise_enough,
)
from lightning_fbsde.solvers.model import Model

# The shift of W for the central difference, as a fraction of its spread at maturity. A running
# extreme makes the error first-order in it; a barrier makes the noise grow as it shrinks.
_SHIFT = 0.005


def make_estimate(
    model: Model,
    data: PathDataModule,
    moments: Moments,
    samples: Callable[[Batch], Tensor],
    trained_y0: Tensor | None,
) -> Estimate:
    """moments: of the solver's `samples`, (4, V) in the order of `Column`."""
    problem, mean, stderr = model.problem, moments.mean, moments.stderr

    def values(x: Tensor | None) -> Values:
        return None if x is None else (x if model.vector else x[0]).tolist()

    def bound(column: Column) -> Bound | None:
        return (
            Bound(values(mean[column]), values(stderr[column])) if problem.early_exercise else None
        )

    z0, z0_stderr = _initial_z(model, data, samples)
    if not z0.isfinite().all():
        raise NonFiniteError(
            "z0 is not finite. Set evaluation.hedge_paths to 0 to take the network's"
        )
    met = precise_enough(moments, data.evaluation.tolerance)
    delta = problem.process.holdings(z0.new_zeros(()), model.start[None], z0[None])
    # When the bounds all but meet, noise can swap them.
    low = (mean - NORMAL_95 * stderr)[: Column.PAYOFF].amin(0)
    high = (mean + NORMAL_95 * stderr)[: Column.PAYOFF].amax(0)
    return Estimate(
        y0=values(mean[Column.Y0]),
        stderr=values(stderr[Column.Y0]),
        ci95=values(torch.stack([low, high], 1)),
        lower=bound(Column.LOWER),
        upper=bound(Column.UPPER),
        bounds_hold=problem.discount_rate is not None if problem.early_exercise else None,
        z0=values(z0),
        z0_stderr=values(z0_stderr),
        delta=values(None if delta is None else delta[0]),
        paths=moments.paths,
        stopped_by="tolerance" if met else "max_paths",
        residual_variance=values(moments.variance[Column.Y0]),
        payoff_variance=values(moments.variance[Column.PAYOFF]),
        trained_y0=values(trained_y0),
    )


def _initial_z(
    model: Model, data: PathDataModule, samples: Callable[[Batch], Tensor]
) -> tuple[Tensor, Tensor | None]:
    """Z_0 (V, noise) and its standard error.

    The network's Z is the best constant over the first step, which for a lookback is several
    percent from Z at time 0 itself. So W is shifted up and down along a random direction just
    after time 0, and the change in each path's estimate corrects the network's value.
    """
    example = data.batch(Purpose.PILOT, 0, 2).history
    z = model.hedge(model.inputs(example), example).z[0, 0]
    if not data.evaluation.hedge_paths:
        return z, None
    noise = z.shape[1]
    step = _SHIFT * (model.grid.maturity / noise) ** 0.5
    metric = MeanWithError(*z.shape).to(z.device)
    for index, size in enumerate(data.batch_sizes(data.evaluation.hedge_paths)):
        generator = torch.Generator(z.device).manual_seed(
            data.seeds_of(Purpose.DIRECTIONS, index)[0]
        )
        signs = 2 * z.new_empty(size, noise).bernoulli_(generator=generator) - 1
        up, down = data.sampler.sample_shifted(step * signs, data.seeds_of(Purpose.HEDGE, index))
        change = samples(up)[:, Column.Y0] - samples(down)[:, Column.Y0]
        missed = change / (2 * step) - (z * signs[:, None]).sum(2)
        metric.update(z + missed[..., None] * signs[:, None])
    moments = metric.moments()
    return moments.mean.to(z.dtype), moments.stderr
