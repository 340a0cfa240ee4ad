"""Fading memory, from the choice of its scales to the bounds."""

import math
from dataclasses import replace

import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks.cases.own import GeometricAsianCall, MovingAverageCall, Straddle
from examples.path_dependent_volatility import PathDependentVolatility
from lightning_fbsde import BlackScholes, PathDataModule, Problem, SettingError, Vanilla
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.model.inner_inputs import InnerInputs
from lightning_fbsde.sampling.footprint import Footprint
from lightning_fbsde.sampling.inner_paths import InnerPaths
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.solvers.presets import presets
from tests.helpers import ROOT, SIGMAS, solve

ROUGH = fbsde.RoughBergomi(100, 0.05)
OWN = PathDependentVolatility(100, 0.04, 0.2)
FRACTIONAL = fbsde.FractionalBrownianMotion(0.1)
MEMORY = [0.05, 0.4]


@pytest.mark.parametrize(
    ("process", "payoff", "model", "data"),
    [
        (ROUGH, fbsde.MovingAverage("put", 3, [0, 0.3, 0.3, 0.45, 1], [90]), {}, {"depth": 1}),
        (OWN, MovingAverageCall(2, 5), {}, {"depth": 3, "log_signature": True}),
        (BlackScholes(assets=3), fbsde.BasketAsian(), {"embedding": "mlp"}, {}),
    ],
)
def test_an_inner_path_with_the_outer_noise_gets_the_outer_inputs(
    process, payoff, model, data, monkeypatch
):
    problem = Problem(process, payoff, exercise_dates=[0.3, 0.7])
    solver = solve(problem, iterations=2, paths=10, steps=4, model=model, memory=MEMORY, **data)
    moved = tuple(1.01 * value for value in problem.start_state)
    sampler = replace(solver.source.sampler, branches=1, origin=moved)
    batch = replace(solver.source, sampler=sampler).batch(Purpose.NESTED, 0, 8)
    start, end = sampler.windows[1:3]
    own = slice(start * sampler.grid.substeps, end * sampler.grid.substeps)
    monkeypatch.setattr(Noise, "branched", lambda self, *_: Noise(self.dw[:, own], None))
    inner, inputs = InnerPaths(sampler, *batch.origins), solver.model.inputs
    reached, _ = InnerInputs(inputs, inner, batch.features.faded_noise).at_end(
        inner.draw(start, end, None)
    )
    torch.testing.assert_close(reached[0], inputs(batch.features)[end], rtol=0, atol=2e-3)
    assert (inputs.noise is not None) == (process is ROUGH)


def test_gradients_reach_the_embedding_through_the_faded_part():
    problem = Problem(BlackScholes(assets=3), fbsde.BasketAsian())
    solver = solve(problem, iterations=0, paths=10, model={"embedding": "linear"}, memory=MEMORY)
    inputs = solver.model.inputs
    faded = inputs(solver.source.batch(Purpose.TRAIN, 0, 8).features)[
        ..., 20 : inputs.signature_size
    ]
    assert torch.autograd.grad(faded.square().sum(), inputs.embedding.weight)[0].all()


@pytest.mark.filterwarnings("ignore:a history leaves")
def test_predict_estimates_hidden_noise_from_the_path_and_looks_no_further():
    problem = Problem(ROUGH, Vanilla("put", 105), exercise_dates=4)
    solver = solve(problem, iterations=60, paths=10, steps=12, substeps=1, depth=1, memory=MEMORY)
    features = solver.source.batch(Purpose.EVALUATE, 0, 2000).features
    model, x = solver.model, features.x.transpose(0, 1)
    known, estimated = (model.inputs(f) for f in (features, replace(features, faded_noise=None)))
    # The sums of W[0], which drives the variance, are the ones that matter.
    assert (estimated - known)[1:, :, -6::3].square().mean() < 0.35
    whole, part = solver.predict(x[:50]), solver.predict(x[:50, :6])
    torch.testing.assert_close(part.y, whole.y[:, :6])
    held = model.value(estimated, features)[5, :50, 0].relu()
    torch.testing.assert_close(whole.y[:, 5], held, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_fading_narrows_the_bounds_on_a_rough_path():
    problem = Problem(FRACTIONAL, fbsde.StateValue(), exercise_dates=20)
    model = {"optimiser": "soap", "learning_rate": 0.05}
    expanding, fading = (
        solve(
            problem, iterations=70, paths=4000, steps=20, substeps=1, model=model, **data
        ).estimate
        for data in ({"depth": 2}, {"depth": 1, "memory": [0.025, 0.06, 0.15, 0.4]})
    )
    noise = SIGMAS * math.hypot(fading.lower.stderr, expanding.upper.stderr)
    assert fading.lower.value < expanding.upper.value + noise
    assert (
        fading.upper.value - fading.lower.value
        < (expanding.upper.value - expanding.lower.value) / 2
    )


class OnSteps(fbsde.Payoff):
    def exercise(self, paths):
        return paths.at_steps(paths.x[..., 0]).cummax(1).values


class OnFineDates(fbsde.Payoff):
    def exercise(self, paths):
        return paths.running(paths.x[..., 0], "max")


class Windowed(OnFineDates):
    windowed = True


class SeldomPays(OnFineDates):
    def exercise(self, paths):
        return (super().exercise(paths) - 1e6).relu()


class SeldomEnds(MovingAverageCall):
    def exercise(self, paths):
        return super().exercise(paths) * (paths.running(paths.x[..., 0], "max") < 250)


@pytest.mark.parametrize(
    ("process", "payoff", "dates", "grid", "depth", "fades"),
    [
        (FRACTIONAL, fbsde.StateValue(), 100, (100, 1), 1, True),
        (ROUGH, Vanilla(), 12, (96, 1), 1, True),
        (ROUGH, Vanilla(), None, (20, 4), 2, True),
        (BlackScholes(), MovingAverageCall(10, 50), 50, (50, 1), 1, True),
        # These keep their fine dates, or their steps, which are part of the problem.
        (OWN, Vanilla(), 10, (100, 1), 1, True),
        (OWN, Vanilla(), [0.123, 0.5], (21, 5), 2, True),
        (OWN, OnSteps(), 10, (20, 5), 2, True),
        (BlackScholes(), OnFineDates(), 10, (100, 1), 1, True),
        (BlackScholes(), Windowed(), 10, (100, 1), 1, True),
        (BlackScholes(), SeldomEnds(2, 10), 10, (100, 1), 1, True),
        (BlackScholes(), SeldomPays(), 10, (20, 5), 2, True),
        (BlackScholes(), GeometricAsianCall(), 10, (20, 5), 2, True),
        # The past adds nothing to these.
        (BlackScholes(), fbsde.MovingAverage(), 50, (50, 2), 0, False),
        (BlackScholes(), Straddle(), 10, (20, 5), 2, False),
        (fbsde.Heston(), Vanilla("call", 1000), 10, (20, 4), 0, False),
    ],
)
def test_our_choices(process, payoff, dates, grid, depth, fades):
    problem = Problem(process, payoff, exercise_dates=dates)
    data = presets(problem)["data"]
    made = problem.grid(data["steps"], data["substeps"])
    assert ((made.steps, made.substeps), data["depth"], "memory" in data) == (grid, depth, fades)
    assert not fades or data["memory"][0] < 1 / made.steps < 0.5 <= data["memory"][-1]


@pytest.mark.parametrize(
    ("config", "flags", "substeps", "depth", "shortest"),
    [
        ("path_dependent_volatility", "--data.depth 0", 1, 0, None),
        ("path_dependent_volatility", "--data.memory null", 1, 1, None),
        ("path_dependent_volatility", "--data.depth 3", 1, 3, 0.002),
        ("path_dependent_volatility", "--data.steps 50", 5, 2, 0.004),
        ("moving_average", "--data.memory [0.1]", 2, 2, 0.1),
        ("drawdown", "", 10, 2, None),
    ],
)
def test_flags_and_stated_sections_keep_their_meaning(config, flags, substeps, depth, shortest):
    config = config if config == "moving_average" else ROOT / "examples" / f"{config}.yaml"
    data = SolverCLI(Arguments.prepare(["--config", str(config), *flags.split()])).datamodule
    settings = data.settings()
    assert (data.sampler.grid.substeps, settings["depth"]) == (substeps, depth)
    assert (settings["memory"] or [None])[0] == shortest


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"memory": [0.1, 0]}, "data.memory must be positive, got 0"),
        ({"memory": [-1]}, "data.memory must be positive"),
        ({"memory": [float("inf")]}, "data.memory must be a finite number"),
        ({"memory": 0.1}, "data.memory must be a list"),
        ({"memory": [1] * 33}, "data.memory has 33 scales; the limit is 32"),
        ({"memory": [1], "depth": 0}, "data.depth must be at least 1"),
    ],
)
def test_bad_scales_are_refused_by_name(data, message):
    with pytest.raises(SettingError, match=message):
        PathDataModule(Problem(BlackScholes(), Vanilla()), **data)


@pytest.mark.parametrize("depth", [1, 3])
def test_the_memory_estimate_counts_the_faded_features(depth):
    sampler = PathDataModule(Problem(ROUGH, Vanilla()), depth=depth, memory=MEMORY).sampler
    features, footprint = sampler.sample(2, [0], torch.empty(0)).features, Footprint(sampler, 2)
    assert footprint.signature_size >= features.signature.shape[2] + features.faded_noise.shape[2]
    with pytest.raises(SettingError, match=r"2 scale\(s\) of data\.memory"):
        footprint.require("data.batch_size", 10**12, torch.empty(0))
