"""Users' networks, losses and optimisers; and the paper's algorithms as a baseline."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import lightning_fbsde as fbsde
from benchmarks import oracles
from examples.networks import CausalTransformer, Recurrent
from lightning_fbsde import BlackScholes, Problem, SettingError, SigSolver, Vanilla
from lightning_fbsde.cli.main import main
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.sampling.seeds import Purpose
from tests.helpers import (
    QUICK,
    ROOT,
    assert_holds,
    assert_mean,
    assert_same_weights,
    flags,
    lookback,
    run,
    solve,
    trainer,
)

LOOKBACK = 0.582817
EXAMPLE = ROOT / "examples" / "networks.yaml"
PUT = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=4)
quick = partial(fbsde.solve, tolerance=0.003, progress=False, hedge_paths=0)


@pytest.mark.parametrize("network", [Recurrent, CausalTransformer])
def test_a_network_prices_the_lookback_from_python(network):
    estimate = quick(lookback(), model={"network": network}).estimate
    assert_holds(estimate, LOOKBACK, width=0.01)


@pytest.mark.parametrize("given", [{}, {"model.network": "networks.CausalTransformer"}], ids=str)
@pytest.mark.slow
def test_and_from_a_config(given):
    sizes = {"trainer.max_steps": 60, "data.batch_size": 128, "evaluation.max_paths": 10**5}
    done = run(EXAMPLE, **sizes, **given, **{"evaluation.tolerance": 0.003})
    assert done["trusted"] and abs(done["y0"] - LOOKBACK) < 4 * done["stderr"] < 0.013 * LOOKBACK
    assert done["residual_variance"] < done["payoff_variance"] / 20


class Bidirectional(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.lstm, self.last = nn.LSTM(inputs, 8, bidirectional=True), nn.Linear(16, outputs)

    def forward(self, x):
        return self.last(self.lstm(x)[0])


class Unmasked(CausalTransformer):
    def forward(self, x):
        return self.last(self.layer(self.first(x)))


class BatchFirst(Recurrent):
    def forward(self, x):
        return super().forward(x.transpose(0, 1)).transpose(0, 1)


class Learns(nn.Linear):
    """Its weight on what it must not read starts at zero."""

    def __init__(self, inputs, outputs):
        super().__init__(inputs, outputs)
        self.leak = nn.Parameter(torch.zeros(inputs, outputs))

    def forward(self, x):
        return super().forward(x) + self.forbidden(x) @ self.leak


class LearnsToPeek(Learns):
    def forbidden(self, x):
        return x.roll(-1, 0)


class LearnsToMix(Learns):
    def forbidden(self, x):
        return x.roll(1, 1)


class Paired(Recurrent):
    def forward(self, x):
        return self.gru(x)


@pytest.mark.parametrize("setting", ["network", "value_network"])
@pytest.mark.parametrize(
    ("network", "message"),
    [
        (Bidirectional, "looks into the future"),
        (Unmasked, "looks into the future"),
        (LearnsToPeek, "looks into the future"),
        (BatchFirst, "mixes paths"),
        (LearnsToMix, "mixes paths"),
        (Paired, "must return a tensor of shape"),
    ],
)
def test_a_faulty_network_is_refused_by_name(network, message, setting):
    with pytest.raises(SettingError, match=rf"model.{setting} \({network.__name__}\) {message}"):
        quick(lookback(), max_steps=3, model={setting: network})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"model": {"network": nn.Linear(3, 1)}}, "model.network must be a class"),
        ({"model": {"network": "no_such.Net"}}, "model.network: cannot import"),
        ({"model": {"network": nn.Bilinear}}, "model.network raised TypeError"),
        ({"model": {"hiden": [8]}}, "Did you mean model.hidden"),
        ({"model": {"class_path": "Vanilla"}}, "not a SigSolver"),
        ({"data": {"step": 3}}, "Did you mean data.steps"),
        ({"data": 3}, "data must be a dictionary"),
    ],
)
def test_bad_settings_are_named(given, message):
    with pytest.raises(SettingError, match=message):
        quick(lookback(), **given)


def test_settings_override_our_choices_one_by_one():
    model = {"class_path": "ForwardSigSolver", "hidden": [5]}
    solver = quick(lookback(), max_steps=1, max_paths=100, model=model, data={"steps": 3})
    assert type(solver) is fbsde.ForwardSigSolver and solver.grid.steps == 3
    settings = solver.settings()
    assert (settings["hidden"], settings["optimiser"], solver.data.batch_size) == ([5], "soap", 256)


class Regularised(nn.Module):
    """These mix paths, or draw numbers, in training alone. One parameter is never used."""

    def __init__(self, inputs, outputs):
        super().__init__()
        first = [nn.Linear(inputs, 16), nn.BatchNorm1d(16), nn.Dropout(0.1), nn.SiLU()]
        self.layers, self.spare = nn.Sequential(*first, nn.Linear(16, outputs)), nn.Linear(1, 1)

    def forward(self, x):
        return self.layers(x.flatten(0, 1)).unflatten(0, x.shape[:2])


@pytest.mark.parametrize("precision", [32, 64, "bf16-mixed"])
def test_dropout_and_batch_statistics_are_for_training_alone(precision):
    options = {"model": {"network": Regularised}, "options": {"precision": precision}}
    solver = solve(lookback(), iterations=60, paths=8000, **options)
    assert_holds(solver.estimate, LOOKBACK)
    assert torch.equal(*(solver.predict([1, 1.1, 1.2]).z for _ in range(2)))


@pytest.mark.parametrize("inner_paths", [0, 4])
@pytest.mark.slow
def test_a_value_network_with_memory_gets_the_nested_bound(inner_paths):
    model = {"value_network": Recurrent, "inner_paths": inner_paths, "optimiser": "soap"}
    options = {"steps": 8, "substeps": 1, "paths": 4000, "evaluation": {"dual_bound": "nested"}}
    solver = solve(PUT, iterations=60, model=model, **options)
    assert_holds(
        solver.estimate, oracles.stopped(36, 0.2, 0.06, lambda s: np.maximum(40 - s, 0), 4, 1)
    )
    if inner_paths:
        source = solver._training
        batch = source.batch(Purpose.NESTED, 0, 5000)
        with torch.no_grad():
            inputs = solver.model.inputs(batch.features)
            scheme, value = (
                solver.model.scheme(inputs, batch),
                solver.model.value(inputs, batch.features),
            )
            hedged = Nested(solver.model, source.sampler, batch, inputs, scheme).hedged(value)
        assert_mean(hedged.terms.martingale[..., 0].T, 0)


def test_a_network_is_saved_with_its_arguments():
    model = {"network": partial(Recurrent, width=5), "value_network": CausalTransformer}
    solver = solve(lookback(), iterations=3, paths=100, model=model)
    solver.trainer.save_checkpoint("own.ckpt")
    loaded = SigSolver.load_from_checkpoint("own.ckpt")
    ours, theirs = (each.predict([1, 1.1, 1.2, 0.9, 1]) for each in (solver, loaded))
    assert torch.equal(ours.y, theirs.y) and torch.equal(ours.z, theirs.z)
    with pytest.raises(SettingError, match=r"no_imports: model\.network"):
        SigSolver.load_from_checkpoint("own.ckpt", no_imports=True)


def test_one_that_cannot_be_imported_can_be_given_again():
    def network(inputs, outputs):
        return nn.Linear(inputs, outputs)

    solver = solve(lookback(), iterations=3, paths=100, model={"network": network})
    solver.trainer.save_checkpoint("own.ckpt")
    with pytest.raises(SettingError, match="pass network="):
        SigSolver.load_from_checkpoint("own.ckpt")
    loaded = SigSolver.load_from_checkpoint("own.ckpt", network=network, no_imports=True)
    assert torch.equal(loaded.predict([1, 1.1, 1.2]).z, solver.predict([1, 1.1, 1.2]).z)


def test_the_command_resumes_reprices_and_guards_it(capsys):
    narrow = {"model.network.init_args.width": 4}
    run(EXAMPLE, "first", **narrow)
    last = Path("first/checkpoints/last.ckpt")
    assert torch.load(last)["state_dict"]["model.networks.network.last.weight"].shape[1] == 4
    run(None, "again", ckpt_path=last)
    assert_same_weights("first", "again")
    run(None, "moved", weights_from="first", **{"problem.process.spot": 1.1})
    for given in (["--config", str(EXAMPLE)], [f"--ckpt_path={last}"]):
        assert main([*given, "--no_imports", *flags(QUICK)]) == 2
        assert "no_imports: model.init_args.network" in capsys.readouterr().err
    assert main([f"--ckpt_path={last}", "--model.network=null", *flags(QUICK)]) == 2


class OwnLoss(SigSolver):
    def fit_batch(self, scheme, continuation):
        y = scheme.backward()
        loss = (y[0] - y[0].mean(0)).abs().mean(0).square()
        return fbsde.Fit(loss, loss, y[0].mean(0), y[:-1])

    def configure_optimizers(self):
        return torch.optim.RMSprop(self.parameters(), 0.003)


def test_a_loss_and_an_optimiser_of_ones_own():
    solver = quick(lookback(), model={"class_path": OwnLoss})
    assert isinstance(solver.trainer.optimizers[0], torch.optim.RMSprop)
    assert_holds(solver.estimate, LOOKBACK, width=0.01)


class Bent(fbsde.Driver):
    def f(self, t, x, y, z):
        return t * x / 100 - 0.1 * y.square().sqrt() + 0.05 * z.sum(2).abs()


@pytest.mark.parametrize("driver", [None, Bent()], ids=["discounting", "nonlinear"])
@pytest.mark.parametrize("method", [fbsde.ForwardSigSolver, fbsde.BackwardSigSolver])
def test_the_paper_setting_trains_on_the_printed_loss(method, driver):
    problem = Problem(BlackScholes(100, 0.2, 0.3), Vanilla(), driver)
    options = {"paths": 100, "steps": 4, "model": {"paper": True}, "options": {"precision": 64}}
    solver = solve(problem, method, 5, **options)
    batch, f = solver.source.batch(Purpose.TRAIN, 9, 50), problem.driver.f
    x, dw, t = batch.features.x, batch.increments.dw, solver.grid.times(batch.features.x)
    solver.double()
    z = solver.model.hedge(solver.model.inputs(batch.features), batch.features).z
    payoff = (x[-1] - 100).relu()
    if method is fbsde.ForwardSigSolver:
        y = solver.trained_y0.expand(50, 1)
        for n in range(4):
            y = y - f(t[n], x[n], y, z[n]) / 4 + z[n, :, 0] * dw[n]
        loss = (y - payoff).square().mean()
    else:
        y = payoff
        for n in reversed(range(4)):
            y = y + f(t[n], x[n], y, z[n]) / 4 - z[n, :, 0] * dw[n]
        loss = y.var()
    torch.testing.assert_close(solver.training_step(batch)["residual"], loss)
    assert z.any() and len(solver.model.networks.weights[0]) == 4


def test_the_baseline_has_eulers_bias_and_the_estimate_does_not():
    problem = Problem(BlackScholes(100, 0.2, 0.4), Vanilla())
    exact = oracles.vanilla(oracles.market(100, 0.2, 0.4), "call", 100).NPV()
    estimate = quick(problem, max_steps=150, model={"paper": True}, data={"steps": 2}).estimate
    assert_holds(estimate, exact, width=0.01)
    assert estimate.trained_y0 == pytest.approx(exact * 0.8**2 * np.exp(0.4), rel=0.01)


def test_the_old_order_of_positional_arguments_holds():
    solver = fbsde.ForwardSigSolver(
        lookback(), [3], [4], "relu", False, True, True, 2, None, 3, 0.1
    )
    settings = solver.settings()
    assert (settings["value_hidden"], settings["directions"], solver.learning_rate) == ([4], 2, 0.1)
    trainer(max_steps=1).fit(solver, fbsde.PathDataModule(lookback(), 2, 1, 8))
