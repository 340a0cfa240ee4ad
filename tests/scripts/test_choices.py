import re

import numpy as np
import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks.cases import choices
from benchmarks.cases.choice_draws import choice_sheet
from benchmarks.oracles.lattice import Interpreter
from lightning_fbsde import BlackScholes, PathDataModule, Problem, Script, SettingError
from lightning_fbsde.model.recursion import Terms
from lightning_fbsde.model.schemes.discounted import discount_factors
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.parts.component import rebuild
from lightning_fbsde.problems.expiring import INSTANT, paid_at_once
from tests.helpers import solve
from tests.scripts.test_contracts import present_values, sampled, touch

MARKET = BlackScholes(100, 0.25, 0.05)
USE = "if left > 0 and holder_chooses():\n    left -= 1\n    pay(S - 100)"


def on(dates, text, **state):
    return Script([{"dates": dates, "do": text}], state)


def foreseen(features, martingale=0.0):
    """(B,) each path's value if both sides know all of it."""
    shape = (features.grid.steps, len(features.terminal), features.problem.exercise.mode_count)
    increments = features.terminal.new_zeros(shape) + martingale
    value = foresight(features).value(Terms(discount_factors(features), features.flows, increments))
    return (value if features.today is None else value + features.today)[:, 0]


@pytest.mark.filterwarnings("ignore:.*never runs")
def test_foresight_agrees_with_python_trying_every_decision():
    games = 0
    for seed in range(40):
        sheet = choice_sheet(seed, on_dates_alone=True)
        sampler = PathDataModule(Problem(**rebuild(sheet)), 3, 2, depth=0).sampler
        batch, paths = sampler.with_paths(sampler.noise(4, 0, torch.empty(0, dtype=torch.float64)))
        python = Interpreter(sheet)
        prices = paths.x[:, sampler.grid.positions(python.times), 0].tolist()
        expected = [python.foreseen(dict(zip(python.times, x, strict=True))) for x in prices]
        np.testing.assert_allclose(foreseen(batch.features), expected, atol=1e-6, err_msg=str(seed))
        games += {"holder", "issuer"} <= {name[:6] for name in sampler.problem.exercise.names}
    assert games >= 5


@pytest.mark.parametrize("by", ["holder", "issuer"])
@pytest.mark.parametrize("dates", [4, "american"])
def test_a_right_beside_a_choice_is_the_same_right(dates, by):
    def value(*more):
        events = [{"dates": 4, "do": "pay(S / 50)"}, touch("pay(3); stop()", high=130), *more]
        script = Script(events, exercise="max(100 - S, 0) + 4")
        problem = Problem(MARKET, script, exercise_dates=dates, exercised_by=by)
        noise = torch.randn(8, 200, 1, generator=torch.Generator().manual_seed(0))
        features = sampled(problem, 200)
        held = foreseen(features, noise * features.alive[:-1])
        today = problem.exercise.today
        return problem.exercise.better(held, features.ended_today()[:, 0]) if today else held

    idle = {"dates": 4, "do": "if holder_chooses(): pay(-1)"}
    torch.testing.assert_close(value(idle), value(), atol=1e-3, rtol=0)


def test_the_modes_are_those_that_decisions_can_reach():
    text = "total += S\nif left > 0 and holder_chooses():\n    left -= 0.5\n    pay(total)"
    modes = Problem(MARKET, on(3, text, left=5, total=0)).exercise.modes
    # What the last date leaves no longer matters.
    assert modes.names == ("left",) and modes.values[:, 0].tolist() == [5, 4.5, 4]
    tenths = on(40, "if x < 1 and holder_chooses():\n    x += 0.1\n    pay(1)", x=0)
    assert foreseen(sampled(Problem(BlackScholes(), tenths), 2)).tolist() == [10, 10]


def test_only_a_mode_that_can_do_all_that_another_can_dominates_it():
    def order(*more):
        script = Script([{"dates": 4, "do": USE}, *more], {"left": 2})
        return Problem(MARKET, script).exercise.modes.order[1, :3, :3].tolist()

    assert order() == np.triu(np.ones((3, 3), bool)).tolist()
    assert order({"dates": 1, "do": "pay(-left * S)"}) == np.eye(3, dtype=bool).tolist()


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (
            lambda: on(4, "pay(x)\nif holder_chooses():\n    x = S", x=0),
            "events[0].do, line 3, `x = S`: decisions change x, so it is a mode",
        ),
        (
            lambda: on(
                30, "pay(x)\nif holder_chooses():\n    x = 2 * x + 1\nelse:\n    x *= 2", x=1
            ),
            "decisions change x, and it takes 2,001 values or more",
        ),
        (
            lambda: Script([touch("if holder_chooses(): pay(1)", low=90)]),
            "events[0].do, line 1",
        ),
        (lambda: Script(exercise="holder_chooses()"), "a choice belongs in an event"),
        (lambda: on(2, "if holder_chooses(): pay(S - 100)\n" * 7), "over 64 ways"),
        (lambda: on(2, "if holder_chooses(1): pay(1)"), "holder_chooses"),
        (lambda: on(2, "if holder_chooses: pay(1)"), "holder_chooses"),
        (lambda: on(2, "pay(1, after='2B')"), "counts business days, so set problem.today"),
        (lambda: on(2, "pay(1, after='soon')"), "after"),
        (lambda: on(2, "pay(1, after=-1)"), "after"),
        (lambda: on(2, "pay(1, after=t)"), "after"),
        (lambda: on(2, "pay(1 / left)\n" + USE, left=1), "line 1, `pay(1 / left)`"),
    ],
)
def test_bad_choices_and_lags_name_their_line(payoff, message):
    with pytest.raises(SettingError, match=re.escape(message)):
        solve(Problem(MARKET, payoff()), iterations=0, paths=100)


def test_what_cannot_see_a_decision_is_refused():
    class Doubled(Script):
        def terminal(self, paths):
            return 2 * super().terminal(paths)

    events = [{"dates": 4, "do": USE}]
    with pytest.raises(SettingError, match=r"Doubled\.terminal cannot see what is decided"):
        Problem(MARKET, Doubled(events, {"left": 2}))
    with pytest.raises(SettingError, match=r"Doubled\.terminal cannot see .* paid later"):
        Problem(MARKET, Doubled([{"dates": 1, "do": "pay(S, after=1)"}]), fbsde.CreditRisk(0.05))
    resets = Script([*events, touch("left = 0", low=80)], {"left": 2})
    with pytest.raises(SettingError, match="a touch that reads or changes a mode"):
        Problem(MARKET, resets, fbsde.CreditRisk(0.02))
    with pytest.raises(SettingError, match="use BackwardSigSolver"):
        fbsde.ForwardSigSolver(Problem(MARKET, Script(events, {"left": 2})))


def test_a_choice_on_the_last_day_is_made():
    for spot, worth in ((90, 10), (110, 0)):
        sheet = choices.CANCELLABLE
        problem = Problem(BlackScholes(spot), on(1, sheet), maturity=INSTANT)
        assert paid_at_once(problem).tolist() == [worth]


def test_a_payment_that_waits_is_made_even_after_a_stop_or_the_maturity():
    text = "pay(10, after='6M')\nif t > 0.6: stop()"
    value = present_values(Problem(MARKET, on(4, text)), 4)
    torch.testing.assert_close(
        value, value * 0 + 10 * np.exp(-0.05 * np.array([3, 4, 5]) / 4).sum()
    )
    # From the Thursday before Good Friday, two business days are five days.
    dated = {"maturity": "2027-03-25", "today": "2027-01-04", "holidays": "NYSE"}
    value = present_values(Problem(MARKET, on(1, "pay(100, after='2B')"), **dated), 4)
    assert value[0].item() == pytest.approx(100 * np.exp(-0.05 * 85 / 365), rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sorted_puts_the_assets_in_rising_order(dtype):
    script = on(1, "v = sorted(S)\npay(v[1] + 100 * sorted(-S)[0])")
    sampler = PathDataModule(Problem(BlackScholes(1, assets=4), script), 2, depth=0).sampler
    paid = sampler.assemble(sampler.noise(150, 0, torch.empty(0, dtype=dtype))).features
    rising = paid.x[-1].sort().values
    torch.testing.assert_close(paid.terminal[:, 0], rising[:, 1] - 100 * rising[:, 3])


def test_an_asset_with_a_null_level_is_not_watched():
    def value(levels):
        script = Script([touch("pay(S[0] + S[1]); stop()", low=levels)], exercise="S[0]")
        return present_values(Problem(BlackScholes(100, 0.3, assets=2), script), 500)

    torch.testing.assert_close(value([None, 90]), value([1e-3, 90]))
    assert not torch.allclose(value([None, 90]), value([90, 90]))
