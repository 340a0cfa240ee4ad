"""Intervals hold the contract's price, or say that they may not."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.cases.own import GeometricAsianCall
from examples.cev import CEV
from lightning_fbsde import BlackScholes, BrownianMotion, Problem, UntrustedResult, Vanilla
from tests.helpers import SIGMAS, assert_holds, lookback, result, run, solve


@pytest.mark.parametrize("refine", [True, False])
def test_euler_steps_are_refined_or_their_bias_is_stated(refine):
    problem = Problem(CEV(100, 0.05, 0.4, 1), Vanilla("put", 60), maturity=5)
    estimate = solve(
        problem, iterations=60, tolerance=0.005, paths=10**6, evaluation={"refine": refine}
    ).estimate
    assert_holds(estimate, 6.325664, width=0.02 if refine else 0.15)
    assert (estimate.refinement > 1) == refine == (estimate.bias < 0.03 * 6.3)


class FlipsOnFinerGrids(BlackScholes):
    """The same law on any grid, but a hedge that was learnt on the coarsest fails on the others."""

    def simulate(self, grid, dw):
        return super().simulate(grid, dw if grid.substeps == 1 else -dw)


def test_a_hedge_that_suits_finer_paths_less_does_not_raise_the_lower_bound():
    problem = Problem(FlipsOnFinerGrids(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=4)
    estimate = solve(problem, iterations=40, paths=8000, steps=4, substeps=1, depth=0).estimate
    exact = oracles.stopped(36, 0.2, 0.06, lambda s: np.maximum(40 - s, 0), 4, 1)
    assert estimate.refinement > 1
    assert estimate.lower.value - SIGMAS * estimate.lower.stderr <= exact


def test_a_users_payoff_keeps_its_dates_and_has_its_integral_refined():
    seen = set()

    class Spy(fbsde.Payoff):
        def terminal(self, paths):
            seen.add(paths.x.shape[1])
            return paths.x[:, :, 0].amax(1)

    assert solve(Problem(CEV(100, 0, 0.4, 1), Spy()), iterations=0, paths=2000).estimate.bias > 0
    assert seen == {21, 101}  # Its own grid, and that of the trial paths.
    coarse = solve(
        Problem(BlackScholes(), GeometricAsianCall()),
        tolerance=0.003,
        paths=10**6,
        steps=2,
        substeps=1,
    )
    assert coarse.estimate.refinement > 1
    assert_holds(
        coarse.estimate,
        oracles.vanilla(oracles.market(100, 0.2 / 3**0.5, 0, 0.04 / 12), "call", 100).NPV(),
    )


def test_a_heston_barrier_on_a_coarse_grid_holds_the_value_from_finite_differences():
    heston = fbsde.Heston(100, 0.03, v0=0.04, kappa=1.5, theta=0.04, xi=0.5, rho=-0.7)
    problem = Problem(heston, fbsde.KnockOut(barrier=120, direction="up"))
    estimate = solve(problem, iterations=0, tolerance=0.008, paths=200_000, steps=4).estimate
    assert_holds(estimate, oracles.heston_up_and_out(), unhedged=None)


@pytest.mark.parametrize("rebate", [0, 1e-6])
def test_a_double_barrier_on_one_long_step(rebate):
    """When a rebate is paid depends on which level came first, and only that is not exact."""
    payoff = fbsde.KnockOut(barrier=[90, 110], rebate=rebate)
    problem = Problem(BlackScholes(100, 0.25, 0.1), payoff, maturity=0.25)
    estimate = solve(
        problem, iterations=0, tolerance=0.015, paths=10**6, steps=1, substeps=1
    ).estimate
    assert (estimate.bias > 0) == bool(rebate)
    assert_holds(estimate, 0.309824, width=0.05, unhedged=None)


def test_matched_draws_are_uniform_and_independent_of_the_coarse_steps():
    problem = Problem(fbsde.Heston(), fbsde.FixedLookback())
    sampler = replace(fbsde.PathDataModule(problem, 2, 1).sampler, refinement=4)
    noise = sampler.noise(20_000, 0, torch.empty(0))
    uniform = noise.matched(4, torch.full((8,), 1 / 8), torch.tensor([0.6, 0.8]), 1).uniform[:, 1]
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
    for increment in noise.summed(4)[:, 1].T:
        assert abs(np.corrcoef(uniform, increment.abs())[0, 1]) < SIGMAS / 20_000**0.5


@pytest.mark.parametrize("problem", [lookback(), Problem(BlackScholes(), fbsde.KnockOut())])
def test_exact_schemes_have_no_bias(problem):
    estimate = solve(problem, iterations=0, paths=2000).estimate
    assert (estimate.bias, estimate.refinement, estimate.trusted) == (0, 1, True)


@pytest.mark.slow
def test_the_interval_reaches_american_exercise_from_few_dates():
    problem = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates="american")
    estimate = solve(problem, iterations=200, steps=8).estimate
    assert estimate.upper.value < 4.48667 < estimate.ci95[1] < 4.48667 * 1.03


@pytest.mark.parametrize("iterations", [0, 100])
@pytest.mark.slow
def test_a_concave_driver_gives_an_upper_bound_for_any_weights(iterations):
    problem = Problem(BrownianMotion(3, 2**0.5), fbsde.LogSquaredNorm(), fbsde.QuadraticDriver(1))
    estimate, exact = (
        solve(problem, fbsde.ForwardSigSolver, iterations, steps=20).estimate,
        oracles.hjb(1, 3),
    )
    bound = estimate.driver_bound
    assert bound.side == "upper" and exact < bound.value + SIGMAS * bound.stderr
    if iterations:
        assert_holds(estimate, exact, width=0.03)
    else:
        assert_holds(estimate, exact, trusted=False, width=0.5, unhedged=None)
    assert estimate.ci95[1] < bound.value + SIGMAS * bound.stderr


class Swapping(fbsde.Driver):
    def f(self, t, state, y, z):
        return -0.1 * y.flip(1)


class Rare(fbsde.Payoff):
    def terminal(self, paths):
        return (5 * paths.x[:, -1, 0]).exp()


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (Problem(BlackScholes(), Vanilla("call", 400)), {}, "no path"),
        (Problem(BlackScholes(), Vanilla("call", 175)), {}, "only .* paid anything"),
        (Problem(BrownianMotion(), Rare()), {}, "dominate the variance"),
        (lookback(), {"tolerance": 1e-5}, "max_paths stopped the run"),
        (Problem(BlackScholes(), Vanilla(strike=[90, 99]), Swapping(), 1, 2), {}, "couples"),
    ],
)
@pytest.mark.filterwarnings("ignore:Swapping couples the values of a vector Y, so training")
def test_samples_that_cannot_be_believed(problem, options, cause):
    with pytest.warns(UntrustedResult, match=cause):
        assert not solve(problem, iterations=0, paths=10_000, **options).estimate.trusted


def test_an_untrusted_run_writes_its_files_and_warns_last(capsys):
    merged = run("heston_call", runs=2, **{"data.steps": 2, "data.substeps": 1})
    assert capsys.readouterr().err.splitlines() == [
        f"warning: {text}" for text in merged["warnings"]
    ]
    biases = [result(f"out/seed_{seed}")["bias"] for seed in (0, 1)]
    assert not merged["trusted"] and merged["bias"] == pytest.approx(sum(biases) / 2)
    noise = stats.t.ppf(0.975, 1) * merged["stderr"]
    assert math.isclose(merged["ci95"][1], merged["y0"] + noise + merged["bias"])


class FixedSteps(fbsde.Process):
    noise_size = 1

    def simulate(self, grid, dw):
        return (dw[..., 0] @ torch.ones(20, 21).triu(1))[..., None]


def test_a_process_bound_to_its_grid_still_runs():
    with pytest.warns(UntrustedResult, match="fails on a finer grid"):
        estimate = solve(Problem(FixedSteps(), Vanilla("call", 0)), iterations=10).estimate
    assert_holds(estimate, 1 / math.sqrt(2 * math.pi), trusted=False)
