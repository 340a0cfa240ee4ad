"""Two real processes, on gloo over loopback."""

import os
from pathlib import Path

import pytest
import torch

from tests.helpers import QUICK, ROOT, TRAIN, flags, result, run_process

SPY = """
import torch
from pytorch_lightning import Callback


class Spy(Callback):
    def __init__(self):
        self.ends, self.samples = [], []

    def on_train_batch_end(self, trainer, solver, outputs, batch, index):
        self.ends.append(batch.history.x[1:].sum(2).T)

    def on_validation_batch_end(self, trainer, solver, outputs, batch, index):
        self.validation = batch.history.x[1:].sum(2).T

    def on_test_batch_end(self, trainer, solver, outputs, batch, index):
        self.ends.append(batch.history.x[1:].sum(2).T)
        self.samples.append(solver.samples(batch)[:, 0, 0])

    def on_test_end(self, trainer, solver):
        seen = {
            "ends": torch.cat([*self.ends, self.validation]),
            "samples": torch.cat(self.samples),
            "weights": solver.state_dict(),
            "steps": trainer.global_step,
        }
        torch.save(seen, f"rank{trainer.global_rank}.pt")
"""
TWO = {**QUICK, "trainer.devices": 2, "output_dir": "out"}
LOOPBACK = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


@pytest.mark.parametrize(
    ("config", "margin"),
    [("amerasian_d5", 1.0), ("quadratic_d20 --model ForwardSigSolver", 20.0)],
)
def test_ranks_share_weights_and_decisions_but_no_paths(config, margin):
    Path("spy.py").write_text(SPY)
    Path("spy.yaml").write_text("trainer: {callbacks: [{class_path: spy.Spy}]}")
    settings = {
        **TWO,
        "loss_margin": margin,
        "trainer.max_steps": 300,
        "trainer.val_check_interval": 2,
        "evaluation.tolerance": 0.01,
        "evaluation.min_paths": 1000,
        "evaluation.batch_size": 200,
        "evaluation.dual_bound": "max_projection",
        "evaluation.max_paths": 100_000,
    }
    command = [*TRAIN, "--config", *config.split(), "--config", "spy.yaml", *flags(settings)]
    done = run_process(command, env=LOOPBACK)
    first, second = (torch.load(f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["steps"] == second["steps"] < 300
    ends = torch.cat([first["ends"], second["ends"]])
    assert len(ends.unique(dim=0)) == len(ends)

    samples, written = torch.cat([first["samples"], second["samples"]]).double(), result("out")
    assert (written["paths"], written["stopped_by"]) == (len(samples), "tolerance")
    assert written["y0"] == pytest.approx(samples.mean().item())
    assert written["stderr"] == pytest.approx(samples.std().item() / len(samples) ** 0.5)
    assert done.stdout.count("run folder") == len(list(Path("out").glob("events*"))) == 1
    assert set(os.listdir()) - {"__pycache__"} == {
        "out",
        "rank0.pt",
        "rank1.pt",
        "spy.py",
        "spy.yaml",
    }


def test_torchrun_sets_the_devices_with_repeated_runs_and_a_random_seed():
    launcher = ["-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
    port = f"--master_port={20_000 + os.getpid() % 10_000}"
    settings = flags({**QUICK, "output_dir": "out", "runs": 2, "seed_everything": "true"})
    script = str(ROOT / "scripts" / "train.py")
    run_process([TRAIN[0], *launcher, port, script, "--config=lookback", *settings], env=LOOPBACK)
    merged = result("out")
    assert (merged["world_size"], merged["paths"], len(merged["runs"])) == (2, 512, 2)
    assert os.listdir() == ["out"]


def test_testing_on_one_device_after_fitting_on_two():
    Path("script.py").write_text(
        """
from tests.helpers import lookback, trainer
import lightning_fbsde as fbsde

problem, evaluation = lookback(), fbsde.Evaluation(0, 1000, 0, 250, 0)
data = fbsde.PathDataModule(problem, steps=4, batch_size=16, evaluation=evaluation, seed=0)
solver = fbsde.BackwardSigSolver(problem)
both = trainer(max_steps=2, devices=2)
both.fit(solver, data)
trainer(devices=1).test(solver, data, verbose=False)
assert solver.estimate.paths == 1000, solver.estimate.paths
both.strategy.barrier()
"""
    )
    path = os.pathsep.join([os.environ.get("PYTHONPATH", str(ROOT)), str(ROOT)])
    run_process([TRAIN[0], "script.py"], env={**LOOPBACK, "PYTHONPATH": path})


def test_ranks_share_the_side_calculations():
    settings = {
        **TWO,
        "trainer.max_steps": -1,
        "problem.exercise_dates": 2,
        "data.steps": 2,
        "data.substeps": 1,
        "evaluation.tolerance": 0.01,
        "evaluation.max_paths": 20_000,
        "evaluation.dual_bound": "nested",
        "evaluation.greeks": "[delta]",
    }
    run_process([*TRAIN, "--config=heston_call", *flags(settings)], env=LOOPBACK)
    done = result("out")
    # With no dividend, a call is worth no more for its early date.
    assert done["ci95"][0] - 2 * done["stderr"] < 8.80266 < done["ci95"][1] + 2 * done["stderr"]
    assert done["bias"] > 0 and done["dual_bound"] == "nested"
    assert 0.5 < done["greeks"]["delta"]["value"][0] < 0.9
