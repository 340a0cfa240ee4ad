"""What the contract is expected to pay on each date, and the chances of its end and its choices."""

from dataclasses import replace
from functools import partial
from typing import Any, Generic, NamedTuple, cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.lags import Lagged
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.ledger import Ledger
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.model.model import Model
from lightning_fbsde.model.schemes.base import Sample, Scheme
from lightning_fbsde.model.schemes.discounted import discount_factors
from lightning_fbsde.model.schemes.linear import LinearScheme
from lightning_fbsde.model.strategies.base import Course, Strategy
from lightning_fbsde.problems.settlement import growth_to_step_end
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose

_PATHS, _FEWEST = 200_000, 4096
# Paths times dates: in all, and at a time.
_MOST_NUMBERS, _AT_ONCE = 2**24, 2**20


class _Dated(NamedTuple, Generic[Sample]):
    """Each (B, dates, V), or its moments over the paths.

    Attributes:
        driver_part: what a driver adds to the present value, beyond its discounting.
        present_value_so_far: the running sum, whose last entry estimates the price.
        taken: by name, whether each of a script's choices is taken.
    """

    payment: Sample
    end_chance: Sample
    present_value: Sample
    driver_part: Sample
    present_value_so_far: Sample
    taken: dict[str, Sample]


def cash_flows(estimator: Estimator) -> tuple[dict[str, Any], list[str]]:
    """The means by date, each with its standard error; and a sentence if they omit the driver.

    They are plain means over fresh paths, under the learned rule if there is early exercise. Dates
    on which nothing happens are left out.
    """
    context, problem = estimator.once_refined, estimator.context.problem
    if problem.exercise.modes:  # Only a contract that is alive takes a choice.
        context = context.with_sampled_touches()
    task = partial(_by_date, context.model, estimator.price.exercised_today)
    found = _measured(context, task)
    if context.sampler.drift is not None:  # Only the present values have weights that undo it.
        plain = _measured(context.using(replace(context.sampler, drift=None)), task)
        found = found._replace(payment=plain.payment, end_chance=plain.end_chance)
    happens = torch.cat([each.mean for each in (*found[:3], *found.taken.values())], 1).ne(0).any(1)
    rows = np.flatnonzero(happens.cpu().numpy())
    table: dict[str, Any] = {"t": _pay_dates(context.sampler)[0][rows].tolist()}
    columns = found._asdict()
    columns |= {f"{name}_chance": chance for name, chance in columns.pop("taken").items()}
    for name, moments in columns.items():
        if name != "driver_part" or problem.discount_rate is None:
            table[name] = context.listed(moments.mean[rows].T)
            table[f"{name}_stderr"] = context.listed(moments.stderr[rows].T)
    omitted = (
        "evaluation.cash_flows: the driver couples the values of Y, so the present values are only "
        "discounted at the process's rate, and do not sum to the price"
    )
    return table, [omitted] * problem.driver_form.coupled


def _measured(context: EvaluationContext, task: Any) -> _Dated[Moments]:
    numbers = context.sampler.grid.fine_steps * context.model.values
    paths = min(max(min(_PATHS, _MOST_NUMBERS // numbers), _FEWEST), context.evaluation.max_paths)
    size = min(context.size, max(_AT_ONCE // numbers, 2))
    *_, last = context.measure(Purpose.CASH_FLOWS, paths, task, size=size)
    return last


def _by_date(model: Model, today: Tensor, sampler: Sampler, noise: Noise) -> _Dated[Tensor]:
    """today: (V,) whether the contract is exercised at once."""
    problem, (batch, paths) = sampler.problem, sampler.with_paths(noise)
    features, inputs, grid = batch.features, model.inputs(batch.features), paths.grid
    scheme, rule = model.scheme(inputs, batch), model.rule(inputs, features)
    rule = rule and rule.ending_today(today)
    course = Course.to_maturity(features) if rule is None else rule.course
    ledger = Ledger(problem, paths, course)

    deflator, added = _discounting(scheme, rule)
    driver_part = ledger.on_fine_dates(F.pad(added, (0, 0, 0, 0, 1, 0))) * ledger.reached
    if rule is None and (tangent := scheme.tangent(None)):
        driver_part[:, -1] += tangent.curvature
    growth = F.pad(growth_to_step_end(problem, grid, added), (0, 0, 1, 0), value=1)
    step_ends = -(-np.arange(grid.fine_steps + 1) // grid.substeps)
    worth, payment = growth * deflator[step_ends].transpose(0, 1), ledger.paid
    times, own, due = _pay_dates(sampler)

    def placed(series: Tensor, rows: np.ndarray) -> Tensor:
        """From the fine dates of the paths to the rows (F+1,) of those of the sampler."""
        later = series[:, 1:].unflatten(1, (len(rows) - 1, -1)).sum(2)
        table = series.new_zeros(len(series), len(times), series.shape[2])
        index = torch.as_tensor(rows, device=series.device)
        return table.index_add(1, index, torch.cat([series[:, :1], later], 1))

    parts = [(payment, payment, own)]
    if lagged := ledger.lagged:
        parts = _when_due(payment, lagged, grid, [own, *due.T])
    paid = sum(placed(amount, rows) for amount, _, rows in parts)
    present = sum(placed(value * worth, rows) for _, value, rows in parts)
    present = present + (by_driver := placed(driver_part, own))
    ends = placed(ledger.end_chance, own)
    taken = {
        name: placed(ledger.on_fine_dates(x.to(ends)), own) for name, x in course.taken.items()
    }
    return _Dated(cast(Tensor, paid), ends, present, by_driver, present.cumsum(1), taken)


def _pay_dates(sampler: Sampler) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All the times of payments. Then the place among them of each fine date, (F+1,), and of what
    that date fixes for each lag, (F+1, L)."""
    grid, lags = sampler.grid, sampler.problem.payoff.lags()
    every = np.column_stack([grid.dates, *([] if lags is None else lags.due(grid).T)])
    rising, slack = np.unique(every), 2 * SAME_TIME * grid.maturity
    times = rising[np.diff(rising, prepend=-np.inf) > slack]
    places = np.searchsorted(times, every, "right") - 1
    times[places[:, 0]] = grid.dates
    return times, places[:, 0], places[:, 1:]


def _when_due(
    payment: Tensor, lagged: Lagged, grid: TimeGrid, rows: list[np.ndarray]
) -> list[tuple[Tensor, Tensor, np.ndarray]]:
    """For what is paid at once and for each lag: the amounts, their value when fixed, and rows."""
    values = lagged.amounts * lagged.lags.discounts(grid, payment)
    rest = payment - values.sum(2, keepdim=True)
    rest = rest * (rest.abs() > 1e-5 * values.abs().sum(2, keepdim=True))  # Rounding is no payment.
    amounts = [rest, *lagged.amounts.split(1, 2)]
    return list(zip(amounts, [rest, *values.split(1, 2)], rows, strict=True))


def _discounting(scheme: Scheme, rule: Strategy | None) -> tuple[Tensor, Tensor]:
    """The deflator (N+1, B or 1, V or 1), and the present value (N, B, V) of what the driver's
    tangent adds to each step's flows."""
    features = scheme.features
    added = features.terminal.new_zeros(features.grid.steps, *features.terminal.shape)
    if not isinstance(scheme, LinearScheme):
        return discount_factors(features), added
    deflator = scheme.deflator if rule is None else rule.deflator(scheme.terms)
    if (income := scheme.terms.flows) is not None:
        income = income if rule is None else rule.in_mode(income)
        added = added + deflator[1:] * (income - (0 if features.flows is None else features.flows))
    return deflator, added
