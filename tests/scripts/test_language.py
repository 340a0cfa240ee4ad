import ast
import pickle
import random
import re
import warnings

import pytest
import torch

from lightning_fbsde import BlackScholes, Paths, Problem, Script, SettingError, TimeGrid
from lightning_fbsde.kernels import program
from lightning_fbsde.problems.settlement import paid_by_date, settle
from tests.scripts import random_scripts
from tests.scripts.random_scripts import TIMES

MARKET = BlackScholes(1, assets=3)
GRID = TimeGrid(1.0, 2, 3, tuple(TIMES))


def prices(size, dtype=torch.float64):
    draws = torch.randn(size, len(TIMES), 3, generator=torch.Generator().manual_seed(0))
    return (0.3 * draws).exp().to(dtype)


def payments(problem, x):
    """(B, dates), with NaN on the paths that met a fault."""
    paths = Paths(problem.process, GRID, x)
    paid = paid_by_date(problem, paths)[..., 0].clone()
    paid[:, -1] += settle(problem, paths).terminal[:, 0]
    return paid.masked_fill(problem.payoff._results(paths)["state"][:, -1, -2:-1] != 0, torch.nan)


def at_maturity(text, **terms):
    return Problem(MARKET, Script([{"dates": 1, "do": text}], **terms))


@pytest.mark.filterwarnings("ignore:.*never runs")
@pytest.mark.slow
def test_the_compiler_agrees_with_python_on_random_scripts():
    x, faults, signs = prices(8), 0, 0
    for seed in range(100):
        terms = random_scripts.script(random.Random(seed))
        problem = Problem(MARKET, Script(**terms))
        rows = [random_scripts.interpreted(terms, path) for path in x.tolist()]
        expected = x.new_tensor([row or [torch.nan] * len(TIMES) for row in rows])
        torch.testing.assert_close(payments(problem, x), expected, equal_nan=True, msg=str(terms))
        assert not (problem.payoff.nonnegative and (expected < 0).any())
        faults, signs = faults + (None in rows), signs + problem.payoff.nonnegative
    assert 0 < faults < 50 and signs > 0


@pytest.mark.filterwarnings("ignore:.*never runs")
@pytest.mark.skipif(not program._built(), reason="needs a C compiler")
@pytest.mark.slow
def test_the_c_loop_agrees_with_torch(monkeypatch):
    x = prices(150, torch.float32)  # Two whole blocks of paths, and part of a third.
    problems = [
        Problem(MARKET, Script(**random_scripts.script(random.Random(s)))) for s in range(60)
    ]
    fast = torch.stack([payments(problem, x) for problem in problems])
    monkeypatch.setattr(program, "_built", lambda: None)
    slow = torch.stack([payments(problem, x) for problem in problems])
    torch.testing.assert_close(fast, slow, rtol=1e-4, atol=1e-4, equal_nan=True)


def test_mangled_scripts_are_refused_or_run_but_never_crash():
    draw, x, errors = random.Random(0), prices(3, torch.float32), []
    pieces = [
        *"()[]{}:,.=@#'\"\\\n\t\0é",
        *dir(ast)[::9],
        "lambda",
        "for",
        "1e99",
        "**",
        "S",
        "    ",
    ]
    pieces += ["None", "1j", "not", "in", "is", "if", "else", "stop()", "pay", ":=", "*", "..."]
    for _ in range(1000):
        words = re.split(r"(\W)", "\n".join(random_scripts.block(draw, "abk", 1)))
        for _ in range(draw.randint(1, 2)):
            words[draw.randrange(len(words))] = draw.choice([*pieces, *words, ""])
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = at_maturity("".join(words), state=random_scripts.STATE, exercise="a")
            assert payments(problem, x).shape == (3, len(TIMES))
        except SettingError as error:
            errors.append(str(error))
    assert 300 < len(errors) < 950
    assert all(re.fullmatch(r"problem\.payoff\.(events\[0\]\.do|exercise).*", e) for e in errors)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("total = 1\npay(totl)", r"events\[0\]\.do, line 2, `pay\(totl\)`.*Did you mean total\?"),
        ("totl = total + 1", r"never reads it\. Did you mean total\?"),
        ("pay(s[0])", r"Did you mean S\?"),
        ("strike = S", r"list it in problem\.payoff\.state"),
        ("if t: x = 1\npay(x)", "x may have no value"),
        ("import os", "imports"),
        ("pay(S.__class__)", "attributes"),
        ("pay(math.exp(1))", "attributes"),
        ("while 1: pay(1)", "loops"),
        ("pay(sum(x for x in S))", "loops"),
        ("pay(__import__('os'))", "cannot call __import__"),
        ("pay(maximum(1, 2))", r"Did you mean max\?"),
        ("pay((lambda: 1)())", "lambda"),
        ("pay(2 ^ 3)", r"write \*\*"),
        ("pay('1')", "has numbers"),
        ("S = 1", "S cannot be assigned"),
        ("total = pay(1)", "has no value"),
        ("stop(1)", "stop takes nothing"),
        ("total == 1", "does nothing"),
        ("pay(1", "never closed"),
        ("pay(S)", "one for each of 3 assets"),
        ("if S > 1: pay(1)", "one for each of 3 assets"),
        ("pay(S[3])", r"no \[3\]"),
        ("pay(S[total])", "whole number"),
        ("total = 1", "pays nothing"),
        ("pay(9**9**9)", "beyond the limit"),
        ("pay(9**9**9**9)", "beyond the limit"),
        pytest.param("pay(1" + "0" * 5000 + ")", "limit", id="digits"),
        pytest.param("pay(" + "(" * 999 + "1" + ")" * 1000, "nested deeper", id="brackets"),
        pytest.param("pay(" + "-" * 9000 + "1)", "nested deeper", id="signs"),
        pytest.param("pay(t" + "+t" * 4900 + ")", "nested deeper", id="sum"),
        pytest.param("pay(1)\n" * 2000, "limit is 10,000", id="length"),
    ],
)
def test_an_error_names_the_event_and_shows_the_line(text, message):
    with pytest.raises(SettingError, match=message):
        at_maturity(text, state={"total": 0})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"events": [{"date": 1, "do": "pay(1)"}]}, r"Did you mean dates\?"),
        ({"events": [{"do": "pay(1)"}]}, "either dates or touch"),
        ({"events": [{"dates": 1}]}, r"events\[0\]\.do must be the text"),
        ({"events": [{"dates": [2], "do": "pay(1)"}]}, r"events\[0\]\.dates: 2.0 is after"),
        ({"events": [{"dates": 1, "do": "pay(1)"}] * 501}, "limit is 500"),
        ({"events": [{"touch": {"lo": 1}, "do": "pay(1)"}]}, r"Did you mean low\?"),
        ({"events": [{"touch": {"low": 2, "high": 1}, "do": "pay(1)"}]}, "below high"),
        ({"events": [{"touch": {"low": [1, 2]}, "do": "pay(1)"}]}, "2 entries for 3 asset"),
        ({"events": [{"touch": {"low": 1}, "between": [1, 0], "do": "pay(1)"}]}, "in that order"),
        ({"state": {"x": [1, 2]}, "exercise": "x[0]"}, r"state\.x has 2 entries"),
        ({"state": {"t": 1}, "exercise": "t"}, "name of the language"),
        ({"state": {False: 1}, "exercise": "t"}, "YAML reads"),
        ({"exercise": "x = 1"}, "exercise, line 1.*one expression"),
    ],
)
def test_a_bad_setting_is_named(terms, message):
    with pytest.raises(SettingError, match=message):
        Problem(MARKET, Script(**terms))


def test_early_exercise_needs_its_amount():
    with pytest.raises(SettingError, match=r"needs problem\.payoff\.exercise"):
        Problem(MARKET, Script([{"dates": 1, "do": "pay(1)"}]), exercise_dates=2)


def test_a_script_at_the_limits_runs_and_pickles():
    deep, long = "pay(" + "+".join(["S[0]"] * 100) + ")", "a = a / 2 + t\n" * 700
    problem = Problem(
        MARKET, Script([{"dates": 1, "do": do} for do in (deep, long)], {"a": 0}, "a")
    )
    x = prices(2)
    paid = payments(pickle.loads(pickle.dumps(problem)), x)[:, -1]
    torch.testing.assert_close(paid, 100 * x[:, -1, 0] + 2)


def test_a_number_becomes_a_vector_and_conditions_work_on_each_asset():
    events = [
        {"dates": [0.5], "do": "best = S if S > best else best"},
        {"dates": 1, "do": "w = S / best\nw = min(w)\npay(w + sum(best > 1))"},
    ]
    x = prices(50)
    best = x[:, 3].clamp(min=1)
    paid = payments(Problem(MARKET, Script(events, {"best": 1})), x)[:, -1]
    torch.testing.assert_close(paid, (x[:, -1] / best).amin(1) + (best > 1).sum(1))


def test_a_fault_counts_only_where_a_path_reaches_it():
    events = [
        {"dates": [0.25], "do": "if S[0] <= 1: stop()\nx = S[0]"},
        {"dates": [0.5], "do": "n = 1\npay(log(x - 1))"},
    ]
    state, x = {"x": 0, "n": 0}, prices(50)
    # Before its first date, exercise would divide by zero.
    problem = Problem(MARKET, Script(events, state, "x / n"), exercise_dates=[0.5])
    paths = Paths(problem.process, GRID, x)
    problem.payoff.require_defined(paths)
    assert settle(problem, paths).exercise.isfinite().all()
    assert problem.payoff.state(paths).isfinite().all() and payments(problem, x).isfinite().all()
    problem = Problem(MARKET, Script(events, state, "x / n"), exercise_dates=[0])
    with pytest.raises(SettingError, match=r"exercise, line 1, `x / n`: .* at t = 0,"):
        problem.payoff.require_defined(Paths(problem.process, GRID, x))


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("pay(max(S[0] - 4,500, 0))", "4500"),
        ("pay(max(S[0]-4,500.5,0))", "4500.5"),
        ("pay(max(S[0] - 0,95, 0))", "0.95"),
        ("pay(1,5)", "1.5"),
        ("x = 1,000\npay(x)", "1000"),
        ("pay(100% - 0.1)", "1"),
        ("pay(S[0] * 2.5 % + 1)", "0.025"),
        ("pay(5% * S[0])", "0.05"),
    ],
)
def test_a_number_that_python_would_misread_is_refused_with_its_meaning(text, meant):
    with pytest.raises(SettingError, match=rf"line 1.*write {re.escape(meant)}(,|$)"):
        at_maturity(text)


@pytest.mark.parametrize(
    ("amount", "paid"),
    [("max(S[0]-100,200)", 200), ("max(1,2,3)", 3), ("7 % 4 + 7%4", 6), ("t % -2", -1)],
)
def test_commas_and_remainders_keep_their_meaning_elsewhere(amount, paid):
    assert payments(at_maturity(f"pay({amount})  # 5% of 1,000"), prices(1)).sum() == paid
