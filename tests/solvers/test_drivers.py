import math

import pytest

from benchmarks import oracles
from examples.credit_forward import Forward
from lightning_fbsde import (
    AllenCahn,
    BackwardSigSolver,
    BlackScholes,
    BrownianMotion,
    CreditRisk,
    Driver,
    ForwardSigSolver,
    FundingRates,
    Heston,
    Payoff,
    Problem,
    QuadraticDriver,
    SigSolver,
    Vanilla,
)
from lightning_fbsde.sampling.seeds import Purpose
from tests.helpers import SIGMAS, assert_estimates, assert_holds, solve


class Line(Payoff):
    def __init__(self, level, slope):
        self.level, self.slope = level, slope

    def terminal(self, paths):
        return self.level + self.slope * paths.x[:, -1, 0]


class IntegralAsRate(Driver):
    """f = -(int_0^t W ds) y, so Y_0 = E exp(-int_0^1 (1-s) W_s ds) = exp(1/40) for payoff 1."""

    def state(self, paths):
        return paths.integral(paths.x[..., 0])[..., None]

    def f(self, t, state, y, z):
        return -state * y


@pytest.mark.slow
def test_a_path_dependent_driver_matches_its_closed_form():
    problem = Problem(BrownianMotion(), Line(1, 0), IntegralAsRate())
    solver = solve(problem, ForwardSigSolver, 150, steps=20)
    assert_estimates(solver.estimate, math.exp(1 / 40), bias=1e-3, stderr=1e-3, unhedged=None)


@pytest.mark.parametrize(("kind", "rate"), [("call", 0.08), ("put", 0.01)])
@pytest.mark.slow
def test_a_call_is_funded_at_the_borrowing_rate_and_a_put_at_the_lending_rate(kind, rate):
    problem = Problem(BlackScholes(100, 0.3, 0.01), Vanilla(kind), FundingRates(0.08))
    estimate = solve(problem, ForwardSigSolver, 150, hedge_paths=10_000, steps=20).estimate
    exact = oracles.vanilla(oracles.market(100, 0.3, rate), kind, 100)
    assert_estimates(estimate, exact.NPV(), bias=3e-3, stderr=1e-3)
    assert estimate.delta[0] == pytest.approx(exact.delta(), rel=0.02)


@pytest.mark.parametrize("method", [ForwardSigSolver, BackwardSigSolver])
@pytest.mark.slow
def test_the_quadratic_driver_gives_the_certainty_equivalent(method):
    problem = Problem(BrownianMotion(), Line(2, 1), QuadraticDriver(0.5))
    assert_estimates(solve(problem, method, 150).estimate, 2 - 0.5 / 2, bias=1e-3)


def test_allen_cahn_follows_its_ode_however_far_the_trained_y0_is():
    problem = Problem(BrownianMotion(), Line(0.3, 0), AllenCahn())
    solver = solve(problem, ForwardSigSolver, 0, 100, steps=20)
    solver.y0_start *= 0.7
    solver.trainer.test(solver, solver.data, verbose=False)
    exact = 1 / math.sqrt(1 + (1 / 0.3**2 - 1) * math.exp(-2))
    assert solver.estimate.y0 == pytest.approx(exact, rel=1e-3)


def test_the_backward_solver_is_unbiased_under_a_driver_that_is_nonlinear_in_y():
    problem = Problem(BlackScholes(100, 0.3, 0.02), Forward(), CreditRisk(0.06, 0.01), 5)
    estimate = solve(problem, iterations=100, steps=40, substeps=1, depth=0).estimate
    assert_holds(estimate, 4.4224)
    assert estimate.bias < 0.03 * 4.4224


@pytest.mark.parametrize("method", [ForwardSigSolver, BackwardSigSolver])
@pytest.mark.slow
def test_a_strong_driver_moves_the_paths_and_a_checkpoint_keeps_that(method):
    """Its weights would have a variance of exp(36), and it takes W to -6."""
    problem = Problem(BrownianMotion(), Line(5, 1), QuadraticDriver(6))
    model = {"optimiser": "soap", "directions": 0}
    solver = solve(problem, method, 150, 4000, hedge_paths=2000, model=model, depth=0)
    assert abs(solver.estimate.y0 - 2) < SIGMAS * solver.estimate.stderr + solver.estimate.bias
    assert solver.estimate.ci95 == pytest.approx([2, 2], abs=0.05)
    assert solver.estimate.z0[0] == pytest.approx(1, abs=0.05)
    solver.trainer.save_checkpoint("strong.ckpt")
    loaded = SigSolver.load_from_checkpoint("strong.ckpt")
    ends = loaded.source.batch(Purpose.EVALUATE, 0, 1000).features.x[-1]
    assert ends.mean() == pytest.approx(-6, abs=1)


@pytest.mark.parametrize(("strength", "iterations"), [(3, 20), (4, 45), (6, 50), (6, 60), (8, 70)])
@pytest.mark.slow
def test_a_strong_driver_that_is_half_learned_says_so(strength, iterations):
    """Beside so large a value, the error is too small to be flagged for its size."""
    problem = Problem(BrownianMotion(), Line(100, 1), QuadraticDriver(strength))
    model = {"optimiser": "soap", "directions": 0}
    estimate = solve(problem, ForwardSigSolver, iterations, model=model, depth=0).estimate
    exact = 100 - strength / 2
    assert abs(estimate.y0 - exact) > 5 * estimate.stderr
    assert estimate.ci95[0] < exact < estimate.ci95[1]


@pytest.mark.slow
def test_funding_a_minimum_variance_hedge_also_moves_hestons_variance():
    market = Heston(100, 0.02, v0=0.09, kappa=2, theta=0.09, xi=0.3, rho=-0.7)
    model = {"optimiser": "soap", "learning_rate": 0.05}
    solver = solve(Problem(market, Vanilla(), FundingRates(0.14)), paths=8000, depth=0, model=model)
    # The call always borrows, which adds rho xi (R - r) to the variance's drift.
    moved, unmoved = (
        oracles.heston_vanilla(0.14, 0.09, 2, theta, 0.3, -0.7)
        for theta in (0.09 - 0.7 * 0.3 * 0.12 / 2, 0.09)
    )
    assert_holds(solver.estimate, moved)
    assert solver.estimate.ci95[1] < unmoved
