"""Using the solvers as Lightning's users do."""

import math
import os
import signal
import warnings
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.tuner import Tuner
from torch.utils.data import DataLoader

import lightning_fbsde as fbsde
from tests.helpers import lookback, simulate, solve, trainer


def fresh(problem=None, **data):
    problem = problem or lookback()
    evaluation = fbsde.Evaluation(0, 512, 0, 128, 0)
    data = {"steps": 4, "batch_size": 32, "seed": 0, "evaluation": evaluation, **data}
    return fbsde.BackwardSigSolver(problem, hidden=[8]), fbsde.PathDataModule(problem, **data)


def weights(solver):
    return {name: value.clone() for name, value in solver.state_dict().items()}


def test_callbacks_monitor_validation_and_the_trainer_returns_metrics():
    solver, data = fresh()
    best = ModelCheckpoint("best", monitor="y0/validation")
    stopper = EarlyStopping("loss/validation", min_delta=1e9, patience=1)
    options = {"enable_checkpointing": True, "val_check_interval": 2}
    runner = trainer(max_steps=50, callbacks=[best, stopper], **options)
    runner.fit(solver, data)
    assert runner.global_step == 4 and Path(best.best_model_path).exists()
    (validated,) = runner.validate(solver, data, verbose=False)
    assert set(validated) == {"loss/validation", "y0/validation"}
    (tested,) = runner.test(solver, data, verbose=False)
    assert tested == pytest.approx({"y0": solver.estimate.y0, "stderr": solver.estimate.stderr})


@pytest.mark.parametrize("precision", [32, "bf16-mixed"])
def test_gradient_clipping(precision):
    norms = []

    class Spy(Callback):
        def on_train_batch_end(self, trainer, solver, *args):
            norms.append(math.hypot(*(p.grad.norm() for p in solver.parameters())))

    options = {"precision": precision, "gradient_clip_val": 1e-3, "callbacks": [Spy()]}
    trainer(max_steps=2, **options).fit(*fresh())
    assert norms == pytest.approx([1e-3, 1e-3], rel=0.01)


def test_a_second_fit_draws_new_paths_and_forgets_the_estimate():
    seen = []

    class Spy(Callback):
        def on_train_batch_end(self, trainer, solver, outputs, batch, index):
            seen.append(batch.history.terminal.sum().item())

    solver, data = fresh()
    for _ in range(2):
        runner = trainer(max_steps=3, callbacks=[Spy()])
        runner.fit(solver, data)
        assert solver.estimate is None
        runner.test(solver, data, verbose=False)
    assert len(set(seen)) == 6


def test_an_interrupt_does_not_reach_a_later_run():
    class Interrupt(Callback):
        def on_train_batch_start(self, *args):
            os.kill(os.getpid(), signal.SIGINT)

    solver, data = fresh()
    callbacks = [Interrupt(), fbsde.LastCheckpoint("last.ckpt")]
    runner = trainer(max_steps=5, callbacks=callbacks, enable_checkpointing=True)
    with pytest.raises(SystemExit):
        runner.fit(solver, data)
    runner.test(solver, data, verbose=False)
    assert solver.estimate.paths == 512


@pytest.mark.parametrize(("job", "resumed"), [("2", False), ("1", True)])
def test_only_a_requeued_slurm_job_takes_up_its_checkpoint(job, resumed, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    earlier = trainer(max_steps=2)
    earlier.fit(*fresh(seed=5))
    earlier.save_checkpoint("hpc_ckpt_1.ckpt")
    for key, value in {"NTASKS": "1", "JOB_NAME": "price", "JOB_ID": job}.items():
        monkeypatch.setenv(f"SLURM_{key}", value)
    solver, data = fresh()
    with warnings.catch_warnings(record=True) as caught:
        runner = trainer(max_steps=4)
        runner.fit(solver, data)
        trained = weights(solver)
        runner.test(solver, data, verbose=False)
    assert data.seed == (5 if resumed else 0)
    torch.testing.assert_close(weights(solver), trained, rtol=0, atol=0)
    assert any("ignoring" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("switch", ["older", "newer"])
def test_reduced_matmul_precision_reaches_no_path(switch):
    allowed = []

    class Spy(fbsde.BasketAsian):
        def level(self, prices):
            allowed.append(torch.backends.mkldnn.matmul.fp32_precision)
            return super().level(prices)

    problem = fbsde.Problem(fbsde.BlackScholes(assets=20, correlation=0.3), Spy())
    exact = solve(problem, iterations=0, paths=2000, depth=1).estimate.y0
    try:
        if switch == "older":
            torch.set_float32_matmul_precision("medium")
        torch.backends.mkldnn.matmul.fp32_precision = "bf16"
        assert solve(problem, iterations=0, paths=2000, depth=1).estimate.y0 == exact
        assert torch.backends.mkldnn.matmul.fp32_precision == "bf16"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert "bf16" not in allowed


def test_predict_takes_histories_and_refuses_the_data_module():
    solver, data = fresh()
    runner = trainer(max_steps=2)
    runner.fit(solver, data)
    x = simulate(solver.problem.process, 4, 5, size=6).x
    parts = trainer().predict(solver, DataLoader(x, batch_size=3))
    torch.testing.assert_close(torch.cat([part["y"] for part in parts]), solver.predict(x).y)
    with pytest.raises(fbsde.SettingError, match="dataloader of histories"):
        runner.predict(solver, datamodule=data)


def test_the_learning_rate_finder_leaves_a_solver_that_trains():
    solver, data = fresh()
    runner = trainer(max_steps=5)
    found = Tuner(runner).lr_find(
        solver, datamodule=data, min_lr=1e-4, num_training=30, early_stop_threshold=None
    )
    assert solver.learning_rate == found.suggestion()
    runner.fit(solver, data)
    assert runner.global_step == 5
