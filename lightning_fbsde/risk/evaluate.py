"""The estimate with all that was asked for beside it: Greeks, scenarios, exposure, cash flows."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.context import EvaluationContext
from lightning_fbsde.estimation.diagnostics import UntrustedResult
from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.evaluation import Evaluation
from lightning_fbsde.model.model import Model
from lightning_fbsde.problems.component import plain
from lightning_fbsde.problems.fine_dates import fine_date_warnings
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.problems.shifts import in_brief, scenario
from lightning_fbsde.problems.time.schedule import dated_in
from lightning_fbsde.risk.cash_flows import cash_flows
from lightning_fbsde.risk.exposure import exposure
from lightning_fbsde.risk.greeks import greeks, hedge_warnings
from lightning_fbsde.sampling.sampler import Sampler
from lightning_fbsde.sampling.source import Source
from lightning_fbsde.settings import SettingError

_SCENARIO_FIELDS = ("y0", "stderr", "ci95", "bias", "trusted", "warnings")


@torch.no_grad()
def evaluate(
    model: Model,
    sampler: Sampler,
    evaluation: Evaluation | None = None,
    seed: int = 0,
    trained_y0: Tensor | None = None,
) -> Estimate:
    """Price the sampler's problem with the model's weights, on the model's device.

    Args:
        model: a solver's `model`.
        sampler: a data module's `sampler`; any whose batches have the shapes that it trained on.
        evaluation: how the estimate is made.
        seed: fixes the paths.
        trained_y0: the forward solver's parameter, if there is one.
    """
    evaluation, like = evaluation or Evaluation(), model.start.new_empty(0)
    source = Source(model.adapt(sampler), seed, like)
    footprint = model.shape.footprint(source.sampler, len(model.start))
    estimator = Estimator(
        EvaluationContext(
            model, source, evaluation, evaluation.size(footprint, 2, like), trained_y0
        )
    )
    estimator.run()
    estimate = complete(estimator)
    for text in estimate.warnings:
        warnings.warn(text, UntrustedResult, stacklevel=2)
    return estimate


def complete(estimator: Estimator) -> Estimate:
    """The result of an estimator that is done."""
    context, estimate = estimator.context, estimator.result()
    evaluation, said = context.evaluation, list(estimate.warnings)
    more: dict[str, Any] = {}
    if fits := context.problem.process.calibrations():
        more["calibration"] = [fit.distances() for fit in fits]
        said += _misfits(context.problem)
    if evaluation.greeks:
        found = greeks(estimator)
        more |= {"greeks": found.values, "greek_bias": found.bias}
        said += found.warnings
    if estimate.z0_stderr is not None:
        said += hedge_warnings(context)
    said += fine_date_warnings(context.problem, context.sampler.grid, context.source.like)
    for changes, sampler in zip(
        evaluation.scenarios, scenario_samplers(context.sampler, evaluation), strict=True
    ):
        moved = context.using(context.model.adapt(sampler))
        other = Estimator(replace(moved, evaluation=replace(evaluation, hedge_paths=0)))
        other.run()
        result = vars(other.result())
        result["warnings"] += [text for text in _misfits(sampler.problem) if text not in said]
        more.setdefault("scenarios", []).append(
            {"changes": plain(changes), **{key: result[key] for key in _SCENARIO_FIELDS}}
        )
        said += [f"in the scenario {in_brief(changes)}, {text}" for text in result["warnings"]]
    if evaluation.exposure:
        more["exposure"], stale = exposure(estimator)
        said += stale
    if evaluation.cash_flows:
        more["cash_flows"], partial = cash_flows(estimator)
        said += partial
    return replace(estimate, warnings=said, **more)


def _misfits(problem: Problem) -> list[str]:
    fits = problem.process.calibrations()
    return [text for fit in fits for text in fit.warnings(problem.maturity)]


def scenario_samplers(sampler: Sampler, evaluation: Evaluation) -> list[Sampler]:
    """One for each scenario, or a `SettingError`."""
    problems = [scenario(sampler.problem, changes) for changes in evaluation.scenarios]
    for problem in problems:
        try:
            for dated in dated_in(problem.process):
                sampler.grid.positions(dated.times)
            if not set(problem.process.jump_times) <= set(sampler.problem.process.jump_times):
                raise SettingError("a new dividend date")
        except SettingError as error:
            raise SettingError(
                "evaluation.scenarios cannot add dates to the calendar: use those of "
                "problem.process, or price it in a run of its own"
            ) from error
    return [replace(sampler, problem=problem) for problem in problems]
