import math

import numpy as np
import pytest
import QuantLib as ql
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

from benchmarks import oracles
from lightning_fbsde import BlackScholes, MovingAverage, Paths, Problem, SettingError
from lightning_fbsde.problems.settlement import proceeds, settle
from tests.helpers import assert_estimates, solve

MARKET = BlackScholes(100, 0.3, 0.05)


def on_one_path(kind, window, fixed, price):
    if len(fixed) < window:
        return 0
    return max((price - np.mean(fixed[-window:])) * (1 if kind == "call" else -1), 0)


@given(
    kind=st.sampled_from(["call", "put"]),
    window=st.integers(1, 6),
    days=st.lists(st.integers(0, 12), max_size=8),
    past=st.lists(st.floats(80, 120), max_size=7),
)
def test_exercise_on_a_date_and_just_before_it_match_a_loop(kind, window, days, past):
    assume(window <= len(days) + len(past))
    payoff = MovingAverage(kind, window, [day / 12 for day in days], past)
    problem = Problem(MARKET, payoff, exercise_dates="american")
    grid, generator = problem.grid(12, 2), torch.Generator().manual_seed(0)
    x = 100 + 9 * torch.randn(2, 25, 1, generator=generator, dtype=torch.float64)
    paths = Paths(MARKET, grid, x)
    paid = settle(problem, paths)
    best = proceeds(problem, paths, paid, slice(None))
    for row, prices in enumerate(x[:, ::2, 0].tolist()):
        for day, price in enumerate(prices):
            before, after = (
                on_one_path(
                    kind, window, past + [prices[d] for d in sorted(days) if d < end], price
                )
                for end in (day or 1, day + 1)
            )
            assert paid.exercise[row, day, 0] == pytest.approx(after, abs=1e-9)
            assert best[row, day, 0] == pytest.approx(max(before, after), abs=1e-9)


def test_a_long_schedule_keeps_its_precision_in_float32():
    problem = Problem(MARKET, MovingAverage("put", 3, 10_000))
    x = torch.linspace(9000, 1000, 10_001)[None, :, None]
    assert problem.payoff.terminal(Paths(MARKET, problem.grid(4, 1), x)) == pytest.approx(0.8, 1e-3)


def test_a_window_of_two_is_half_a_forward_start_option():
    problem = Problem(MARKET, MovingAverage("put", 2, [0.2, 0.6, 1.0]))
    option = ql.ForwardVanillaOption(
        1, oracles.date(0.6), oracles.payoff("put", 1), oracles.european()
    )
    exact = oracles.priced(option, ql.ForwardEuropeanEngine(oracles.market(100, 0.3, 0.05))).NPV()
    assert_estimates(solve(problem, iterations=30, depth=0).estimate, exact / 2)


def test_past_fixings_of_a_call_that_always_pays_count_by_their_mean():
    problem = Problem(MARKET, MovingAverage("call", 4, [0, 1.0], [500, 1, -303]))
    exact = 75 - math.exp(-0.05) * (1 - 303 + 100) / 4
    assert_estimates(solve(problem, iterations=20, paths=4000, depth=0).estimate, exact)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"window": 6, "fixings": 4, "past_fixings": [99]}, "payoff.window is 6, but there are 4"),
        ({"window": 0}, "payoff.window must be"),
        ({"window": 2.5}, "payoff.window must be"),
        ({"fixings": [], "past_fixings": [99], "window": 2}, "payoff.window is 2"),
        ({"fixings": [-0.1, 1], "window": 1}, "put its value in problem.payoff.past_fixings"),
        ({"past_fixings": 99}, "past_fixings must be a list"),
    ],
)
def test_bad_terms_are_refused_by_name(terms, message):
    with pytest.raises(SettingError, match=message):
        Problem(MARKET, MovingAverage(**terms))
