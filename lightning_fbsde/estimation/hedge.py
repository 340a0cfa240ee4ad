"""The hedge at time 0."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.sampling.coupled import shifted
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import NonFiniteError
from lightning_fbsde.tensors import full_precision

# The shift of W for the central difference, as a fraction of its spread at maturity. A running
# extreme makes the error first-order in it; a barrier makes the noise grow as it shrinks.
SHIFT = 0.005


class InitialHedge(NamedTuple):
    """Attributes:
    z0: (V, noise).
    delta: (V, assets) the holdings that it implies, if they have meaning.
    z0_stderr, delta_stderr: None for the network's own hedge.
    """

    z0: Tensor
    delta: Tensor | None
    z0_stderr: Tensor | None
    delta_stderr: Tensor | None


def initial_hedge(context: EvaluationContext, paths: int) -> InitialHedge:
    example = context.source.batch(Purpose.PILOT, 0, 2).features
    inputs = context.model.inputs(example)
    z, rule = context.model.z(inputs, example), context.model.rule(inputs, example)
    z = (z if rule is None else rule.in_mode(z))[0, 0]
    noise = z.shape[1]

    def holdings(z: Tensor) -> Tensor | None:
        units = example.problem.process.holdings(z.new_zeros(()), example.x[0, :1], z[None])
        return None if units is None else units[0]

    errors: list[Tensor | None] = [None, None]
    if paths:
        # The holdings are linear in Z, so each path's Z gives a sample of them too.
        with full_precision(z.device):
            per_noise = holdings(torch.eye(noise).to(z))
        measured = _corrected(context, z, per_noise, paths)
        z, stderr = measured.mean[:, :noise].to(z), measured.stderr
        errors = [stderr[:, :noise], None if per_noise is None else stderr[:, noise:]]
    if not z.isfinite().all():
        raise NonFiniteError(
            "z0 is not finite. Set evaluation.hedge_paths to 0 to take the network's"
        )
    with full_precision(z.device):
        return InitialHedge(z, holdings(z), *errors)


def _corrected(
    context: EvaluationContext, z: Tensor, per_noise: Tensor | None, paths: int
) -> Moments:
    """(V, noise + assets): Z_0 given the network's, and Z_0 times `per_noise` (noise, assets).

    The network's Z is the best constant over the first step, which for a lookback is several
    percent from Z at time 0 itself. So W is shifted up and down along a random direction just
    after time 0, and the change in each path's estimate corrects the network's value.
    """
    step = SHIFT * (context.problem.maturity / z.shape[1]) ** 0.5

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        signs = 2 * torch.empty_like(noise.dw[:, 0]).bernoulli_(generator=noise.generator) - 1
        up, down = (
            context.samples(batch, doubts=False).y0
            for batch in shifted(sampler, noise, step * signs)
        )
        missed = (up - down) / (2 * step) - (z * signs[:, None]).sum(2)
        sample = z + missed[..., None] * signs[:, None]
        return sample if per_noise is None else torch.cat([sample, sample @ per_noise], 2)

    *_, measured = context.measure(Purpose.HEDGE, paths, task)
    return measured
