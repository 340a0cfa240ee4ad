"""Jumps as noise: their law, what sees them, and their term in the martingale."""

import math

import pytest
import QuantLib as ql
import torch

import lightning_fbsde
from benchmarks import oracles
from benchmarks.cases.markets import jumps
from benchmarks.cases.sheets import american, part, problem
from benchmarks.oracles import finite_differences
from lightning_fbsde import (
    SDE,
    Bates,
    FloatingLookback,
    FundingRates,
    Heston,
    Jumps,
    KnockOut,
    MaxCall,
    Merton,
    PathDataModule,
    Problem,
    RoughBergomi,
    SettingError,
    StateValue,
    TimeGrid,
    Vanilla,
)
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.sampling.branching import branches
from lightning_fbsde.sampling.noise import Noise
from tests.helpers import SIGMAS, assert_brackets, assert_holds, assert_mean, solve

USUAL, CRASHES = jumps(1, -0.1, 0.15), jumps(0.1, -0.9, 0.45)
LIKE = torch.empty(0)


def sampler(own, steps=4, substeps=2):
    return PathDataModule(own, steps=steps, substeps=substeps, depth=0).sampler


def last_prices(market, size=100_000, substeps=2):
    own = sampler(Problem(market, StateValue() if market.assets == 1 else MaxCall()), 4, substeps)
    return own.simulate(own.noise(size, 0, LIKE)).x[:, -1, : market.assets]


def merton_call(volatility, rate, maturity, jump_intensity, jump_mean, jump_volatility):
    def exponent(z):
        jump = math.e ** (jump_mean * z + (jump_volatility * z) ** 2 / 2)
        return (volatility * z) ** 2 / 2 + jump_intensity * (jump - 1)

    return oracles.call_from_exponent(exponent, 100, rate, maturity)


def test_each_asset_has_its_own_jumps_and_an_unchanged_forward():
    each = [USUAL, jumps(30, 0.02, 0.05)]
    last = last_prices(Merton(**{key: [terms[key] for terms in each] for key in USUAL}))
    assert_mean(last, 100)
    assert_mean((last - 100).relu(), [merton_call(0.2, 0, 1, **terms) for terms in each])
    assert_mean((last - 100).prod(1), 0)


def test_bates_matches_quantlib():
    heston = (0.04, 2, 0.04, 0.4, -0.5)
    flat, spot = oracles.curve(0), ql.QuoteHandle(ql.SimpleQuote(100))
    model = ql.BatesModel(ql.BatesProcess(flat, flat, spot, *heston, *USUAL.values()))
    option = ql.VanillaOption(oracles.payoff("put", 85), oracles.european())
    last = last_prices(Bates(100, 0, 0, *heston, **USUAL), substeps=8)
    assert_mean((85 - last).relu(), oracles.priced(option, ql.BatesEngine(model)).NPV())


@pytest.mark.parametrize("market", [Heston, Bates, Merton, RoughBergomi])
def test_every_market_drops_by_its_dividends(market):
    dividends = {"cash_dividends": {0.25: 4, 0.75: 2}, "proportional_dividends": {0.75: 0.1}}
    forward = 0.9 * (100 * math.exp(0.05) - 4 * math.exp(0.0375)) - 2 * math.exp(0.0125)
    assert_mean(last_prices(market(spot=100, rate=0.05, **dividends)), forward)


def test_every_grid_sees_the_same_jumps():
    own = sampler(Problem(Merton(jump_intensity=5), Vanilla()), substeps=4)
    noise, coarse = own.noise(500, 0, LIKE), sampler(own.problem, substeps=1)
    fine = own.simulate(noise).x
    torch.testing.assert_close(coarse.simulate(noise.coarsened(4)).x, fine[:, ::4])
    torch.testing.assert_close(own.simulate(noise.of(slice(100, 300))).x, fine[100:300])


@pytest.mark.parametrize("intensity", [0.01, 0.4, 3])
def test_weighted_inner_paths_have_the_law_of_the_jumps(intensity):
    law, window, size = Jumps([intensity, intensity / 3], [1, -2], 0.5), TimeGrid(1, 1, 2), 4000
    outer = Noise(torch.zeros(size, 2, 1), None, torch.Generator().manual_seed(0))
    noise, weights = branches(outer, law, 8, window, torch.ones(size, 1))
    sizes, weights = noise.jumps(window), torch.full((8,), 1 / 8) if weights is None else weights

    def mean(values):
        return (values.unflatten(0, (size, 8)).movedim(1, -1) * weights).sum(-1)

    means = torch.tensor([1, -2 / 3]) * intensity / 2
    assert_mean(mean(sizes), means)
    assert_mean(mean((sizes - means).square()), torch.tensor([1.25, 4.25 / 3]) * intensity / 2)
    assert_mean(mean(sizes * noise.dw), 0)


def test_the_jump_term_has_mean_zero_whatever_the_weights():
    market = Merton(jump_intensity=[0.3, 8], correlation=0.5)
    solver = solve(Problem(market, MaxCall()), iterations=0, paths=100, steps=3)
    model, generator = solver.model, torch.Generator().manual_seed(0)
    batch = solver.data.sampler.sample(100_000, [1], LIKE)
    outputs = torch.randn(model.martingale.outputs, generator=generator).expand(3, batch.size, -1)
    term = model.martingale.of_jumps(model.martingale.hedge(outputs, batch.features), batch)
    assert term.std() > 1
    assert_mean(term.transpose(0, 1), 0)
    assert_mean((term * batch.increments.dw).transpose(0, 1), 0)


@pytest.mark.slow
def test_the_hedge_takes_out_the_jumps():
    own = Problem(Merton(100, 0.15, 0.05, **CRASHES), Vanilla(), maturity=0.25)
    estimate = lightning_fbsde.solve(own, progress=False, hedge_paths=0).estimate
    assert_holds(estimate, merton_call(0.15, 0.05, 0.25, **CRASHES))
    assert estimate.payoff_variance > 50 * estimate.residual_variance


def test_an_extreme_counts_both_sides_of_a_jump():
    """With no volatility, a price that jumps down only rises between its jumps."""
    own = sampler(Problem(Merton(100, 0, **jumps(1, -0.5, 0)), FloatingLookback("put")), 1, 1)
    batch = own.sample(200, [0], LIKE)
    highest = batch.features.terminal[:, 0] + batch.features.x[-1, :, 0]
    torch.testing.assert_close(highest, torch.full((200,), 100 * math.exp(-math.expm1(-0.5))))


@pytest.mark.parametrize(
    ("barrier", "exercise"), [(85, None), ([80, 130], None), (85, "american")], ids=str
)
@pytest.mark.slow
def test_barriers_match_finite_differences(barrier, exercise):
    market = part("Merton", spot=100, volatility=0.2, rate=0.04, dividend=0, **USUAL)
    terms = {"barrier": barrier, "direction": "down", "monitoring": "continuous", "rebate": 1}
    payoff = part("KnockOut", kind="put", strike=100, **terms)
    sheet = problem(market, payoff, exercise_dates=exercise)
    solver = solve(Problem(**rebuild(sheet)), iterations=80, steps=20, paths=30_000)
    assert_holds(
        solver.estimate,
        finite_differences.solve(sheet, 1200).price,
        width=0.1 if exercise else 0.025,
        unhedged=0.5,
    )


@pytest.mark.slow
def test_the_nested_bound_holds_under_rare_crashes():
    market = part("Merton", spot=100, volatility=0.15, rate=0.05, dividend=0, **CRASHES)
    sheet = {**american(market, "put", 100, 0.25), "exercise_dates": 4}
    own, nested = Problem(**rebuild(sheet)), {"dual_bound": "nested"}
    estimate = solve(own, steps=4, model={"inner_paths": 4}, evaluation=nested).estimate
    assert_brackets(estimate, finite_differences.solve(sheet, 1200).price)
    assert estimate.upper.value < 1.05 * estimate.lower.value


@pytest.mark.slow
def test_a_driver_funds_the_stock_that_hedges_between_jumps():
    own = Problem(Merton(100, 0.2, 0.01, **USUAL), Vanilla(), FundingRates(0.06))
    assert_holds(solve(own).estimate, merton_call(0.2, 0.06, 1, **USUAL))


@pytest.mark.slow
def test_theta_loses_the_jumps_of_the_time_gone_by():
    own = Problem(Merton(100, 0.2, **jumps(3, -0.1, 0.15)), Vanilla())
    theta = solve(own, paths=60_000, evaluation={"greeks": ["theta"]}).estimate.greeks["theta"]
    near, far = (merton_call(0.2, 0, t, **jumps(3, -0.1, 0.15)) for t in (0.99, 1.01))
    assert abs(theta["value"] - (near - far) / 0.02) < SIGMAS * theta["stderr"] < 3


def test_a_sample_with_hardly_a_jump_is_not_trusted():
    """Here the jumps are half of the price."""
    own = Problem(Merton(100, 0.2, **jumps(5e-4, -3, 0)), Vanilla("put", 60))
    with pytest.warns(UserWarning, match="paths jumped|dominate"):
        assert not solve(own, iterations=10).estimate.trusted
    with pytest.warns(UserWarning, match="only about 10 of 20,000 paths jumped"):
        solve(Problem(Merton(100, 0.2, **jumps(5e-4, -0.01, 0)), Vanilla()), iterations=10)


class Doubling(SDE):
    jump_noise = Jumps(1, 0.1)

    def __init__(self):
        super().__init__([100.0])

    def f(self, t, x):
        return 0 * x

    def g(self, t, x):
        return 0.2 * x

    def after_jump(self, x, size):
        return x * (1 + 10 * size.abs())


def test_a_jump_that_cannot_be_undone_is_refused_only_where_that_matters():
    solve(Problem(Doubling(), Vanilla()), iterations=0, paths=2000)
    with pytest.raises(SettingError, match=r"Doubling\.after_jump .* does not undo"):
        solve(Problem(Doubling(), KnockOut()), iterations=0)


@pytest.mark.parametrize(
    "terms",
    [
        {"jump_intensity": -1},
        {"jump_intensity": 1e6},
        {"jump_mean": -10},
        {"jump_volatility": 15},
        {"jump_mean": [0, 0], "assets": 3},
    ],
    ids=str,
)
def test_bad_jumps_are_named(terms):
    with pytest.raises(SettingError, match=f"problem.process.{next(iter(terms))}"):
        Merton(**terms)
