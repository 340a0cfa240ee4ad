"""Greeks by differences on common random numbers, with the frozen hedge as a control variate.

Differences at two sizes of shift are extrapolated to none. Under early exercise they are of the
learned rule's value, which is optimal to first order.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.pathwise import Samples
from lightning_fbsde.estimation.trial import Measured, Trial
from lightning_fbsde.problems import shifts
from lightning_fbsde.problems.curves import total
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


def greeks(estimator: Estimator) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The Greeks that were asked for, and a sentence for each that cannot be given."""
    trial = estimator.trial
    found: dict[str, dict[str, Any]] = {}
    said = []
    for what in dict.fromkeys(_SHIFTED[name][0] for name in trial.evaluation.greeks):
        names = [name for name in trial.evaluation.greeks if _SHIFTED[name][0] == what]
        per_asset = what in ("spot", "volatility")
        try:
            if trial.problem.discount_rate is None:
                raise SettingError(
                    "frozen weights would bias it under a nonlinear driver; train again in each "
                    "shifted market, starting from weights_from"
                )
            if per_asset and not trial.problem.process.assets:
                raise SettingError("the process has no traded asset")
            assets = trial.problem.process.assets if per_asset else 1
            each = [_derivatives(estimator, what, asset, assets, names) for asset in range(assets)]
        except SettingError as error:
            found |= {name: {"value": None, "stderr": None} for name in names}
            said.append(f"evaluation.greeks: there is no {' or '.join(names)}: {error}")
            continue
        for name in names:
            parts = torch.stack([derivatives[name] for derivatives in each], 2)
            value, stderr = parts if per_asset else parts[..., 0]
            found[name] = {"value": trial.listed(value), "stderr": trial.listed(stderr)}
    return {name: found[name] for name in trial.evaluation.greeks}, said


def _derivatives(
    estimator: Estimator, what: str, asset: int, assets: int, names: list[str]
) -> dict[str, Tensor]:
    """For each name, (2, V): the derivative and its error."""
    trial, price = estimator.once_refined, estimator.price.measured
    scale, evaluation = _scale(trial, what, asset), trial.evaluation
    paths = max(min(evaluation.max_paths, _PATHS) // assets, min(_FEWEST, evaluation.max_paths))
    for attempt, share in enumerate(_SHARES):
        task = _differences(trial, what, asset, share * scale, estimator.price.exercised_today)
        look = trial.measure(Purpose.SURVEY, paths // 4 + 2, task, first=8 + attempt)
        if what != "spot" or not _sees_kink(next(look)):
            break

    orders, allowed = (
        [_SHIFTED[name][1] for name in names],
        evaluation.largest_error(price["y0"].mean),
    )
    for measured in trial.measure(Purpose.GREEKS, paths, task):
        precise = all(
            (measured[f"value{k}"].stderr <= _LOOSER[k] * allowed / scale**k).all() for k in orders
        )
        if precise and measured["value1"].paths >= evaluation.least_paths / assets:
            break

    # The price's own doubt can change by as much as itself over the scale.
    doubt = estimator.price.bias
    doubt = doubt + sum(change.mean.abs() for change in estimator.refinement.corrections[1:])
    if "upper" in price:
        doubt = doubt + price["upper"].mean - price["lower"].mean
    found = {}
    for name, k in zip(names, orders, strict=True):
        value, correction = measured[f"value{k}"], measured[f"correction{k}"].mean.abs()
        left = correction * (10 * correction / value.mean.abs().clamp(min=1e-300)).clamp(max=1)
        rounding = 1e-7 * price["y0"].mean.abs() / scale**k / share**k
        errors = torch.stack([value.stderr, left, doubt / scale**k / assets**0.5, rounding])
        found[name] = torch.stack([value.mean, errors.norm(dim=0)])
    return found


def _scale(trial: Trial, what: str, asset: int) -> float:
    """About how far the quantity must move to change the value by its own size."""
    problem = trial.problem
    if what == "time":
        return problem.maturity
    level = shifts.level(problem, what, asset)
    if what == "volatility":
        if not level:
            raise SettingError("the volatility is zero")
        return level / 2
    ends = trial.source.batch(Purpose.PILOT, 0, 256).history.x[-1, :, asset]
    low, high = ends.quantile(ends.new_tensor([0.16, 0.84])).tolist()
    spread = min(max((high - low) / 2 / (abs(problem.start_prices[asset]) or 1), 0.01), 0.5)
    return spread * (abs(level) or 1) if what == "spot" else spread / problem.maturity


def _differences(
    trial: Trial, what: str, asset: int, step: float, today: Tensor
) -> Callable[[Sampler, Noise], Samples]:
    """Each path's first and second differences, extrapolated, and what the extrapolation added."""
    base, problem, like = trial.sampler, trial.problem, trial.source.like
    rule = "y0" if not problem.early_exercise else "lower" if problem.exercise_sign > 0 else "upper"

    def value(sampler: Sampler, noise: Noise) -> Tensor:
        batch = sampler.assemble(noise)
        held, exercise = trial.samples(batch)[rule].double(), batch.history.exercise
        return held if exercise is None else held.where(~today, exercise[0].double())

    if what == "time":
        first = base.simulated.dates[1]
        step = min(step / 20, first / 3)
        aged = [
            replace(base, grid=base.simulated.later(k * step), refinement=1).on(like)
            for k in (0, 1, 2)
        ]

        def in_time(sampler: Sampler, noise: Noise) -> Samples:
            values = []
            for k, each in enumerate(aged):
                dw = noise.dw.clone()
                dw[:, 0] *= math.sqrt(1 - k * step / first)
                interest = float(total(problem.discount_rate or 0.0, each.grid.dates[:1])[0])
                values.append(
                    value(each, Noise(dw, noise.uniform)) * (1 + math.expm1(interest) * ~today)
                )
            near, far = (values[1] - values[0]) / step, (values[2] - values[0]) / (2 * step)
            return {"value1": 2 * near - far, "correction1": near - far}

        return in_time

    problems = {k: shifts.shifted(problem, what, asset, k * step) for k in (-2, -1, 1, 2)}
    samplers = {
        k: trial.model.adapt(replace(base, problem=p)).on(like) for k, p in problems.items()
    }

    def in_market(sampler: Sampler, noise: Noise) -> Samples:
        v = {k: value(each, noise) for k, each in samplers.items()}
        differences = {1: [(v[k] - v[-k]) / (2 * k * step) for k in (1, 2)]}
        if what == "spot":
            middle = value(sampler, noise)
            differences[2] = [(v[k] + v[-k] - 2 * middle) / (k * step) ** 2 for k in (1, 2)]
        samples = {}
        for order, (near, far) in differences.items():
            samples[f"correction{order}"] = (near - far) / 3
            samples[f"value{order}"] = near + (near - far) / 3
        return samples

    return in_market


def _sees_kink(measured: Measured) -> bool:
    """Whether the two sizes of shift disagree by more than a smooth value would make them."""
    for order in (1, 2):
        value, correction = measured[f"value{order}"], measured[f"correction{order}"]
        if (correction.mean.abs() > 4 * correction.stderr + 0.02 * value.mean.abs()).any():
            return True
    return False
