import numpy as np
import pytest
import torch

from lightning_fbsde import (
    Basket,
    BlackScholes,
    LocalVolatility,
    Merton,
    Problem,
    SettingError,
    TimeGrid,
    Vanilla,
)
from lightning_fbsde.problems.shifts import scenario
from lightning_fbsde.sampling.market_paths import MarketPaths
from lightning_fbsde.sampling.points import SobolPoints, leading_directions
from tests.helpers import assert_mean

NAMES, MATRIX = ["A", "B", "C"], [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
TERMS = {"spot": [100, 50, 80], "correlation": MATRIX, "dividend": [0, {1: 0.01, 2: 0.02}, 0.03]}
SMILES = [{1: {0.8 * s: 0.3, s: v, 1.2 * s: 0.2}} for s, v in ((100, 0.24), (50, 0.25), (80, 0.23))]
MARKETS = [
    BlackScholes(volatility=[0.2, 0.3, 0.4], cash_dividends=[None, None, {0.5: 1}], **TERMS),
    BlackScholes(100, 0.3, assets=3, correlation=1),
    Merton(jump_intensity=[1, 0, 3], jump_mean=[-0.1, 0, 0.1], **TERMS),
    LocalVolatility(quotes=SMILES, **TERMS),
]


def shared(market, grid, size):
    alike, like = np.eye(market.noise_size), torch.empty(0)
    directions = leading_directions(grid, np.zeros((grid.fine_steps, len(alike))), alike)
    return MarketPaths.draw(market, grid, SobolPoints.along(directions, grid, 0, size, like), 0, 1)


def prices(paths, problem, grid):
    noise, _ = paths.of(problem, grid)
    jumps = () if noise.arrivals is None else (noise.jumps(grid),)
    return problem.process.simulate(grid, noise.dw, *jumps)


@pytest.mark.parametrize("market", MARKETS)
def test_some_assets_follow_the_paths_that_they_have_in_the_whole_market(market):
    grid, whole = TimeGrid(1, 4, 2), Problem(market, Basket(), names=NAMES)
    paths = shared(whole.market, grid, 64)
    for assets, places in ((["C", "A"], [2, 0]), ("B", [1])):
        part = Problem(market, Basket(), names=NAMES, assets=assets)
        assert part.names == tuple(assets)
        expected = prices(paths, whole, grid)[..., places]
        torch.testing.assert_close(prices(paths, part, grid), expected, rtol=1e-4, atol=0)


def test_the_noise_on_other_dates_is_brownian_and_meets_the_common_dates():
    problem = Problem(MARKETS[0], Basket(), maturity=0.7, names=NAMES, assets=["C", "B"])
    grid = TimeGrid(0.7, 7, 1)
    noise, w = shared(problem.market, TimeGrid(1, 4, 1), 2**14).of(problem, grid)
    torch.testing.assert_close(noise.dw[:, :5].sum(1), w[2], atol=1e-5, rtol=0)
    dw = noise.dw.flatten(1)
    assert_mean(dw[:, :, None] * dw[:, None], 0.1 * torch.eye(14))


def test_a_scenario_may_name_any_asset_of_the_market():
    problem = Problem(MARKETS[0], Basket(), names=NAMES, assets=["C", "A"])
    assert scenario(problem, {"spot": {"A": "-10%", "B": 1}}).start_prices == [80, 90]
    assert scenario(problem, {"spot": [1, 2, 3]}).start_prices == [3, 1]


class Own(BlackScholes):
    def simulate(self, grid, dw):
        return super().simulate(grid, dw).flip(2)


@pytest.mark.parametrize(
    ("market", "terms", "message"),
    [
        (MARKETS[0], {"names": NAMES, "assets": "D"}, "D is not in problem.names, which has A, B"),
        (MARKETS[0], {"assets": "A"}, "A is not in problem.names, which is not set"),
        (MARKETS[0], {"names": NAMES, "assets": ["A", "A"]}, "A more than once"),
        (MARKETS[0], {"names": NAMES, "assets": []}, "must list a name"),
        (Own(assets=3), {"names": NAMES, "assets": "A"}, "Own cannot be taken apart"),
    ],
)
def test_assets_that_cannot_be_found_are_refused(market, terms, message):
    with pytest.raises(SettingError, match=message):
        Problem(market, Vanilla(), **terms)
