"""A trade's value along paths, on dates that need not be its own."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.curves import integrated
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.recursion import so_far
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.model.strategies.base import Course, Strategy
from lightning_fbsde.problems.settlement import alive_by_date, paid_by_date
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.tensors import dot


class DatedValues(NamedTuple):
    """Each is (n, B), in money of its date and after that date's flows.

    Attributes:
        realised: what the path goes on to pay, less its hedge's gains. Given the path so far, its
            mean is the value, whatever the networks' errors.
        learned: the networks' value, which knows nothing of the future.
        otherwise: the same, had each decision been made on `realised` and not on the networks.
        settled: what leaves the value on that very date.
    """

    realised: Tensor
    learned: Tensor
    otherwise: Tensor
    settled: Tensor


def dated_values(
    model: Model, sampler: Sampler, noise: Noise, dates: np.ndarray, w: Tensor, price: float
) -> DatedValues:
    """For one value, under plain discounting.

    dates: (n,) from today to at most the maturity. w: (n, B, noise) the paths' W on them.
    price: today's.
    """
    problem, (batch, paths) = sampler.problem, sampler.with_paths(noise)
    features, inputs, grid = batch.features, model.inputs(batch.features), paths.grid
    held, right = model.value(inputs, features), problem.exercise
    scheme, strategy = model.scheme(inputs, batch, held), foresight(features, model.tighten)
    slack = 2 * SAME_TIME * grid.maturity
    fine = np.searchsorted(grid.dates, dates + slack) - 1
    step = (fine // grid.substeps).clip(max=grid.steps - 1)

    def discounts(t: np.ndarray) -> Tensor:
        return w.new_tensor(np.exp(-integrated(problem.accrual_rate, t)))[:, None]

    def following(continuation: Tensor) -> Strategy | None:
        rule = strategy and strategy.following(continuation.__getitem__)
        if rule is None or not right.today:
            return rule
        at_once = right.gain(features.ended_today()[0], w.new_tensor(price)) >= -1e-6 * abs(price)
        return rule.ending_today(at_once)

    by_date, by_step, now = map(discounts, (grid.dates, grid.step_dates, dates))
    alive = alive_by_date(problem, paths).T[fine] * w.new_tensor(fine < grid.fine_steps)[:, None]
    flows = (paid_by_date(problem, paths)[..., 0].T * by_date).cumsum(0)
    at_steps = so_far(batch.increments.dw)

    def along(rule: Strategy | None) -> tuple[Course, Tensor, Tensor]:
        """The course; `learned`; and z (n, B, noise) in money of today."""
        course = Course.to_maturity(features) if rule is None else rule.course
        y, z = (each if rule is None else rule.in_mode(each) for each in (held, scheme.z))
        live = alive * course.going[step, :, 0]
        z = z[:, :, 0][step] * (live * by_step[step])[..., None]
        y = y[step, :, 0] * by_step[step] - (flows[fine] - flows[step * grid.substeps])
        y = y * live + dot(z, w - at_steps[step])
        # The sign is what counts, and a contract that is alive is worth more than nothing.
        return course, (y.maximum(1e-20 * live) if problem.nonnegative else y) / now, z

    course, learned, z = along(rule := following(held))
    ledger = Ledger(problem, paths, course)
    paid = ledger.paid[..., 0].T
    cash = (paid * by_date).cumsum(0)
    gains = scheme.martingale if rule is None else rule.in_mode(scheme.martingale)
    gains = so_far(gains * course.going[:-1] * by_step[:-1, None])[..., 0]
    # Within a step, only the first order of its hedge is known to have mean zero from there on.
    whole = w.new_tensor(abs(dates - grid.step_dates[step]) < slack)[:, None] > 0
    rest = (gains[step + 1] - gains[step]).where(whole, dot(z, at_steps[step + 1] - w))
    realised = (cash[-1] - cash[fine] - (gains[-1] - gains[step + 1]) - rest) / now

    otherwise = learned
    if rule is not None:
        otherwise = along(following(scheme.held(scheme.backward(rule))))[1]
    owed, before = (_owed(ledger, each) for each in (fine, (fine - 1).clip(0)))
    on_date = w.new_tensor(abs(dates - grid.dates[fine]) < slack)[:, None]
    values = torch.stack([realised, learned, otherwise])
    values[:, 0] = price - paid[0]
    realised, learned, otherwise = values + owed
    return DatedValues(realised, learned, otherwise, (paid[fine] - (owed - before)) * on_date)


def _owed(ledger: Ledger, fine: np.ndarray) -> Tensor | float:
    owed = ledger.owed(fine)
    return owed[..., 0] if isinstance(owed, Tensor) else owed
