"""What users' classes claim, or seem to do on trial paths, and do not."""

import math

import numpy as np
import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import (
    BlackScholes,
    BrownianMotion,
    KnockOut,
    Problem,
    Schedule,
    Script,
    SettingError,
    Vanilla,
)
from lightning_fbsde.problems.traits import Traits
from lightning_fbsde.solvers.presets import presets
from tests.helpers import SIGMAS, assert_holds, solve

pytestmark = pytest.mark.filterwarnings("ignore::lightning_fbsde.UntrustedResult")
MARKET = BlackScholes(100, 0.2, 0.05)


def price(problem, tolerance=0.003, **options):
    return fbsde.solve(problem, tolerance, progress=False, hedge_paths=0, **options).estimate


def part(base, *arguments, **members):
    return type("Mine", (base,), members)(*arguments)


def driver(f, **members):
    return part(fbsde.Driver, f=lambda _, t, x, y, z: f(t, x, y, z), **members)


def terminal(g):
    return part(fbsde.Payoff, terminal=lambda _, paths: g(paths))


def said(estimate, text):
    return any(text in warning for warning in estimate.warnings)


# The sign of the value


class CallWithFee(Vanilla):
    def __init__(self):
        super().__init__("call", 100)
        self.due = Schedule([0.75])

    def cash_flows(self, paths):
        return paths.spread(self.due, -6.0).expand(len(paths.x), -1)


def charging(t, x, y, z):
    return -0.05 * y - 15 * ((t > 0.55) & (t < 0.95))


FEES = {
    "flow": lambda: Problem(MARKET, CallWithFee(), exercise_dates=[0.5]),
    "driver": lambda: Problem(MARKET, Vanilla(), driver(charging), exercise_dates=[0.5]),
}


@pytest.mark.parametrize("fee", FEES)
def test_a_fee_makes_it_right_to_exercise_for_nothing(fee):
    assert_holds(price(FEES[fee]()), 6.9438)


@pytest.mark.parametrize("fee", FEES)
@pytest.mark.slow
def test_the_paths_of_the_price_show_a_fee_that_the_trial_missed(fee):
    problem = FEES[fee]()
    problem = problem.believing(Traits(problem).amended(nonnegative=True))
    estimate = solve(problem, iterations=60, steps=50, substeps=1, depth=0).estimate
    assert_holds(estimate, 6.9438)
    assert said(estimate, "refuted that the value")


def test_a_term_that_is_set_after_our_constructor_is_checked_too():
    class Charged(KnockOut):
        def __init__(self):
            super().__init__(monitoring=4)
            self.rebate = -5.0

    estimate = solve(
        Problem(MARKET, Charged(), exercise_dates=2), iterations=2, paths=2000
    ).estimate
    assert said(estimate, "refuted that the value")


# Extremes between dates


def test_a_payoff_need_not_say_that_it_is_continuous():
    put = terminal(lambda p: p.running_maximum(continuous=True)[:, -1] - p.x[:, -1, 0])
    assert_holds(price(Problem(MARKET, put)), 14.2906)


@pytest.mark.slow
def test_nor_need_a_driver():
    income = driver(
        lambda t, x, y, z: x + 0 * y,
        state=lambda _, paths: paths.running_maximum(continuous=True)[..., None],
    )
    problem = Problem(BrownianMotion(), terminal(lambda p: p.x[:, -1, 0]), income)
    assert_holds(price(problem), 2 / 3 * math.sqrt(2 / math.pi))


def test_extremes_that_only_a_large_batch_asks_for_are_refused():
    late = terminal(lambda p: p.running_maximum(continuous=len(p.x) > 600)[:, -1])
    with pytest.raises(SettingError, match="set continuous = True on Mine"):
        solve(Problem(MARKET, late), iterations=0)


# Markets


class Growing(BlackScholes):
    martingale = True

    def simulate(self, grid, dw):
        return super().simulate(grid, dw) * torch.exp(0.02 * grid.fine_times(dw))[:, None]


def test_a_false_martingale_is_hedged_with_dw():
    with pytest.warns(UserWarning, match=r"Growing\.simulate does not grow"):
        assert_holds(price(Problem(Growing(100, 0.2, 0.05), Vanilla())), 11.7746)


def test_any_change_ends_what_we_have_proven():
    class Renamed(BlackScholes):
        def __init__(self):
            super().__init__(90)

        def label(self):
            return "mine"

    patched = BlackScholes()
    patched.simulate = Growing().simulate
    changed = [Growing(), patched, part(BlackScholes, jump_times=property(lambda _: ()))]
    assert Renamed().proves("martingale")
    assert not any(each.proves("martingale") for each in changed)
    assert not part(fbsde.Heston, exact_steps=True).proves("exact_steps")


class Euler(fbsde.Process):
    """Four steps of it are far from lognormal."""

    noise_size, exact_steps = 1, True

    def simulate(self, grid, dw):
        return 100 * torch.cat([1 + 0 * dw[:, :1], 1 + 0.8 * dw], 1).cumprod(1)


def test_steps_that_are_declared_exact_are_the_model_and_the_run_says_what_that_means():
    options = {"iterations": 40, "steps": 2, "substeps": 1, "tolerance": 0.005, "paths": 10**5}
    estimate = solve(Problem(Euler(), Vanilla("put", 100)), **options).estimate
    assert said(estimate, "Euler declares exact_steps") and estimate.refinement == 1
    normal = part(BrownianMotion, exact_steps=True, simulate=BrownianMotion.simulate)
    assert not solve(Problem(normal, Vanilla("put", 0)), **options).estimate.warnings


def test_our_own_euler_steps_are_measured_whatever_the_class_says():
    members = {"f": lambda _, t, x: 0 * x, "g": lambda _, t, x: 0.8 * x, "exact_steps": True}
    problem = Problem(part(fbsde.SDE, 100.0, **members), Vanilla("put", 100))
    estimate = solve(
        problem, iterations=60, steps=4, substeps=1, tolerance=0.003, paths=10**6
    ).estimate
    assert_holds(estimate, oracles.vanilla(oracles.market(100, 0.8), "put", 100).NPV())


def test_a_continuation_that_is_not_the_process_is_not_used():
    class Drifting(BlackScholes):
        def simulate(self, grid, dw):
            return super().simulate(grid, dw)

        def continued(self, past, dw):
            return 1.1 * super().continued(past, dw)

    problem = Problem(Drifting(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=2)
    assert not problem.traits.continues_quickly
    problem = problem.believing(Traits(problem).amended(continues_quickly=True))
    estimate = solve(problem, steps=2, paths=8000, evaluation={"dual_bound": "nested"}).estimate
    assert_holds(estimate, oracles.stopped(36, 0.2, 0.06, lambda s: np.maximum(40 - s, 0), 2, 1))
    assert said(estimate, "Drifting.continued")


# Payoffs


def test_a_false_window_gets_whole_paths():
    def exercise(_, paths):
        price = paths.x[..., 0]
        return paths.at_steps(price.cummax(1).values - price)

    claimed, plain = (
        solve(
            Problem(
                MARKET, part(fbsde.Payoff, exercise=exercise, windowed=claim), exercise_dates=2
            ),
            iterations=10,
            paths=2000,
            evaluation={"dual_bound": "nested"},
        ).estimate
        for claim in (True, False)
    )
    assert said(claimed, "Mine is windowed") and claimed.ci95 == plain.ci95


def test_a_barrier_that_pays_in_another_way_is_not_smoothed_for_saying_windowed():
    squared = part(KnockOut, windowed=True, exercise=lambda s, p: KnockOut.exercise(s, p) ** 2)
    assert not Problem(MARKET, squared).payoff.smoothed


def test_a_look_ahead_that_no_trial_path_reaches_is_refused():
    def exercise(_, paths):
        price = paths.at_steps(paths.x[..., 0])
        return price.where(price < 190, price.flip(1).cummax(1).values.flip(1))

    problem = Problem(MARKET, part(fbsde.Payoff, exercise=exercise), exercise_dates=10)
    data = fbsde.PathDataModule(problem, 10, 2)
    fbsde.BackwardSigSolver(problem).check(data)
    with pytest.raises(SettingError, match=r"Mine\.exercise looks into the future"):
        solve(problem, iterations=0, evaluation={"batch_size": 20_000})


# Parts that mix paths


def centred(x):
    return x - 0.01 * x.mean(0)


def antithetic(self, grid, dw):
    half = dw[: (len(dw) + 1) // 2]
    return BrownianMotion.simulate(self, grid, torch.cat([half, -half])[: len(dw)])


@pytest.mark.parametrize(
    ("parts", "name"),
    [
        ({"driver": driver(lambda t, x, y, z: x * z.mean(0))}, "Mine.f"),
        ({"driver": driver(lambda t, x, y, z: centred(y) * (t > 0.3) * (t < 0.4))}, "Mine.f"),
        ({"driver": driver(lambda t, x, y, z: y / len(y))}, "Mine.f"),
        (
            {
                "driver": driver(
                    lambda t, x, y, z: x * y, state=lambda _, p: centred(p.at_steps(p.x))
                )
            },
            "Mine.state",
        ),
        ({"payoff": terminal(lambda p: centred(p.x[:, -1, 0]))}, "Mine.terminal"),
        ({"payoff": terminal(lambda p: p.x[:, -1, 0] / p.x.max())}, "Mine.terminal"),
        (
            {
                "process": part(
                    fbsde.SDE, 1.0, f=lambda _, t, x: x.mean(0) - x, g=lambda _, t, x: 1 + 0 * x
                )
            },
            "Mine.f",
        ),
        ({"process": part(BrownianMotion, simulate=antithetic)}, "Mine.simulate"),
        (
            {"process": part(BrownianMotion, coordinates=lambda _, x: centred(x))},
            "Mine.coordinates",
        ),
    ],
)
def test_a_part_that_mixes_paths_is_refused_by_that_name(parts, name):
    usual = {"process": BrownianMotion(start=1), "payoff": terminal(lambda p: p.x[:, -1, 0] ** 2)}
    with pytest.raises(SettingError, match=f"{name} mixes paths"):
        price(Problem(**{**usual, **parts}))


# Drivers


def test_a_driver_whose_gradient_is_cut_is_refused():
    with pytest.raises(SettingError, match=r"Mine\.f has other slopes"):
        price(Problem(MARKET, Vanilla(), driver(lambda t, x, y, z: -0.05 * y.detach())))


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, y, z: torch.sin(40 * y) + z.abs().sum(2).sqrt(),
        lambda t, x, y, z: -0.1 * y * (y > 10) + (y > 12),
        lambda t, x, y, z: 1e4 + 1e-4 * y,
        lambda t, x, y, z: x + 0 * y.detach(),
    ],
)
def test_a_rough_driver_is_not(f):
    problem = Problem(MARKET, Vanilla(), driver(f))
    fbsde.BackwardSigSolver(problem).check(fbsde.PathDataModule(problem))


def between_trial_dates(t):
    return (t > 0.51) & (t < 0.54)


def test_a_claim_of_convexity_is_dropped_where_the_paths_refute_it():
    bent = driver(lambda t, x, y, z: -(y - 10).relu() * between_trial_dates(t), convexity=1)
    estimate = solve(Problem(MARKET, Vanilla(), bent), iterations=5, steps=50, paths=2000).estimate
    assert said(estimate, "Mine.f is convex") and estimate.driver_bound is None


@pytest.mark.slow
def test_values_that_read_each_other_between_the_trial_dates_are_found():
    coupled = driver(lambda t, x, y, z: y.flip(1) * between_trial_dates(t))
    problem = Problem(MARKET, Vanilla("call", [90, 110]), coupled)
    estimate = solve(problem, iterations=5, steps=50, paths=2000).estimate
    assert not problem.driver_form.coupled and said(estimate, "keeps the values apart")


# Dates


@pytest.mark.slow
def test_a_barrier_on_the_grid_is_the_same_contract_with_american_exercise():
    barrier = KnockOut("call", 100, 95, monitoring="grid")
    problem = Problem(BlackScholes(100, 0.2, 0.02), barrier, exercise_dates="american")
    assert_holds(price(problem, 0.004, max_steps=120), 5.44)


def on_fine_dates(_, paths):
    return paths.at_steps(paths.x[..., 0].cummax(1).values)


def on_steps(_, paths):
    return paths.at_steps(paths.x[..., 0]).cummax(1).values


@pytest.mark.parametrize("dividends", [None, {0.33: 2}], ids=str)
@pytest.mark.parametrize("dates", [None, 7, "american"], ids=str)
@pytest.mark.parametrize("rule", [None, fbsde.CreditRisk(0.3)], ids=["discounting", "credit"])
@pytest.mark.parametrize(
    ("payoff", "assets", "kept"),
    [
        (KnockOut(monitoring="grid"), 1, "dates"),
        (fbsde.ReverseConvertible(4, 1, monitoring="grid"), 3, "dates"),
        (part(fbsde.Payoff, exercise=on_fine_dates), 1, "dates"),
        (part(fbsde.Payoff, exercise=on_steps), 1, "step_dates"),
    ],
    ids=["barrier", "note", "fine dates", "steps"],
)
def test_our_choices_never_change_a_contracts_dates(payoff, assets, kept, rule, dates, dividends):
    market = BlackScholes(100, 0.2, 0.3, assets=assets, cash_dividends=dividends)
    problem = Problem(market, payoff, rule, exercise_dates=dates)
    data = presets(problem)["data"]
    chosen, default = (
        np.unique(getattr(problem.grid(*steps), kept).round(4))
        for steps in ((data["steps"], data["substeps"]), (20, 5))
    )
    np.testing.assert_allclose(chosen, default, atol=1.5e-4)


def test_a_grid_leaves_nothing_behind():
    problem = Problem(MARKET, Vanilla())
    before = dict(vars(problem))
    problem.grid(7, 3)
    assert vars(problem) == before


@pytest.mark.parametrize("precision", [32, 64])
@pytest.mark.parametrize(
    ("test", "count"),
    [
        ("t <= 0.3", 3),
        ("t < 0.3", 2),
        ("t == 0.7", 1),
        ("t >= 0.1 + 0.2", 8),
        ("1 - t >= 0.3", 7),
        ("t // 0.1 == 3", 1),
    ],
)
def test_a_date_is_its_own_time_in_a_script(test, count, precision):
    script = Script([{"dates": 10, "do": f"pay(1 if {test} else 0)"}])
    options = {"iterations": 0, "paths": 10, "options": {"precision": precision}}
    assert solve(Problem(BlackScholes(), script), **options).estimate.y0 == pytest.approx(count)


@pytest.mark.parametrize(("maturity", "steps"), [(1, 10), (3, 30), (0.7, 7), (2.5, 25)])
def test_and_in_a_users_class(maturity, steps):
    dates = Problem(MARKET, Vanilla(), maturity=maturity).grid(steps, 1).dates
    assert dates.tolist() == [k / 10 for k in range(steps + 1)]


def test_a_touch_by_a_dividend_comes_at_the_dividends_time():
    touch = {"touch": {"low": 90}, "do": "pay(100 * (t < 0.5))\nstop()"}
    estimate = price(Problem(BlackScholes(100, 0.25, 0, cash_dividends={0.5: 8}), Script([touch])))
    assert_holds(estimate, 58.015)
    assert estimate.y0 + SIGMAS * estimate.stderr < 62.5
