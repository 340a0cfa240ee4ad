"""Relative scenarios, and the change from today."""

import csv
from pathlib import Path

import pytest

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde import BlackScholes, Problem, Script, Vanilla
from lightning_fbsde.problems.shifts import scenario
from tests.helpers import SIGMAS, run, solve

TWO = Problem(BlackScholes([100, 50], [0.2, {1: 0.3}]), Script(exercise="mean(S)"))


def test_a_small_change_is_far_more_precise_than_either_price():
    changes = [{"spot": "+1%"}, {"spot": 90, "volatility": "-50%"}]
    problem = Problem(BlackScholes(100, 0.3, 0.05), Vanilla())
    estimate = solve(problem, iterations=0, paths=8000, evaluation={"scenarios": changes}).estimate
    today, *moved = (
        oracles.vanilla(oracles.market(*market, 0.05), "call", 100).NPV()
        for market in ((100, 0.3), (101, 0.3), (90, 0.15))
    )
    for each, true in zip(estimate.scenarios, moved, strict=True):
        assert abs(each["change"] - (true - today)) <= SIGMAS * each["change_stderr"]
    assert estimate.scenarios[0]["change_stderr"] < estimate.stderr / 10
    assert estimate.scenarios[0]["changes"] == changes[0] and "a change of" in estimate.summary()


def test_a_relative_change_moves_each_asset_and_each_point_of_a_curve():
    moved = scenario(TWO, {"spot": ["-10%", 60], "volatility": "+10%"}).process
    first, curve = moved.describe()["init_args"]["volatility"]
    assert moved.spot == pytest.approx([90, 60])
    assert [first, *curve.values()] == pytest.approx([0.22, 0.33])


def test_a_change_by_name_leaves_the_other_assets():
    named = Problem(TWO.process, Script(exercise="mean(S)"), names=["A", "B"])
    moved = scenario(named, {"spot": {"B": "-10%"}, "volatility": {"A": {1: 0.4}}}).process
    assert moved.spot == pytest.approx([100, 45])
    assert moved.describe()["init_args"]["volatility"] == [{1: 0.4}, {1: 0.3}]
    for problem in (named, TWO):
        with pytest.raises(ValueError, match=r"spot: C is not in problem\.names"):
            scenario(problem, {"spot": {"C": 90}})


@pytest.mark.parametrize("names", [["A"], ["A", "A"], "AB", ["A", 1], ["A", ""]])
def test_each_asset_has_one_name_of_its_own(names):
    with pytest.raises(ValueError, match=r"problem\.names"):
        Problem(TWO.process, Script(exercise="mean(S)"), names=names)


def test_the_command_takes_names_and_puts_them_in_its_table():
    asked = {"evaluation.greeks": "[correlation]", "evaluation.scenarios": "[{spot: {C: 1}}]"}
    done = run("autocallable", **{"problem.names": "[A, B, C]"}, **asked)
    assert done["scenarios"][0]["changes"] == {"spot": {"C": 1}} and done["scenarios"][0]["y0"] < 5
    rows = csv.DictReader(Path("out/risk.csv").read_text().splitlines())
    assert [row["asset"] + row["other"] for row in rows] == ["AB", "AC", "BC"]


def test_a_relative_change_scales_a_smile_s_quotes():
    market = fbsde.LocalVolatility(100, {1: {80: 0.25, 100: 0.2, 120: 0.18}})
    moved = scenario(Problem(market, Vanilla()), {"quotes": "+20%"}).process
    assert moved.calibrations()[0].quoted == pytest.approx([0.3, 0.24, 0.216])


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"spot": "10%"}, "has a sign"),
        ({"spot": "-100%"}, "must be positive"),
        ({"spot": ["+1%"] * 3}, "spot"),
        ({"spots": "+1%"}, "has no spots"),
    ],
)
def test_a_bad_relative_change_is_named(changes, said):
    with pytest.raises(fbsde.SettingError, match=f"evaluation.scenarios.*{said}"):
        scenario(TWO, changes)


def test_one_spot_for_unlike_assets_gets_a_warning():
    changes = [{"spot": 90}, {"spot": "-10%"}]
    with pytest.warns(UserWarning, match="to the same one"):
        found = solve(TWO, iterations=0, paths=2000, evaluation={"scenarios": changes}).estimate
    assert [bool(each["warnings"]) for each in found.scenarios] == [True, False]


def test_a_run_with_a_relative_change_repeats_from_its_config():
    first = run("barrier", **{"evaluation.scenarios": '[{"spot": "-5%"}]'})
    assert run("out/config.yaml", "again")["scenarios"] == first["scenarios"]
