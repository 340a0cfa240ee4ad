"""SLURM, other platforms and failing ranks, by their variables and by mocks."""

import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

import lightning_fbsde as fbsde
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.estimation.bias import refinement
from tests.helpers import QUICK, ROOT, TRAIN, flags, lookback, result, run, solve

SCRIPT = """
import json, sys
from pytorch_lightning import Callback
from lightning_fbsde import SettingError
from lightning_fbsde.cli.main import main


class FailsOnRankOne(Callback):
    def on_test_batch_end(self, trainer, *args):
        if trainer.global_rank:
            raise SettingError("only here")


for arguments in json.loads(sys.argv[1]):
    print("exit code", main(arguments), flush=True)
"""


def srun(commands):
    """Two tasks, as `srun -n 2` starts them within `salloc`. Gives each one's code and outputs."""
    Path("tasks.py").write_text(SCRIPT)
    job = {"JOB_NAME": "bash", "JOB_ID": 7, "NTASKS": 2, "STEP_NUM_TASKS": 2, "NODEID": 0}
    local = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(20_000 + os.getpid() % 10_000)}
    tasks = []
    for rank in (0, 1):
        own = {f"SLURM_{k}": str(v) for k, v in {**job, "PROCID": rank, "LOCALID": rank}.items()}
        env = {**os.environ, **local, **own, "GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": str(ROOT)}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        tasks.append(
            subprocess.Popen([TRAIN[0], "tasks.py", json.dumps(commands)], env=env, **pipes)
        )
    try:
        return [(*task.communicate(timeout=120), task.returncode) for task in tasks]
    finally:
        for task in tasks:
            task.kill()


@pytest.mark.slow
def test_the_tasks_of_srun_are_one_run_and_none_is_left_waiting():
    usual = ["--config=lookback", *flags(QUICK)]
    failing = [*usual, "--output_dir=failing", "--trainer.callbacks=[__main__.FailsOnRankOne]"]
    first, second = srun([[*usual, "--output_dir=out"]] * 2 + [failing])
    assert result("out")["world_size"] == 2 and first[0].count("run folder") == 1

    def codes(task):
        return [line.split()[-1] for line in task[0].splitlines() if line.startswith("exit code")]

    assert codes(first) == ["0", "2", "1"] and (codes(second), second[2]) == (["0", "2"], 2)
    assert "output_dir out is not empty" in first[1] and "another rank has stopped" in first[1]
    assert second[1].startswith("error on rank 1: only here") and "Traceback" not in first[1]


def test_one_process_runs_in_a_job_that_has_room_for_more(monkeypatch):
    for key, value in {"NTASKS": 4, "JOB_ID": 7, "JOB_NAME": "batch", "PROCID": 0}.items():
        monkeypatch.setenv(f"SLURM_{key}", str(value))
    assert run()["world_size"] == 1
    assert fbsde.solve(lookback(), 0.05, progress=False, max_steps=1).trainer.world_size == 1


@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 3)])
def test_a_books_rank_takes_a_gpu_that_it_can_see(monkeypatch, visible, index):
    cli = SolverCLI(Arguments.prepare(["--config=lookback"]))
    cli.config.trainer.accelerator = "cuda"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    cli.use_one_device(3)
    assert cli.config.trainer.devices == [index]


def test_a_book_needs_no_store_of_torchs(monkeypatch):
    monkeypatch.delattr(torch.distributed, "HashStore")
    Path("book.csv").write_text("name,problem.process.spot\na,1\nb,2\n")
    # SOAP magnifies rounding, by an amount that depends on the processor.
    exact = {"model.optimiser": "adam", "evaluation.tolerance": 0, "evaluation.max_paths": 1000}
    rows = fbsde.solve_book("book.csv", "lookback", settings={**QUICK, **exact})
    assert rows[1]["y0"] == pytest.approx(2 * rows[0]["y0"], rel=1e-4)


def test_apples_gpu_is_refused_with_the_remedy():
    data = fbsde.PathDataModule(lookback())
    data.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(fbsde.SettingError, match='accelerator="cpu"'):
        fbsde.BackwardSigSolver(lookback()).check(data)


@pytest.mark.parametrize(
    "error",
    [torch.OutOfMemoryError("CUDA"), RuntimeError("DefaultCPUAllocator: can't allocate memory")],
)
def test_running_out_of_memory_on_a_finer_grid_is_not_swallowed(monkeypatch, error):
    def deepen(self):
        raise error

    monkeypatch.setattr(refinement._Ladder, "deepen", deepen)
    with pytest.raises(type(error), match=str(error)):
        solve(fbsde.Problem(fbsde.Heston(), fbsde.Vanilla()), iterations=0, paths=100)
