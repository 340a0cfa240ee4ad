import math

import pytest
import QuantLib as ql
import torch

from benchmarks import oracles
from lightning_fbsde import SDE, BlackScholes, Heston, RoughBergomi, SettingError
from tests.helpers import assert_mean, simulate

CORRELATION = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
THREE = BlackScholes([50, 100, 200], [0.1, 0.2, 0.4], 0.03, [0, 0.02, 0.05], None, CORRELATION)


def test_black_scholes_has_the_stated_means_and_covariance():
    x = simulate(THREE, 4, maturity=2).x[:, -1]
    assert_mean(x, [50 * math.exp(0.06), 100 * math.exp(0.02), 200 * math.exp(-0.04)])
    returns, volatility = x.log() - x.log().mean(0), torch.tensor([0.1, 0.2, 0.4])
    covariance = 2 * volatility[:, None] * torch.tensor(CORRELATION) * volatility
    assert_mean(returns[:, :, None] * returns[:, None], covariance)


def test_perfectly_correlated_assets_move_together():
    x = simulate(BlackScholes(assets=3, correlation=1.0), 5, size=100).x
    torch.testing.assert_close(x[..., 0], x[..., 2])


@pytest.mark.parametrize(
    "process",
    [THREE, Heston(rate=0.05, xi=1.0), Heston(rho=0.5, dividend=0.03), RoughBergomi(rate=0.05)],
    ids=repr,
)
def test_gains_have_mean_zero_and_holdings_invert_exposure(process):
    paths = simulate(process, 4, 2)
    x = paths.at_steps(paths.x)
    gains = process.gains(paths.grid, x)
    assert_mean(gains, 0)
    assert_mean(gains * (x[:, :-1, :1] > x[0, 0, 0]), 0)
    holdings = torch.rand(5, 1, process.assets, generator=torch.Generator().manual_seed(0))
    z = process.exposure(x[:5, :1], holdings)
    torch.testing.assert_close(process.holdings(paths.t[0], x[:5, 0], z), holdings)


@pytest.mark.parametrize(
    ("kappa", "xi", "rho"), [(1.5, 0.5, -0.7), (0.5, 1.0, -0.9), (2.0, 0.2, 0.5), (1.0, 0.0, -0.7)]
)
def test_heston_matches_quantlib_even_when_feller_fails(kappa, xi, rho):
    x = simulate(Heston(100, 0.03, 0.01, 0.05, kappa, 0.04, xi, rho), 32).x
    assert x[..., 1].min() >= 0
    spot = ql.QuoteHandle(ql.SimpleQuote(100))
    terms = (0.05, kappa, 0.04, max(xi, 1e-5), rho)
    model = ql.HestonModel(ql.HestonProcess(oracles.curve(0.03), oracles.curve(0.01), spot, *terms))
    option = ql.VanillaOption(oracles.payoff("call", 100), oracles.european())
    exact = oracles.priced(option, ql.AnalyticHestonEngine(model)).NPV()
    assert_mean(math.exp(-0.03) * (x[:, -1, 0] - 100).relu(), exact)


def test_rough_bergomi_has_the_moments_of_its_volterra_process():
    paths = simulate(RoughBergomi(forward_variance=0.09, hurst=0.1, eta=1.2, rho=-0.9), 40)
    v, t = paths.x[..., 1], paths.t
    assert_mean(v[:, [1, 20, 40]], 0.09)
    u = ((v / 0.09).log() + 1.2**2 / 2 * t**0.2) / 1.2
    assert_mean(u[:, [1, 20, 40]].square(), t[[1, 20, 40]] ** 0.2, bias=1e-3)
    # Cov(U_t, B_t) = rho sqrt(2H) t^(H + 1/2) / (H + 1/2), for the price's motion B.
    returns = paths.x[..., 0].log().diff(dim=1) + v[:, :-1] / 80
    assert_mean(u[:, -1] * (returns / v[:, :-1].sqrt()).sum(1), -0.9 * math.sqrt(0.2) / 0.6)


class IntegratedMotion(SDE):
    """Two states and one noise: W and its time integral."""

    noise_type = "general"

    def f(self, t, x):
        return torch.stack([torch.zeros_like(x[:, 0]), x[:, 0] + t], 1)

    def g(self, t, x):
        return x.new_tensor([[1.0], [0.0]]).expand(len(x), -1, -1)


def test_an_sde_may_have_more_states_than_noises():
    x = simulate(IntegratedMotion([0, 0], noise_size=1), 50, size=50_000).x[:, -1]
    # Euler's sums are exact here: sum of h t_i, and sum of h^3 i^2.
    assert_mean(x, [0, 0.49])
    assert_mean((x[:, 1] - 0.49).square(), sum(i**2 for i in range(50)) / 50**3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spot": [1, 2], "volatility": [0.1, 0.2, 0.3]}, "volatility has 3 entries"),
        ({"spot": 0}, "spot must be positive"),
        ({"rate": math.nan}, "rate must be a finite"),
        ({"rate": [0.01, 0.02]}, "must share"),
        ({"assets": 3, "correlation": -0.9}, "positive semi-definite"),
        ({"correlation": [[1, 0.2], [0.3, 1]]}, "symmetric"),
        ({"assets": 3, "correlation": [[1, 0], [0, 1]]}, "3 x 3"),
    ],
)
def test_bad_markets_are_refused(arguments, message):
    with pytest.raises(SettingError, match=message):
        BlackScholes(**arguments)
