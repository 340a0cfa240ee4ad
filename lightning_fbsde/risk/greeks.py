"""Greeks by differences on common random numbers, with the frozen hedge as a control variate.

Differences at two sizes of shift are extrapolated to none. Under early exercise they are of the
learned rule's value, which is optimal to first order.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.moments import Moments
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.model.schemes.base import Sample
from lightning_fbsde.problems import shifts
from lightning_fbsde.problems.time.curves import integrated
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError

# What is shifted for each Greek, and the order of the derivative.
_SHIFTED = {
    "delta": ("spot", 1),
    "gamma": ("spot", 2),
    "vega": ("volatility", 1),
    "rho": ("rate", 1),
    "theta": ("time", 1),
}
# Shifts, as shares of the scale over which the value changes. The first that sees no kink is used.
_SHARES = (0.1, 0.025, 0.006, 0.0015)
# Paths for one kind of shift, shared between the assets, and the fewest for one asset.
_PATHS, _FEWEST = 330_000, 512
# By order: the error that is enough, over the scale, in units of the tolerance of the price.
_LOOSER = {1: 2.4, 2: 16}


class _Difference(NamedTuple, Generic[Sample]):
    """A difference extrapolated to no shift, and what the extrapolation added."""

    value: Sample
    correction: Sample


class _Differences(NamedTuple, Generic[Sample]):
    first: _Difference[Sample]
    second: _Difference[Sample] | None = None


def greeks(estimator: Estimator) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The Greeks that were asked for, and a sentence for each that cannot be given."""
    context = estimator.context
    found: dict[str, dict[str, Any]] = {}
    said = []
    for what in dict.fromkeys(_SHIFTED[name][0] for name in context.evaluation.greeks):
        names = [name for name in context.evaluation.greeks if _SHIFTED[name][0] == what]
        per_asset = what in ("spot", "volatility")
        try:
            if context.problem.discount_rate is None:
                raise SettingError(
                    "frozen weights would bias it under a nonlinear driver; train again in each "
                    "shifted market, starting from weights_from"
                )
            if per_asset and not context.problem.process.assets:
                raise SettingError("the process has no traded asset")
            assets = context.problem.process.assets if per_asset else 1
            each = [_derivatives(estimator, what, asset, assets, names) for asset in range(assets)]
        except SettingError as error:
            found |= {name: {"value": None, "stderr": None} for name in names}
            said.append(f"evaluation.greeks: there is no {' or '.join(names)}: {error}")
            continue
        for name in names:
            parts = torch.stack([derivatives[name] for derivatives in each], 2)
            value, stderr = parts if per_asset else parts[..., 0]
            found[name] = {"value": context.listed(value), "stderr": context.listed(stderr)}
    return {name: found[name] for name in context.evaluation.greeks}, said


def _derivatives(
    estimator: Estimator, what: str, asset: int, assets: int, names: list[str]
) -> dict[str, Tensor]:
    """For each name, (2, V): the derivative and its error."""
    context, price = estimator.once_refined, estimator.price.measured
    scale, evaluation = _scale(context, what, asset), context.evaluation
    paths = max(min(evaluation.max_paths, _PATHS) // assets, min(_FEWEST, evaluation.max_paths))
    for attempt, share in enumerate(_SHARES):
        task = _differences(context, what, asset, share * scale, estimator.price.exercised_today)
        look = context.measure(Purpose.PILOT_ESTIMATE, paths // 4 + 2, task, first=8 + attempt)
        if what != "spot" or not _sees_kink(next(look)):
            break

    orders, allowed = (
        [_SHIFTED[name][1] for name in names],
        evaluation.largest_error(price.y0.mean),
    )
    for measured in context.measure(Purpose.GREEKS, paths, task):
        precise = all(
            (measured[k - 1].value.stderr <= _LOOSER[k] * allowed / scale**k).all() for k in orders
        )
        if precise and measured.first.value.paths >= evaluation.least_paths / assets:
            break

    # The price's own doubt can change by as much as itself over the scale.
    doubt = estimator.price.bias
    doubt = doubt + sum(change.mean.abs() for change in estimator.refinement.corrections[1:])
    doubt = doubt + gap_between(price)
    found = {}
    for name, k in zip(names, orders, strict=True):
        value, correction = measured[k - 1].value, measured[k - 1].correction.mean.abs()
        left = correction * (10 * correction / value.mean.abs().clamp(min=1e-300)).clamp(max=1)
        rounding = 1e-7 * price.y0.mean.abs() / scale**k / share**k
        errors = torch.stack([value.stderr, left, doubt / scale**k / assets**0.5, rounding])
        found[name] = torch.stack([value.mean, errors.norm(dim=0)])
    return found


def _scale(context: EvaluationContext, what: str, asset: int) -> float:
    """About how far the quantity must move to change the value by its own size."""
    problem = context.problem
    if what == "time":
        return problem.maturity
    level = problem.process.risk_factor(what, asset).level
    if what == "volatility":
        if not level:
            raise SettingError("the volatility is zero")
        return level / 2
    ends = context.source.batch(Purpose.PILOT, 0, 256).features.x[-1, :, asset]
    low, high = ends.quantile(ends.new_tensor([0.16, 0.84])).tolist()
    spread = min(max((high - low) / 2 / (abs(problem.start_prices[asset]) or 1), 0.01), 0.5)
    return spread * (abs(level) or 1) if what == "spot" else spread / problem.maturity


def _differences(
    context: EvaluationContext, what: str, asset: int, step: float, today: Tensor
) -> Callable[[Sampler, Noise], _Differences[Tensor]]:
    """Each path's first and second differences, extrapolated, and what the extrapolation added."""
    base, problem, like = context.sampler, context.problem, context.source.like

    def value(sampler: Sampler, noise: Noise) -> Tensor:
        batch = sampler.assemble(noise)
        held, exercise = context.samples(batch).attained.double(), batch.features.exercise
        return held if exercise is None else held.where(~today, exercise[0].double())

    if what == "time":
        first = base.simulated.dates[1]
        step = min(step / 20, first / 3)
        aged = [
            replace(base, grid=base.simulated.later(k * step), refinement=1).on(like)
            for k in (0, 1, 2)
        ]

        def in_time(sampler: Sampler, noise: Noise) -> _Differences[Tensor]:
            values = []
            for k, each in enumerate(aged):
                interest = float(integrated(problem.discount_rate or 0.0, each.grid.dates[:1])[0])
                values.append(
                    value(each, noise.aged(k * step / first)) * (1 + math.expm1(interest) * ~today)
                )
            near, far = (values[1] - values[0]) / step, (values[2] - values[0]) / (2 * step)
            return _Differences(_Difference(2 * near - far, near - far))

        return in_time

    factor = problem.process.risk_factor(what, asset)
    problems = {k: shifts.in_market(problem, factor.shifted(k * step)) for k in (-2, -1, 1, 2)}
    samplers = {
        k: context.model.adapt(replace(base, problem=p)).on(like) for k, p in problems.items()
    }

    def in_market(sampler: Sampler, noise: Noise) -> _Differences[Tensor]:
        v = {k: value(each, noise) for k, each in samplers.items()}
        differences = {1: [(v[k] - v[-k]) / (2 * k * step) for k in (1, 2)]}
        if what == "spot":
            middle = value(sampler, noise)
            differences[2] = [(v[k] + v[-k] - 2 * middle) / (k * step) ** 2 for k in (1, 2)]
        return _Differences(
            *(
                _Difference(near + (near - far) / 3, (near - far) / 3)
                for near, far in differences.values()
            )
        )

    return in_market


def _sees_kink(measured: _Differences[Moments]) -> bool:
    """Whether the two sizes of shift disagree by more than a smooth value would make them."""
    return any(
        (correction.mean.abs() > 4 * correction.stderr + 0.02 * value.mean.abs()).any()
        for value, correction in filter(None, measured)
    )
