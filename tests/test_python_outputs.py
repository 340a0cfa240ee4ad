"""What the command prints, writes and draws is there for Python too."""

import datetime as dt
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import lightning_fbsde as fbsde
from lightning_fbsde import SettingError

PRICES = {"2027-01-04": 36.0, "2027-03-01": 33.0, "2027-02-01": 35.0, dt.date(2027, 6, 1): 28.0}


@pytest.fixture(scope="module")
def solver():
    put = fbsde.Problem(fbsde.BlackScholes(36, 0.2, 0.06), fbsde.Vanilla("put", 40), None, 1, 5)
    asked = {"exposure": True, "cash_flows": True, "max_paths": 4000}
    return fbsde.solve(put, 0.01, progress=False, max_steps=40, **asked)


def test_every_form_of_an_estimate_has_the_interval_the_bounds_and_the_trust(solver):
    estimate = solver.estimate
    numbers = [*estimate.ci95, estimate.lower.value, estimate.upper.value]
    doubted = replace(estimate, trusted=False, warnings=["a < b"])
    for form in (repr, fbsde.Estimate.summary, fbsde.Estimate._repr_html_):
        assert all(f"{number:.6g}" in form(estimate) for number in numbers)
        assert "trusted" in form(estimate) and form(estimate) != form(doubted)
    assert len(repr(estimate)) < 100 and "not trusted" in str(doubted)
    assert "a &lt; b" in doubted._repr_html_()
    fields = json.loads(json.dumps(estimate.to_dict()))
    assert [*fields["ci95"], fields["lower"]["value"], fields["upper"]["value"]] == numbers


def test_prices_may_be_a_mapping_a_file_or_a_frame(solver, tmp_path):
    (file := tmp_path / "prices.csv").write_text("".join(f"{k},{v}\n" for k, v in PRICES.items()))
    days = [dt.datetime.fromisoformat(f"{day} 16:00") for day in PRICES]
    frame = SimpleNamespace(index=days, to_numpy=lambda: np.array([*PRICES.values()]))
    hedged, *others = (solver.hedge_along(given) for given in (PRICES, file, frame))
    assert all((other.pnl == hedged.pnl).all() for other in others)
    assert hedged.prices[:, 0].tolist() == [36, 35, 33, 28]
    assert hedged.value[0] == pytest.approx(solver.estimate.y0, rel=0.02)
    assert hedged.exercise.tolist() == [False, False, False, True] and hedged.value[-1] == 12
    assert hedged.to_dict()["holding_0"][0] == pytest.approx(solver.estimate.delta[0], abs=0.1)


@pytest.mark.parametrize("given", [[36, 35], {}, {0.5: 36}, {"2027-01-04": [36, 35]}])
def test_prices_that_cannot_be_read_are_refused(solver, given):
    with pytest.raises(SettingError, match=r"^prices "):
        solver.hedge_along(given)


def test_the_value_figure_shows_a_put(solver):
    value, holding, region = fbsde.value_figure(solver).axes
    for axes, sign in ((value, -1), (holding, 1)):
        assert all(sign * np.corrcoef(*line.get_data())[0, 1] > 0.8 for line in axes.lines)
    held, exercised = (line.get_xdata() for line in region.lines)
    assert exercised.max() < 40 and np.median(exercised) < np.median(held)


def test_each_figure_is_a_figure_or_says_what_it_needs(solver):
    estimate = solver.estimate
    figures = [
        fbsde.convergence_figure(solver),
        fbsde.exposure_figure(estimate),
        fbsde.cash_flow_figure(estimate),
        fbsde.history_figure(solver.hedge_along(PRICES)),
    ]
    assert all(isinstance(figure, Figure) and figure.axes[0].lines for figure in figures)
    assert len(figures[0].axes[0].lines[0].get_xdata()) == 40
    with pytest.raises(SettingError, match=r"evaluation\.exposure"):
        fbsde.exposure_figure(replace(estimate, exposure=None))
    with pytest.raises(SettingError, match="quotes"):
        fbsde.smile_figure(solver.problem)
