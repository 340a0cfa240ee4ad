"""The law of the contract's value at each step date."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.risk.prediction import misses_own_paths, steered_elsewhere
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

_PATHS, _MOST_NUMBERS = 400_000, 2**25
QUANTILES = {"quantile_2.5": 0.025, "quantile_97.5": 0.975}
# The share of paths in each tail, and the most by which the network may miss their cash flows, as
# a share of the value.
_TAIL, _STALE = 0.05, 0.03


def exposure(estimator: Estimator) -> tuple[dict[str, Any], list[str]]:
    """The profile, in money of each date and after its flows; and a sentence if it is in doubt.

    The mean is of what each path goes on to pay, and the rest is from the value network. Every
    rank draws the same paths, since quantiles cannot be merged.
    """
    context, price = estimator.context, estimator.price
    model, grid = context.model, context.sampler.grid
    sampler = replace(context.with_sampled_touches().sampler, drift=None)  # As a quantile needs.
    problem = sampler.problem
    source = replace(context.source, sampler=sampler, rank=0, world_size=1)

    def task(sampler: Sampler, noise: Noise) -> tuple[Tensor, Tensor]:
        """The network's values (N+1, B, V), and sums (7, N+1, V) over the paths."""
        batch, paths = sampler.with_paths(noise)
        features, inputs = batch.features, model.inputs(batch.features)
        held, scheme = model.value(inputs, features), model.scheme(inputs, batch)
        rule, course = model.rule(inputs, features), None
        held, realised = held.relu() if problem.nonnegative else held, scheme.backward(rule)
        today = scheme.without_today(price.y0.mean.to(held))
        if rule is None:
            y = torch.cat([today.expand_as(held[:1]), held[1:], features.terminal[None]])
        else:
            course = (rule := rule.ending_today(price.exercised_today)).course
            last = course.paid[-1:]
            if features.proceeds is not None:  # Exercise may come an instant before the maturity.
                last = last * (features.proceeds[-1] == features.terminal)
            y, realised = (
                torch.cat([rule.in_mode(each) * course.going[:-1], last])
                for each in (held, scheme.held(realised))
            )
            y[0] = (today - course.paid[0]) * course.going[0]
        owed = Ledger(problem, paths, course).owed(np.arange(len(y)) * paths.grid.substeps)
        y, realised = y + owed, realised + owed
        # The hedge's gains have mean zero, and take the noise out of the mean of a lasting value.
        control = scheme.control() if rule is None and features.alive is None else 0
        k, miss = max(round(_TAIL * y.shape[1]), 1), y - realised
        tails = torch.stack([miss.gather(1, y.topk(k, 1, top).indices) for top in (False, True)])
        sums = [(realised - control)[None], torch.ones_like(tails), tails, tails.square()]
        return y, torch.cat([each.double().sum(2) for each in sums])

    paths = min(
        _PATHS, context.evaluation.max_paths, _MOST_NUMBERS // ((grid.steps + 1) * model.values)
    )
    pieces = []
    for index, size in enumerate(source.sizes(paths, context.size)):
        pieces += source.map(Purpose.EXPOSURE, index, size, task)
        context.tick("exposure")
    y = torch.cat([values for values, _ in pieces], 1)
    total, count, miss, square = torch.stack([s for _, s in pieces]).sum(0).split([1, 2, 2, 2])
    mean, miss = total[0] / paths, miss / count
    mean[0] = y[0, 0]
    profile = {"mean": mean, "mean_positive": (mean + (-y).relu().mean(1)).relu()}
    profile |= {
        name: y.kthvalue(max(round(q * paths), 1), 1).values for name, q in QUANTILES.items()
    }
    listed = {name: context.listed(series.T) for name, series in profile.items()}
    level = torch.stack([profile[name].abs() for name in QUANTILES]).maximum(
        y.abs().mean(1).amax(0)
    )
    stale = (miss.abs() > 4 * square.sqrt() / count + _STALE * level)[:, 1:]
    warning = (
        f"evaluation.exposure: the value network is off by up to {miss[:, 1:].abs().max():.2g} in "
        "the tails, and so are the quantiles: train in this market, or for longer"
    )
    if steered := misses_own_paths(context.sampler):
        warning = f"evaluation.exposure: {steered_elsewhere(problem)}"
    return {"t": grid.step_dates.tolist(), **listed}, [warning] if steered or stale.any() else []
