"""Some of a market's assets, as a market of their own."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_fbsde.markets.base import Process
from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.markets.equities import Equities
from lightning_fbsde.parts.component import changed
from lightning_fbsde.parts.overrides import is_ours
from lightning_fbsde.settings import SettingError, as_list


def marginal(market: Process, assets: Sequence[int]) -> Process:
    """Those assets, in that order. In our markets, each list has one entry for each asset."""
    if is_whole(market, assets):
        return market
    if not (isinstance(market, Equities) and is_ours(type(market)) and market.as_shipped):
        raise SettingError(
            f"problem.assets: the assets of {type(market).__name__} cannot be taken apart. Leave "
            "it out, and have the payoff pick its own"
        )

    def picked(value: Any) -> Any:
        items = as_list(value)
        return value if items is None else [picked(items[i]) for i in assets]

    terms = {name: picked(value) for name, value in market._rebuild.arguments.items()}
    if "assets" in terms:
        terms["assets"] = len(assets)
    elif not isinstance(terms["spot"], list):
        terms["spot"] = [terms["spot"]] * len(assets)
    return changed(market, "problem.assets", terms)


def marginal_noise(market: Process, assets: Sequence[int]) -> Tensor:
    """(noise, its noise) with orthonormal columns. The market's W times this drives the `marginal`
    along the same paths."""
    whole = torch.eye(market.noise_size, dtype=torch.float64)
    if is_whole(market, assets):
        return whole
    root = Correlation(market.describe()["init_args"]["correlation"], market.assets).root
    left, _, right = torch.linalg.svd((root.values if root else whole)[:, [*assets]], False)
    return left @ right


def is_whole(market: Process, assets: Sequence[int]) -> bool:
    return list(assets) == list(range(market.assets))
