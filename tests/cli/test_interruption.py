import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch

from lightning_fbsde.cli.main import main
from lightning_fbsde.io.files import write
from tests.helpers import QUICK, TRAIN, assert_same_weights, checkpoint, flags, result, run
from tests.signalled import run_signalled

LAST = Path("out/checkpoints/last.ckpt")
SETTINGS = {"trainer.max_steps": 20, "trainer.val_check_interval": 7, "data.substeps": 2}


def arguments(config, settings):
    return ["--config", config, *flags({**QUICK, "output_dir": "out", **settings})]


def interrupt(config, number, settings):
    """Start the script, signal it once it is training, and return its exit code and stderr."""
    command = [*TRAIN, *arguments(config, {**settings, "checkpoint_every": 1})]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            deadline = time.monotonic() + 120
            while process.poll() is None and time.monotonic() < deadline:
                if LAST.exists() and checkpoint("out")["global_step"] > 2:
                    break
                time.sleep(0.02)
            process.send_signal(number)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    return process.returncode, errors


def assert_resumes_as_if_unbroken(config, settings):
    assert not Path("out/result.json").exists()
    assert main(["--ckpt_path", str(LAST), "--checkpoint_every", "1000"]) == 0
    unbroken = run(config, "unbroken", **settings)
    assert_same_weights("unbroken", "out")
    assert result("out")["y0"] == unbroken["y0"]


@pytest.mark.slow
def test_a_run_killed_from_outside_resumes_to_the_same_weights():
    settings = {**SETTINGS, "trainer.max_steps": 60}
    assert interrupt("amerasian_d5", signal.SIGKILL, settings)[0] == -signal.SIGKILL
    assert 0 < checkpoint("out")["global_step"] < 60
    assert_resumes_as_if_unbroken("amerasian_d5", settings)


@pytest.mark.parametrize(
    ("config", "number", "every", "saved"),
    [
        ("lookback", signal.SIGKILL, 1000, 0),
        ("lookback", signal.SIGKILL, 7, 7),  # Saved just before a validation.
        ("lookback_forward", signal.SIGINT, 1000, 12),
        ("lookback", signal.SIGTERM, 1000, 12),
    ],
)
@pytest.mark.slow
def test_a_run_stopped_within_a_step_resumes_to_the_same_weights(config, number, every, saved):
    given = arguments(config, {**SETTINGS, "checkpoint_every": every})
    ended = run_signalled(given, number, step=12)
    if number == signal.SIGKILL:
        assert ended == (-number, "")
    else:
        assert ended == (128 + number, f"Stopped. Resume with --ckpt_path {LAST}\n")
    assert checkpoint("out")["global_step"] == saved
    assert_resumes_as_if_unbroken(config, SETTINGS)


@pytest.mark.slow
def test_sigterm_to_one_rank_stops_all_with_a_checkpoint():
    settings = {"trainer.devices": 2, "trainer.max_steps": 100_000}
    code, errors = interrupt("lookback", signal.SIGTERM, settings)
    assert (code, errors) == (128 + signal.SIGTERM, f"Stopped. Resume with --ckpt_path {LAST}\n")
    assert checkpoint("out")["global_step"] > 0
    assert not Path("out/result.json").exists()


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


def test_a_failed_write_leaves_the_old_file(monkeypatch):
    def fail(descriptor):
        raise OSError("disk full")

    monkeypatch.setattr("os.fsync", fail)
    Path("result.json").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write(Path("result.json"), "new")
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("result.json", "old")]
