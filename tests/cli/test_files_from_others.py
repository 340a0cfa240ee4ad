"""Remote folders, other machines' checkpoints, and files that are not trusted."""

import json
import os
import tomllib
from pathlib import Path

import fsspec
import pytest
import torch
import yaml
from packaging.requirements import Requirement

from lightning_fbsde import SettingError, SigSolver
from lightning_fbsde.cli.main import main
from tests.helpers import QUICK, ROOT, checkpoint, flags, run


def altered(change):
    run()
    saved = checkpoint("out")
    config = yaml.safe_load(saved["lightning_fbsde_config"])
    change(config, saved)
    saved["lightning_fbsde_config"] = yaml.safe_dump(config)
    torch.save(saved, "given.ckpt")


def test_a_run_lives_at_a_url(tmp_path):
    url = f"memory://{tmp_path.name}"
    last = f"{url}/first/checkpoints/last.ckpt"
    assert main(["--config=lookback", f"--output_dir={url}/first", *flags(QUICK)]) == 0
    assert main(["--config=lookback", f"--output_dir={url}/first", *flags(QUICK)]) == 2
    assert main([f"--ckpt_path={last}", f"--output_dir={url}/more", "--trainer.max_steps=6"]) == 0
    with fsspec.open(f"{url}/more/result.json") as file:
        assert json.load(file)["steps"] == 6
    assert SigSolver.load_from_checkpoint(last).predict([1.0]).y.shape == (1, 1)
    assert os.listdir() == []


def test_a_checkpoint_does_not_bring_its_machines():
    altered(lambda config, _: config["trainer"].update(num_nodes=2, devices=4, accelerator="cuda"))
    assert run(None, "here", ckpt_path="given.ckpt", evaluate_only="true")["world_size"] == 1


@pytest.mark.parametrize(
    "entry",
    [
        {"trainer": {"callbacks": [{"class_path": "planted.Thing"}]}},
        {"trainer": {"profiler": "planted.Thing"}},
        {"trainer": '{"logger": {"class_path": "planted.Thing"}}'},
        {"problem": {"payoff": "planted.Thing"}},
        {"model": {"class_path": "planted.Thing"}},
    ],
)
def test_no_imports_runs_nothing_that_a_file_names(entry, capsys):
    Path("planted.py").write_text("open('ran', 'w')")

    def plant(config, saved):
        config.update(entry, import_paths=["."], no_imports=False)
        saved["lightning_fbsde"]["problem"]["init_args"]["payoff"]["class_path"] = "planted.Thing"

    if isinstance(entry.get("trainer"), str):
        Path("given.yaml").write_text(yaml.safe_dump({"problem.driver": entry["trainer"]}))
        assert main(["--config=given.yaml", "--no_imports"]) == 2
    else:
        altered(plant)
        assert main(["--ckpt_path=given.ckpt", "--no_imports"]) == 2
        with pytest.raises(SettingError, match="no_imports"):
            SigSolver.load_from_checkpoint("given.ckpt", no_imports=True)
    assert "no_imports" in capsys.readouterr().err and not Path("ran").exists()


def test_no_imports_opens_our_own_classes():
    first, last = run(), "out/checkpoints/last.ckpt"
    assert run(None, "again", ckpt_path=last, no_imports="true")["y0"] == first["y0"]
    assert SigSolver.load_from_checkpoint(last, no_imports=True).grid.steps == 20


@pytest.mark.parametrize("option", ["profiler=simple", "profiler=pytorch", "fast_dev_run=true"])
def test_debugging_options_stay_in_the_run_folder(option):
    key, value = option.split("=")
    assert run(**{f"trainer.{key}": value})["y0"] > 0
    assert os.listdir() == ["out"]


def test_requirements_suit_every_platform():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    needs = {need.name: need for need in map(Requirement, listed)}
    assert "2.9.1" not in needs["torch"].specifier
    wanted = [
        needs["pysiglib"].marker.evaluate({"sys_platform": system, "platform_machine": machine})
        for system, machine in (("linux", "x86_64"), ("linux", "aarch64"), ("darwin", "x86_64"))
    ]
    assert wanted == [True, False, False]
