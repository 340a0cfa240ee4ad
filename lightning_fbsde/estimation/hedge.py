"""The hedge at time 0."""

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.sampling.coupled import shifted
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.tensors import full_precision

# The shift of W for the central difference, as a fraction of its spread at maturity. A running
# extreme makes the error first-order in it; a barrier makes the noise grow as it shrinks.
SHIFT = 0.005


def initial_hedge(
    context: EvaluationContext, paths: int
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Z_0 (V, noise), its standard error, and the holdings (V, assets) that it implies."""
    example = context.source.batch(Purpose.PILOT, 0, 2).features
    z, stderr = context.model.hedge(context.model.inputs(example), example).z[0, 0], None
    if paths:
        z, stderr = _corrected(context, z, paths)
    if not z.isfinite().all():
        raise NonFiniteError(
            "z0 is not finite. Set evaluation.hedge_paths to 0 to take the network's"
        )
    with full_precision(z.device):
        delta = example.problem.process.holdings(z.new_zeros(()), example.x[0, :1], z[None])
    return z, stderr, None if delta is None else delta[0]


def _corrected(context: EvaluationContext, z: Tensor, paths: int) -> tuple[Tensor, Tensor]:
    """Z_0 and its standard error, given the network's.

    The network's Z is the best constant over the first step, which for a lookback is several
    percent from Z at time 0 itself. So W is shifted up and down along a random direction just
    after time 0, and the change in each path's estimate corrects the network's value.
    """
    step = SHIFT * (context.problem.maturity / z.shape[1]) ** 0.5

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        signs = 2 * torch.empty_like(noise.dw[:, 0]).bernoulli_(generator=noise.generator) - 1
        up, down = (context.samples(batch).y0 for batch in shifted(sampler, noise, step * signs))
        missed = (up - down) / (2 * step) - (z * signs[:, None]).sum(2)
        return z + missed[..., None] * signs[:, None]

    *_, measured = context.measure(Purpose.HEDGE, paths, task)
    return measured.mean.to(z.dtype), measured.stderr
