"""A payment that waits is discounted at the process's rate, though a driver may charge another."""

import numpy as np
from torch import Tensor

from lightning_fbsde.dates.curves import integrated
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

# Apart from the estimate's other pilots.
_PILOT = 48


def lag_bias(context: EvaluationContext) -> Tensor | float:
    """The most by which the rates that the driver shows would change those payments, in sum."""
    problem, model, lags = context.problem, context.model, context.problem.payoff.lags()
    if lags is None or problem.discount_rate is not None:
        return 0.0

    def task(sampler: Sampler, noise: Noise) -> Tensor:
        batch, paths = sampler.with_paths(noise)
        rule = model.rule(model.inputs(batch.features), batch.features)
        lagged = Ledger(problem, paths, None if rule is None else rule.course).lagged
        assert lagged is not None
        fixed, due = paths.grid.dates[:, None], lags.due(paths.grid)
        own = np.exp(integrated(lags.rate, fixed) - integrated(lags.rate, due))
        apart = np.max([abs(np.exp((fixed - due) * r) - own) for r in problem.driver_form.rates], 0)
        growth = np.exp(-min(*problem.driver_form.rates, 0) * fixed)
        return (lagged.amounts.abs() * paths.x.new_tensor(apart * growth)).sum((1, 2))[:, None]

    paths = min(context.evaluation.pilot_paths, context.evaluation.max_paths)
    *_, found = context.measure(Purpose.PILOT_ESTIMATE, paths, task, _PILOT)
    return found.mean + 2 * found.stderr
