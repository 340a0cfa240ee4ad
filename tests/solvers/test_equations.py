"""Equations as users write them: the interval holds, or the run is not trusted."""

import math

import numpy as np
import pytest
import torch
from scipy.linalg import expm, solve_banded

import lightning_fbsde as fbsde
from benchmarks.accuracy import random_equations
from benchmarks.cases.equations import DoubleWell, from_gallery, hard, stated
from benchmarks.cases.manufactured import Draw, manufactured
from lightning_fbsde import BlackScholes, BrownianMotion, QuadraticDriver, SettingError, Vanilla
from lightning_fbsde.model.recursion import summed_back
from lightning_fbsde.solvers.backtracking import Backtracking
from lightning_fbsde.solvers.presets import presets
from tests.helpers import SIGMAS, assert_holds

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
W = BrownianMotion()


def solve(problem, iterations=20, steps=10, tolerance=0.002, model=None, **more):
    more = {"hedge_paths": 0, "max_paths": 50_000, **more}
    return fbsde.solve(problem, tolerance, 0, False, iterations, model, {"steps": steps}, **more)


def square(x):
    return x[:, 0] ** 2


def assert_each_holds(estimate, expected, width):
    (low, high), more = np.transpose(estimate.ci95), (SIGMAS - 1.96) * np.array(estimate.stderr)
    assert estimate.trusted, estimate.warnings
    assert (low - more <= expected).all() and (expected <= high + more).all()
    assert (high - low <= 2 * width * np.abs(expected)).all()


# The driver in time


@pytest.mark.parametrize("name", ["an income for 100 years", "a stiff rate", "a rate that jumps"])
def test_a_constant_tangent_is_integrated_exactly_on_few_steps(name):
    problem, exact, *_ = hard()[name]
    estimate = solve(problem).estimate
    assert_holds(estimate, exact, width=0.006)
    assert estimate.refinement == 1 and not estimate.warnings


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda t, x, y, z: -2 * y * (t < 0.537), math.exp(-2 * 0.537)),
        (lambda t, x, y, z: -y if t < 0.31 else 0 * y, math.exp(-0.31)),
        (lambda t, x, y, z: 0 * y + 20 * ((t > 0.531) & (t < 0.541)), 1.2),
        (lambda t, x, y, z: 0 * y + (20 * math.pi * t).cos(), 1),
        (lambda t, x, y, z: 0 * y + 5 * x**4, 6),
        (lambda t, x, y, z: 0.6 * x * z[..., 0], math.expm1(1.2) / 1.2),
    ],
    ids=["jump", "branch", "pulse", "a wave for each step", "income in x", "slope in x"],
)
@pytest.mark.slow
def test_a_driver_that_moves_within_a_step_is_measured_on_finer_ones(f, exact):
    estimate = solve(stated(W, square, f), 30, tolerance=0.004).estimate
    assert_holds(estimate, exact, width=0.03, unhedged=None)
    assert estimate.refinement > 1


def test_an_income_alone_is_a_payment():
    problem = stated(W, lambda x: 0 * x[:, 0], lambda t, x, y, z: x**2 + 0 * y)
    assert_holds(solve(problem, tolerance=0.005).estimate, 0.5, unhedged=None)


def test_without_refining_the_error_in_time_is_in_the_interval():
    problem = stated(W, square, lambda t, x, y, z: 0 * y + 20 * ((t > 0.531) & (t < 0.541)))
    estimate = solve(problem, refine=False).estimate
    assert abs(estimate.y0 - 1) < 0.02
    assert_holds(estimate, 1.2, width=0.3)


def test_sums_back_keep_their_digits_under_a_stiff_rate():
    generator = torch.Generator().manual_seed(0)
    ratio, added = torch.rand(2, 137, 3, 2, generator=generator)
    expected = [torch.zeros(3, 2)]
    for n in reversed(range(137)):
        expected.append(added[n] + ratio[n] * expected[-1])
    torch.testing.assert_close(summed_back(ratio, added), torch.stack(expected[:0:-1]))


# Only what is known is claimed


def double_well(depth, size):
    """-log E[exp(-g)], by implicit finite differences."""
    x, h, dt = np.linspace(-2, 2, 801), 0.005, 5e-4
    drift = -depth * x * (x * x - 1)
    up, down = (0.5 / h**2 + s * drift / (2 * h) for s in (1, -1))
    up[0], up[-1], down[0], down[-1] = -drift[-1] / h, 0, 0, drift[0] / h
    bands = np.stack([-dt * np.roll(up, 1), 1 + dt * (up + down), -dt * np.roll(down, -1)])
    u = np.exp(-size * (x - 1) ** 2)
    for _ in range(2000):
        u = solve_banded((1, 1), bands, u)
    return -math.log(u[200])


@pytest.mark.parametrize(
    ("depth", "size", "hidden"),
    [
        (20, 3, True),
        pytest.param(40, 8, True, marks=pytest.mark.slow),
        pytest.param(30, 4, True, marks=pytest.mark.slow),
        pytest.param(20, 0.3, False, marks=pytest.mark.slow),
        pytest.param(40, 1, False, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_rare_region_that_makes_the_price_is_found(depth, size, hidden):
    problem = stated(DoubleWell(depth), lambda x: size * square(x - 1), QuadraticDriver(1))
    estimate, exact = (
        solve(problem, 30, 100, 0.004, max_paths=4000).estimate,
        double_well(depth, size),
    )
    if hidden:
        assert not estimate.trusted and exact < estimate.driver_bound.value
    else:
        assert_holds(estimate, exact, unhedged=None)


def test_a_class_that_fails_on_extreme_paths_is_priced_with_a_warning():
    def g(x):
        assert x.abs().max() < 8 or len(x) < 1000
        return 1 + x[:, 0]

    estimate = solve(stated(W, g, QuadraticDriver(0.2)), model={"intrinsic": False}).estimate
    assert_holds(estimate, 0.9)
    assert "failed on extreme paths" in estimate.warnings[0]


def test_a_stiff_equation_with_nothing_random():
    problem = stated(W, lambda x: 3 + 0 * x[:, 0], lambda t, x, y, z: 100 * (1 - y**3))
    assert solve(problem, 5, max_paths=2000).estimate.y0 == pytest.approx(1, abs=1e-3)


def test_training_goes_back_to_its_best_weights_when_the_loss_runs_away():
    module, backtracking = torch.nn.Linear(1, 1), Backtracking()
    for loss in (2.0, 1.0, 3.0, math.nan):
        module.bias.data.fill_(loss)
        assert backtracking.went_back(loss, module) == math.isnan(loss)
    assert module.bias.item() == 1 and backtracking.rate == 0.5
    while backtracking.went_back(math.inf, module):
        pass
    assert backtracking.rate == 1 / 64


@pytest.mark.parametrize("iterations", [0, 5, pytest.param(30, marks=pytest.mark.slow)])
def test_errors_that_a_stiff_penalty_compounds_are_not_trusted(iterations):
    problem, exact, *_ = hard()["a penalised put"]
    estimate = solve(problem, iterations, 100, 0.01, max_paths=2000).estimate
    assert not estimate.trusted and estimate.ci95[0] < exact < estimate.ci95[1]


# Training


@pytest.mark.parametrize("name", [pytest.param("bounded", marks=pytest.mark.slow), "fisher_kpp"])
@pytest.mark.slow
def test_training_does_not_run_away_under_a_driver_of_fast_growth(name):
    problem, exact, *_ = from_gallery(name)
    estimate = solve(problem, 150, 150 if name == "bounded" else 40, max_paths=4000).estimate
    assert estimate.y0 == pytest.approx(exact, rel=0.03)
    assert estimate.ci95[0] < exact < estimate.ci95[1]


def test_a_pilot_whose_steps_would_overflow_is_replaced():
    problem = stated(W, lambda x: 3 + x[:, 0].sin(), lambda t, x, y, z: 100 * (1 - y**3))
    assert_holds(solve(problem, 60).estimate, 1, unhedged=None)


def test_a_users_markovian_equation_gets_its_state_and_no_signature():
    chosen = presets(hard()["Black-Scholes-Barenblatt on 100 assets"].problem)
    assert chosen["data"]["depth"] == 0 and "memory" not in chosen["data"]
    assert (
        chosen["model"]["init_args"]["intrinsic"]
        and "embedding" not in chosen["model"]["init_args"]
    )
    assert presets(from_gallery("path_dependent").problem)["data"]["memory"]
    with pytest.raises(SettingError, match=r"model\.intrinsic needs a payoff of the final state"):
        solve(from_gallery("path_dependent").problem, model={"intrinsic": True})


def test_the_sampling_drift_can_be_turned_off():
    problem = stated(W, lambda x: 3 + x[:, 0], QuadraticDriver(1))
    on, off = (solve(problem, 40, model={"sampling_drift": each}) for each in (True, False))
    assert on.source.sampler.drift is not None and off.source.sampler.drift is None
    for solver in (on, off):
        assert_holds(solver.estimate, 2.5)


# Systems


def pair(x):
    return torch.cat([x * x + 1, x * x - 2], 1)


@pytest.mark.parametrize(
    "method", ["BackwardSigSolver", pytest.param("ForwardSigSolver", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_system_whose_matrices_do_not_commute(method):
    """For f = A y + B z, u = p x^2 + q x + r follows a linear ODE."""
    a, b = np.array([[0, 1], [-1, -0.3]]), np.array([[0.2, -0.5], [0.4, 0]])
    one, zero = np.eye(2), np.zeros((2, 2))
    ode = np.block([[a, zero, zero], [2 * b, a, zero], [one, b, a]])
    exact = (expm(ode) @ [1, 1, 0, 0, 1, -2])[4:]

    def f(t, x, y, z):
        return y @ y.new_tensor(a).T + z[..., 0] @ y.new_tensor(b).T

    problem = stated(W, pair, f)
    estimate = solve(problem, 40, tolerance=0.01, model={"class_path": method}).estimate
    assert_each_holds(estimate, exact, 0.04)


@pytest.mark.parametrize(
    ("iterations", "trusted"), [(0, False), pytest.param(80, True, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_nonlinear_system_is_trusted_once_it_is_learned(iterations, trusted):
    def u(t, x):
        return torch.cat([2 + (x + t).sin(), 2 + (x - t).cos()], 1)

    def bend(y, z):
        return torch.stack([y[:, 0] * y[:, 1] / 2, z[:, 0, 0] ** 2 / 2 - y[:, 0].sin()], 1)

    def f(t, x, y, z):
        slopes = torch.cat([(x + t).cos(), -(x - t).sin()], 1)
        source = (u(t, x) - 2) / 2 - slopes * x.new_tensor([1, -1])
        return source + bend(y, z) - bend(u(t, x), slopes[..., None])

    estimate = solve(
        stated(W, lambda x: u(1, x), f), iterations, 30, 0.004, max_paths=4000
    ).estimate
    if trusted:
        assert_each_holds(estimate, np.array([2, 3]), 0.02)
    assert estimate.trusted == trusted


@pytest.mark.slow
def test_a_system_with_a_market_and_greeks():
    """Each call is discounted at 0.1 times the other, so their sum and difference are known."""
    problem = stated(
        BlackScholes(100, 0.2, 0), Vanilla("call", [90, 100]), lambda t, x, y, z: -0.1 * y.flip(1)
    )
    estimate = solve(problem, 30, tolerance=0.005, greeks=["delta"], max_paths=8000).estimate
    mix = expm(-0.1 * np.array([[0, 1], [1, 0]]))
    assert_each_holds(estimate, mix @ [13.58911, 7.96557], 0.02)
    delta = estimate.greeks["delta"]
    assert (
        abs(np.ravel(delta["value"]) - mix @ [0.73461, 0.53983])
        < SIGMAS * np.ravel(delta["stderr"])
    ).all()


# The random cross-check


@pytest.mark.parametrize("seed", range(12))
def test_a_manufactured_solution_solves_its_equation(seed):
    """By autograd, which the generator does not use."""
    draw, problem = Draw(seed), manufactured(seed).problem
    d, generator = draw.dimension, torch.Generator().manual_seed(seed)
    c = draw.start + draw.spread * torch.randn(d, generator=generator, dtype=torch.float64)
    point = torch.cat([c, c.new_tensor([0.3, 0.4]) * draw.maturity])

    def state(point):
        return torch.cat(
            [point[:d].exp() if draw.process == "lognormal" else point[:d], point[d:-1]]
        )[None]

    def u(point):
        return draw.solved(point[-1], state(point))[0][0]

    slope, bend = (
        torch.func.grad(u)(point),
        torch.autograd.functional.hessian(u, point, vectorize=True).diag(),
    )
    drift, volatility = draw.moves(c)
    z = (slope[:d] * volatility)[None, None]
    f = problem.driver.f(point[-1], state(point), u(point).view(1, 1), z)
    generator = (
        slope[:d] @ drift + bend[:d] @ volatility**2 / 2 + slope[d] * draw.statistic(c)[0].cos()
    )
    assert float(slope[-1] + generator + f) == pytest.approx(0, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 7])
def test_the_first_random_equations(seed):
    outcome = random_equations.compared(seed, 0.005)
    assert outcome.trusted and outcome.miss <= 1 and outcome.width < 0.02, outcome.text
