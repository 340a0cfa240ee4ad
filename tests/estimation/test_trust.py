"""What a run says of an interval that is too narrow, too wide or beside the point."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.cases.own import CallSpread, GeometricAsianCall
from examples.range_note import RangeNote
from lightning_fbsde import BlackScholes, Problem, Vanilla
from lightning_fbsde.estimation.estimate import with_interval
from tests.helpers import assert_holds, solve

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
PUT = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates="american")


@pytest.mark.parametrize("seed", range(4))
def test_an_event_that_no_path_showed_is_in_the_interval(seed):
    note = Problem(BlackScholes(100, 0.2, 0.03), fbsde.ReverseConvertible(1, 5, 0.5, [1.0]))
    estimate = solve(note, iterations=0, paths=3000, steps=1, seed=seed).estimate
    shown = estimate.residual_variance > 1e-6  # On so few paths that the error is in doubt.
    assert_holds(estimate, 101.8856, trusted=not shown, width=0.002, unhedged=None)


def test_a_price_with_nothing_random_has_no_width():
    low, high = solve(Problem(BlackScholes(100, 0, 0.05), Vanilla()), iterations=0).estimate.ci95
    assert high - low < 1e-6


@pytest.mark.parametrize("volatility", [0.001, 0.002, 0.004, 0.008])
def test_an_exercise_region_finer_than_the_grid_is_named(volatility):
    market = BlackScholes(100, volatility, 0.05, 0.02)
    problem = Problem(market, Vanilla("put", 100), None, 180 / 365, "american")
    estimate = solve(problem, iterations=20, paths=10_000, steps=60, substeps=1, depth=0).estimate
    # The price soon drifts out of reach, so this is worth nearly the perpetual put.
    power = 2 * 0.03 / volatility**2
    value = 100 / (1 + power) * (power / (1 + power)) ** power
    if volatility > 0.003:
        assert_holds(estimate, value, width=0.4, unhedged=None)
    else:
        assert not estimate.trusted and "finer than the grid" in estimate.warnings[-1]


def test_paths_are_not_spent_on_noise_that_the_gap_swamps():
    options = {"tolerance": 1e-4, "paths": 60_000, "evaluation": {"dual_bound": "auto"}}
    # So many dates leave no room for a nested bound within these paths.
    estimate = solve(PUT, iterations=0, steps=50, substeps=1, **options).estimate
    assert estimate.dual_bound == "max_projection" and estimate.paths < 60_000
    assert not estimate.trusted and any("far apart" in text for text in estimate.warnings)
    assert_holds(estimate, 4.48667, trusted=False, width=0.5, unhedged=None)


@pytest.mark.parametrize(("bound", "trusted"), [("max_projection", True), ("nested", False)])
def test_bounds_far_apart_are_trusted_only_if_the_user_chose_them(bound, trusted):
    put = Problem(PUT.process, PUT.payoff, exercise_dates=4)
    options = {"tolerance": 0.005, "paths": 10**5, "evaluation": {"dual_bound": bound}}
    estimate = solve(put, iterations=0, steps=4, substeps=1, **options).estimate
    assert any("far apart" in text for text in estimate.warnings) and estimate.trusted == trusted


def test_one_step_does_not_pass_for_american_exercise():
    options = {"tolerance": 0.005, "paths": 10**5, "steps": 1, "substeps": 1}
    estimate = solve(PUT, iterations=20, **options).estimate
    assert not estimate.trusted and any("data.steps" in text for text in estimate.warnings)


@given(st.floats(-1e4, 1e4), st.floats(1e-6, 10), st.floats(1e-6, 10))
def test_the_printed_error_reaches_both_ends(y0, below, above):
    error = float(with_interval(y0, [y0 - below, y0 + above]).partition("+-")[2])
    assert 0.999 * max(below, above) <= error <= 1.11 * max(below, above)


@pytest.mark.parametrize("strength", [2, 6, 12, 20, 30])
@pytest.mark.slow
def test_a_driver_is_flagged_only_when_it_is_too_strong_for_the_training(strength):
    process = fbsde.BrownianMotion(20, 2**0.5)
    problem = Problem(process, fbsde.LogSquaredNorm(), fbsde.QuadraticDriver(strength / 2))
    model = {"optimiser": "soap", "learning_rate": 0.05, "directions": 0}
    options = {"model": model, "steps": 16, "substeps": 1, "depth": 0}
    estimate = solve(problem, fbsde.ForwardSigSolver, 50, 4000, **options).estimate
    assert estimate.trusted == (strength < 20)
    if estimate.trusted:
        assert_holds(estimate, oracles.hjb(strength / 2, 20), unhedged=0.3)


class Parisian(fbsde.Payoff):
    def terminal(self, paths):
        price = paths.x[..., 0]
        return (price[:, -1] - 100).relu() * ((price < 95).unfold(1, 3, 1).sum(2).amax(1) < 3)


@pytest.mark.parametrize(
    ("payoff", "told"),
    [
        (Parisian(), True),
        (CallSpread(), False),
        (GeometricAsianCall(), False),
        (RangeNote(2, 85, 115, 2), False),
    ],
)
def test_a_payoff_that_reads_the_fine_dates_is_told_how_many(payoff, told):
    estimate = solve(Problem(BlackScholes(), payoff), iterations=0, paths=2000).estimate
    assert any("20 dates" in text for text in estimate.warnings) == told and estimate.trusted


def test_a_monitoring_date_at_every_step_hides_no_bias():
    payoff = fbsde.KnockIn("put", 40, 50, "down", monitoring=8)  # Sure to be touched at once.
    problem = Problem(PUT.process, payoff, exercise_dates="american")
    estimate = solve(problem, iterations=150, steps=8, substeps=1, depth=0).estimate
    assert estimate.bias > 0.02


def test_a_run_goes_on_until_enough_paths_have_paid():
    options = {"paths": 10**6, "steps": 1, "evaluation": {"absolute_tolerance": 0.1}}
    estimate = solve(
        Problem(BlackScholes(), Vanilla("call", 165)), iterations=0, **options
    ).estimate
    assert_holds(
        estimate,
        oracles.vanilla(oracles.market(100, 0.2), "call", 165).NPV(),
        width=0.3,
        unhedged=None,
    )
