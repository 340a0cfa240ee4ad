"""The Greeks that were asked for, with their whole errors, and what puts them in doubt."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.estimation.estimator import Estimator
from lightning_fbsde.estimation.pathwise import gap_between
from lightning_fbsde.risk.boundary import beside_boundary
from lightning_fbsde.risk.factors import GREEK_OF, Factor
from lightning_fbsde.risk.methods import Methods


@dataclass
class Greeks:
    """By name: `value` and `stderr`, and the part of that error which is not sampling noise."""

    values: dict[str, dict[str, Any]] = field(default_factory=dict)
    bias: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def greeks(estimator: Estimator) -> Greeks:
    """Those that were asked for, with a sentence for each that is missing or in doubt."""
    asked, today = estimator.context.evaluation.greeks, estimator.price.exercised_today
    listed, own = estimator.context.listed, Methods(estimator, asked, today)
    result = Greeks({name: {"value": None, "stderr": None} for name in asked}, dict.fromkeys(asked))
    known = [name for name in asked if name in own.found]
    beside = beside_boundary(estimator) if known else 0
    other = Methods(estimator, known, ~today).found if beside else {}
    for name in known:
        value, noise, bias = own.found[name]
        if name != "quote_vega":  # It has its share of vega's.
            bias = bias.hypot(_from_the_price(estimator, name))
        if name in other:
            bias = bias.hypot(beside * (other[name].value - value))
        result.values[name] = {"value": listed(value), "stderr": listed(noise.hypot(bias))}
        result.values[name] |= own.quotes if name == "quote_vega" else {}
        result.bias[name] = listed(bias)

    said = []
    for why in dict.fromkeys(own.missing[name] for name in asked if name in own.missing):
        names = " or ".join(name for name in asked if own.missing.get(name) == why)
        said.append(f"there is no {names}: {why}")
    if kinked := " and ".join(name for name in asked if name in own.kinked):
        said.append(
            f"the value jumps or has a corner beside the spot, so {kinked} may be wrong by more "
            "than the stated error"
        )
    if beside:
        said.append(
            "the spot is beside the boundary at which exercise today begins, where the Greeks "
            "jump, so their errors are widened to cover both sides"
        )
    result.warnings = [f"evaluation.greeks: {text}" for text in said]
    return result


def _from_the_price(estimator: Estimator, name: str) -> Tensor:
    """(V, ...) the price's own doubt can change by as much as itself over a factor's scale. The
    entries of a Greek share that."""
    (what, order, axes), (context, left_out) = GREEK_OF[name], estimator.for_greeks
    doubt = estimator.price.bias + gap_between(estimator.price.measured) + left_out
    assets = context.problem.process.assets
    if not axes:
        return doubt / Factor(context, what).scale
    if what == "correlation":
        apart = 1 - torch.eye(assets).to(doubt)
        scale = Factor(context, what, (0, 1)).scale if assets > 1 else 1
        return doubt[:, None, None] * apart / (scale * assets)
    each = doubt.new_tensor([1 / Factor(context, what, (i,)).scale for i in range(assets)])
    per_unit = each.outer(each) if axes == 2 else each**order
    return doubt.view(-1, *[1] * axes) * per_unit / assets**0.5
