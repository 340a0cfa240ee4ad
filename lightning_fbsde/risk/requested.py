"""All that was asked for beside the price: Greeks, scenarios, exposure, cash flows, errors."""

from dataclasses import replace
from typing import Any

from lightning_fbsde.estimation.estimate import Estimate
from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.problems.shifts import in_brief
from lightning_fbsde.risk.cash_flows import cash_flows
from lightning_fbsde.risk.exposure import exposure
from lightning_fbsde.risk.greeks import greeks
from lightning_fbsde.risk.holdings import hedge_warnings, steadier_hedge
from lightning_fbsde.risk.scenarios import scenarios
from lightning_fbsde.risk.solution_error import solution_error


def with_risk(estimate: Estimate, estimator: Estimator) -> Estimate:
    """The result of an estimator that is done, with all that its `evaluation` asks for."""
    context = estimator.context
    evaluation, said = context.evaluation, list(estimate.warnings)
    more: dict[str, Any] = {}
    if evaluation.greeks:
        found = greeks(estimator)
        more |= {"greeks": found.values, "greek_bias": found.bias}
        said += found.warnings
    if estimate.z0_stderr is not None:
        more |= steadier_hedge(estimate, estimator)
        said += hedge_warnings(context)
    if evaluation.scenarios:
        more["scenarios"] = scenarios(estimator)
        for each in more["scenarios"]:
            said += [f"in the scenario {in_brief(each['changes'])}, {t}" for t in each["warnings"]]
    if evaluation.exposure:
        more["exposure"], stale = exposure(estimator)
        said += stale
    if evaluation.path_values:
        more["solution_error"] = solution_error(estimator)
    if evaluation.cash_flows:
        more["cash_flows"], partial = cash_flows(estimator)
        said += partial
    return replace(estimate, warnings=said, **more)
