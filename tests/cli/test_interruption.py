import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch

from lightning_fbsde.cli.main import main
from lightning_fbsde.files import atomically
from tests.helpers import QUICK, TRAIN, assert_same_weights, checkpoint, flags, result, run

LAST = Path("out/checkpoints/last.ckpt")
SETTINGS = {"trainer.max_steps": 150, "trainer.val_check_interval": 7, "data.substeps": 2}


def interrupt(config, number, **settings):
    """Start a real process, signal it in mid-training, and return its exit code and stderr."""
    settings = {**QUICK, **SETTINGS, "output_dir": "out", **settings}
    command = [*TRAIN, "--config", config, *flags(settings)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 120
            while not LAST.exists() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
            time.sleep(0.2)
            process.send_signal(number)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert not Path("out/result.json").exists()
    return process.returncode, errors


@pytest.mark.parametrize(
    ("config", "number", "every"),
    [
        ("amerasian_d5", signal.SIGKILL, 1),
        ("lookback", signal.SIGKILL, 1000),  # Only the checkpoint of step 0 exists.
        ("lookback_forward", signal.SIGINT, 1000),
        ("lookback", signal.SIGTERM, 1000),
    ],
)
def test_a_stopped_run_resumes_to_the_same_weights(config, number, every):
    code, errors = interrupt(config, number, checkpoint_every=every)
    assert checkpoint("out")["global_step"] < 150
    if number != signal.SIGKILL:
        assert code == 128 + number
        assert errors == f"Stopped. Resume with --ckpt_path {LAST}\n"
        assert checkpoint("out")["global_step"] > 0
    assert main(["--ckpt_path", str(LAST), "--checkpoint_every", "1000"]) == 0
    unbroken = run(config, "unbroken", **SETTINGS)
    assert_same_weights("unbroken", "out")
    assert result("out")["y0"] == unbroken["y0"]


def test_sigterm_to_one_rank_stops_all_with_a_checkpoint():
    settings = {"trainer.devices": 2, "trainer.max_steps": 100_000}
    code, errors = interrupt("lookback", signal.SIGTERM, **settings)
    assert code == 128 + signal.SIGTERM, errors
    assert checkpoint("out")["global_step"] > 0


def test_a_run_that_met_its_margin_does_not_train_again():
    settings = {"loss_margin": 0.05, "trainer.max_steps": 300}
    first = run(**settings)
    assert run(None, "again", ckpt_path=LAST, **settings)["steps"] == first["steps"] < 300
    assert_same_weights("out", "again")


def test_a_finished_run_can_be_trained_further():
    run()
    assert run(None, "more", ckpt_path=LAST, **{"trainer.max_steps": 9})["steps"] == 9
    before, after = (checkpoint(folder)["state_dict"] for folder in ("out", "more"))
    assert not torch.equal(before["model.networks.weights.2"], after["model.networks.weights.2"])


def test_a_failed_write_leaves_the_old_file():
    def write():
        with atomically(Path("result.json")) as partial:
            partial.write_text("half")
            raise OSError("disk full")

    Path("result.json").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write()
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("result.json", "old")]
