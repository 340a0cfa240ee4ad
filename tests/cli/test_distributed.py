"""Two real processes, on gloo over loopback."""

import json
import os
from pathlib import Path

import pytest
import torch

from tests.helpers import QUICK, ROOT, SIGMAS, TRAIN, flags, result, run_process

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
OWN = "tests.solvers.test_open"
TWO = {**QUICK, "trainer.devices": 2, "output_dir": "out"}
LOOPBACK = {**os.environ, "MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo"}


SCRIPT = """
import json, os, sys
import lightning_fbsde as fbsde
from lightning_fbsde.cli.main import main
from tests.helpers import lookback, trainer

home = os.getcwd()
for folder, arguments in json.loads(sys.argv[1]).items():
    os.chdir(os.path.join(home, folder))
    assert main(arguments) == 0

# Testing on one device after fitting on two.
problem, evaluation = lookback(), fbsde.Evaluation(0, 1000, 0, 250, 0)
data = fbsde.PathDataModule(problem, steps=4, batch_size=16, evaluation=evaluation, seed=0)
solver = fbsde.BackwardSigSolver(problem)
both = trainer(max_steps=2, devices=2)
both.fit(solver, data)
trainer(devices=1).test(solver, data, verbose=False)
assert solver.estimate.paths == 1000, solver.estimate.paths
both.strategy.barrier()
"""
SPIED = {
    "trainer.max_steps": 300,
    "trainer.val_check_interval": 2,
    "evaluation.tolerance": 0.01,
    "evaluation.min_paths": 1000,
    "evaluation.batch_size": 200,
    "evaluation.dual_bound": "max_projection",
    "evaluation.max_paths": 100_000,
}
SIDE_CALCULATIONS = {
    "trainer.max_steps": -1,
    "problem.exercise_dates": 2,
    "data.steps": 2,
    "data.substeps": 1,
    "evaluation.tolerance": 0.01,
    "evaluation.max_paths": 20_000,
    "evaluation.dual_bound": "nested",
    "evaluation.greeks": "[delta]",
}


@pytest.mark.slow
def test_ranks_share_weights_decisions_and_side_calculations_but_no_paths():
    """One pair of processes serves every run, since starting them takes most of the time."""
    Path("spy.py").write_text(SPY)
    Path("spy.yaml").write_text("trainer: {callbacks: [{class_path: spy.Spy}]}")
    Path("script.py").write_text(SCRIPT)
    spied = [f"--config={Path('spy.yaml').resolve()}", *flags({**TWO, **SPIED})]
    runs = {
        ".": ["--config=heston_call", *flags({**TWO, **SIDE_CALCULATIONS})],
        "backward": ["--config=amerasian_d5", *spied, "--loss_margin=1"],
        "forward": [
            "--config=quadratic_d20",
            "--model=ForwardSigSolver",
            *spied,
            "--loss_margin=20",
        ],
    }
    runs["own"] = ["--config=bermudan_put", *spied, "--trainer.max_steps=5"]
    runs["own"] += [f"--model.network={OWN}.Regularised", f"--model.value_network={OWN}.Recurrent"]
    game = ROOT / "examples" / "contracts" / "callable_convertible.yaml"
    asked = {"evaluation.max_paths": 4000, "evaluation.cash_flows": "true", "trainer.max_steps": 20}
    runs["choices"] = [f"--config={game}", *flags({**TWO, **asked})]
    paced = {"trainer.max_steps": -1, "data.steps": 4, "evaluation.max_paths": 4000}
    investor = ROOT / "examples" / "feedback" / "investor.yaml"
    runs["control"] = [f"--config={investor}", *flags({**TWO, **paced})]
    sobol = {"evaluation.points": "sobol", "evaluation.max_paths": 20_000}
    runs["sobol"] = ["--config=asian_fixings", *flags({**TWO, **sobol})]
    for folder in runs:
        Path(folder).mkdir(exist_ok=True)
    path = os.pathsep.join([os.environ.get("PYTHONPATH", str(ROOT)), str(ROOT)])
    done = run_process(
        [TRAIN[0], "script.py", json.dumps(runs)], env={**LOOPBACK, "PYTHONPATH": path}
    )
    assert done.stdout.count("run folder") == len(runs)
    assert_shared(Path("backward"))
    assert_shared(Path("forward"))
    first, second = (torch.load(f"own/rank{rank}.pt")["weights"] for rank in (0, 1))
    learned = [name for name in first if ".network." in name and "running_" not in name]
    assert learned and all(torch.equal(first[name], second[name]) for name in learned)

    asian = result("sobol/out")
    assert abs(asian["y0"] - asian["reference"]) < SIGMAS * asian["stderr"] < 0.05
    assert asian["points"] == "sobol" and asian["world_size"] == 2

    bond = result("choices/out")
    assert bond["ci95"][0] - 2 * bond["stderr"] < 106.5975 < bond["ci95"][1] + 2 * bond["stderr"]
    assert bond["ci95"][1] - bond["ci95"][0] < 3
    assert "issuer_chance" in Path("choices/out/cash_flows.csv").read_text()

    best = result("control/out")
    assert best["ci95"][0] - 2 * best["stderr"] < 2.079125 < best["ci95"][1] + 2 * best["stderr"]
    assert best["ci95"][1] - best["ci95"][0] < 0.01 and best["world_size"] == 2

    call = result("out")
    # With no dividend, a call is worth no more for its early date.
    assert call["ci95"][0] - 2 * call["stderr"] < 8.80266 < call["ci95"][1] + 2 * call["stderr"]
    assert call["bias"] > 0 and call["dual_bound"] == "nested"
    assert 0.5 < call["greeks"]["delta"]["value"][0] < 0.9


def assert_shared(folder):
    first, second = (torch.load(folder / f"rank{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first["weights"], second["weights"], rtol=0, atol=0)
    assert first["steps"] == second["steps"] < 300
    ends = torch.cat([first["ends"], second["ends"]])
    assert len(ends.unique(dim=0)) == len(ends)

    samples, written = (
        torch.cat([first["samples"], second["samples"]]).double(),
        result(folder / "out"),
    )
    assert (written["paths"], written["stopped_by"]) == (len(samples), "tolerance")
    assert written["y0"] == pytest.approx(samples.mean().item())
    assert written["stderr"] == pytest.approx(samples.std().item() / len(samples) ** 0.5)
    writers = {file.name.split(".")[-2] for file in folder.glob("out/events*")}  # Process ids.
    assert len(writers) == 1
    assert set(os.listdir(folder)) == {"out", "rank0.pt", "rank1.pt"}


@pytest.mark.slow
def test_torchrun_sets_the_devices_with_repeated_runs_and_a_random_seed():
    launcher = ["-m", "torch.distributed.run", "--nproc_per_node=2", "--master_addr=127.0.0.1"]
    port = f"--master_port={20_000 + os.getpid() % 10_000}"
    settings = flags({**QUICK, "output_dir": "out", "runs": 2, "seed_everything": "true"})
    script = str(ROOT / "scripts" / "train.py")
    run_process([TRAIN[0], *launcher, port, script, "--config=lookback", *settings], env=LOOPBACK)
    merged = result("out")
    assert (merged["world_size"], merged["paths"], len(merged["runs"])) == (2, 512, 2)
    assert os.listdir() == ["out"]
