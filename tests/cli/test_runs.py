import inspect
import os
import re
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

from lightning_fbsde import FeedbackSolver, reference
from lightning_fbsde.cli.arguments import Arguments
from lightning_fbsde.cli.main import main
from lightning_fbsde.cli.parser import SolverCLI
from lightning_fbsde.cli.shipped import shipped_configs
from lightning_fbsde.cli.topics import help_on
from lightning_fbsde.references import known_values
from tests.helpers import QUICK, ROOT, TRAIN, assert_same_weights, flags, result, run, run_process

ONLY_BOUNDS = (
    "rough_bergomi_put",
    "max_call_d100",
    "reverse_convertible_d5",
    "fbm_stopping",
    "moving_average",
    "smile_autocallable",
)
PROBLEMS = [name for name in shipped_configs() if not name.startswith("overlays")]


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_shipped_config_is_sound_and_has_its_reference(name):
    cli = SolverCLI(Arguments.prepare(["--config", name]))
    cli.model.check(cli.datamodule)
    known = reference(cli.model.problem, cli.datamodule.sampler.grid)
    assert (known is None) == (name in ONLY_BOUNDS)


def test_the_multi_gpu_overlay_changes_the_devices_and_not_the_problem():
    both = Arguments.prepare(["--config", "amerasian_d5", "--config", "overlays/multi_gpu"])
    config = SolverCLI(both).config
    assert (config.trainer.strategy, config.trainer.accelerator) == ("ddp", "cuda")
    assert config.problem.process.init_args.assets == 5


def test_the_script_prints_a_summary_and_nothing_else():
    done = run_process([*TRAIN, "--config", "amerasian_d5", *flags(QUICK)])
    assert all("evaluation.max_paths" in line for line in done.stderr.splitlines())
    labels = [line[:15].strip() for line in done.stdout.splitlines()]
    assert labels[:3] == ["contract", "dates", "market"]
    assert labels[3:8] == ["y0", "95% interval", "lower bound", "upper bound", "dual bound"]
    assert "reference" in labels
    assert {"config.yaml", "convergence.png", "result.json"} < set(os.listdir("runs/amerasian_d5"))


def test_a_table_is_written_before_its_figure_is_drawn(monkeypatch):
    def fail(estimate):
        raise OSError("no font")

    monkeypatch.setattr("lightning_fbsde.cli.run.cash_flow_figure", fail)
    settings = {**QUICK, "output_dir": "out", "evaluation.cash_flows": "true"}
    assert main(["--config=lookback", *flags(settings)]) == 1
    assert Path("out/cash_flows.csv").read_text().startswith("t,payment")


def test_a_figure_that_fails_does_not_lose_the_result(monkeypatch):
    def fail(*args):
        raise OSError("disk full")

    monkeypatch.setattr("lightning_fbsde.callbacks.figure.save_figure", fail)
    assert main(["--config=lookback", *flags({**QUICK, "output_dir": "out"})]) == 1
    assert result("out")["paths"] == QUICK["evaluation.max_paths"]


def test_result_fields(capsys):
    done = run(**{"trainer.enable_progress_bar": "true"})
    assert "loss" in capsys.readouterr().err
    assert (done["format"], done["steps"], done["paths"]) == (1, 4, 256)
    assert done["lower"] is done["upper"] is None
    assert done["relative_error"] == pytest.approx(abs(done["y0"] / 0.582817 - 1), abs=1e-5)
    assert done["ci95"] == pytest.approx(stats.norm.interval(0.95, done["y0"], done["stderr"]))
    assert set(done["seconds"]) == {"train", "evaluate"}


def test_the_saved_config_repeats_the_run_in_a_new_folder():
    first = run("amerasian_d5", seed_everything="true", **{"problem.process.volatility": 0.3})
    assert first["reference"] is first["relative_error"] is None
    assert main(["--config", "out/config.yaml"]) == 0
    assert result("runs/out")["y0"] == first["y0"]
    assert_same_weights("out", "runs/out")


def test_a_reference_has_no_effect_on_the_run(monkeypatch):
    honest = run("amerasian_d1")
    problem = SolverCLI(Arguments.prepare(["--config", "amerasian_d1"])).model.problem
    monkeypatch.setattr(known_values, "_table", lambda: [(problem, known_values.Reference(99, ""))])
    misled = run("amerasian_d1", "misled")
    assert (misled["reference"], misled["y0"]) == (99, honest["y0"])


def test_an_earlier_run_is_never_overwritten(capsys):
    command = ["--config", "lookback", *flags(QUICK)]
    assert main(command) == main([*command, "--seed_everything", "1"]) == 0
    first = result("runs/lookback")
    assert first["y0"] != result("runs/lookback_2")["y0"]
    for extra in ([], ["--ckpt_path", "runs/lookback/checkpoints/last.ckpt"]):
        assert main([*command, "--output_dir", "runs/lookback", *extra]) == 2
        assert "output_dir" in capsys.readouterr().err
    assert result("runs/lookback") == first


@pytest.mark.parametrize("strike", [40, [38, 42]])
def test_repeated_runs_report_the_mean_and_a_t_interval(strike):
    merged = run("bermudan_put", runs=3, seed_everything=5, **{"problem.payoff.strike": strike})
    singles = [result(f"out/seed_{seed}") for seed in (5, 6, 7)]
    uppers = np.array([single["upper"]["value"] for single in singles])
    assert len(np.unique(uppers, axis=0)) == 3
    assert merged["y0"] == pytest.approx(np.mean([single["y0"] for single in singles], 0))
    high = stats.t.interval(0.95, 2, uppers.mean(0), stats.sem(uppers))[1]
    assert np.array(merged["ci95"])[..., 1] == pytest.approx(high)


def test_a_checkpoint_is_evaluated_on_more_paths_without_training():
    first = run()
    path = "out/checkpoints/last.ckpt"
    assert main(["--ckpt_path", path, "--evaluate_only", "--evaluation.max_paths", "1e4"]) == 0
    more = result("runs/resumed")
    assert (more["paths"], more["steps"]) == (10_000, 4)
    assert more["stderr"] < first["stderr"] / 2
    assert_same_weights("out", "runs/resumed")
    assert result("out") == first


def test_a_non_finite_loss_keeps_the_checkpoint_and_writes_no_price(capsys):
    settings = {**QUICK, "model.learning_rate": 1e30, "checkpoint_every": 1, "output_dir": "out"}
    assert main(["--config", "lookback", *flags(settings)]) == 1
    assert "model.learning_rate" in capsys.readouterr().err
    assert not Path("out/result.json").exists()
    source = {"ckpt_path": "out/checkpoints/last.ckpt", "evaluate_only": "true"}
    assert abs(run(None, "again", **source)["y0"] - 0.58) < 0.4


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        (["--help", "all"], "--data.signature_backend"),
        (["--help", "trainer"], "--trainer.gradient_clip_val"),
        (["--help=evaluation"], "--evaluation.cash_flows"),
        (["-h", "KnockOut"], "--problem.payoff.rebate"),
        (["--version"], "lightning-fbsde 0."),
        (["--list_configs"], "paper/amerasian_d100"),
        (["--model.help", "ForwardSigSolver"], "embedding_size"),
        (["--print_config", "--config", "lookback", "--data.steps", "7"], "steps: 7"),
    ],
)
def test_informative_flags(arguments, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert not stop.value.code
    assert text in capsys.readouterr().out


def test_help_is_short_imports_no_torch_and_names_real_flags():
    done = run_process([TRAIN[0], "-X", "importtime", TRAIN[1], "--config", "lookback", "--help"])
    assert 20 < len(done.stdout.splitlines()) <= 80
    assert "lightning_fbsde.cli.help" in done.stderr and "torch" not in done.stderr
    named = set(re.findall(r"^  (?:-c, )?(--[a-z_.]*[a-z])\b", done.stdout, re.M))
    assert len(named) > 20
    assert named - {"--list_configs", "--version"} <= set(re.findall(r"--[\w.]+", help_on("all")))


def test_help_on_a_misspelt_topic_suggests_one(capsys):
    assert main(["--help", "Hestn"]) == 2
    assert "Did you mean Heston?" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "fine_steps", "depth"),
    [
        ("--problem.payoff.monitoring grid", 100, 0),
        ("--problem.payoff.monitoring grid --problem.driver AllenCahn --data.steps 10", 50, 0),
        ("--model.state_inputs false", 40, 2),
    ],
)
def test_our_choices_keep_the_meaning_of_a_users_flags(arguments, fine_steps, depth):
    parts = ["--problem.process", "BlackScholes", "--problem.payoff", "FloatingLookback"]
    sampler = SolverCLI(Arguments.prepare([*parts, *arguments.split()])).datamodule.sampler
    assert (sampler.grid.fine_steps, sampler.signature.depth) == (fine_steps, depth)


def test_a_checkpoint_resumes_under_a_shipped_config_that_was_tuned_since():
    folder = ROOT / "tests" / "fixtures" / "format_1" / "embedding"
    settings = {"problem.exercise_dates": 4, "trainer.max_steps": 31}
    assert run("amerasian_d5", ckpt_path=folder / "last.ckpt", **settings)["steps"] == 31


@pytest.mark.parametrize("stated", [{}, {"data": {}, "model": {"class_path": "FeedbackSolver"}}])
def test_a_solver_keeps_its_own_defaults(stated, capsys):
    market = {"class_path": "UncertainVolatility", "init_args": {"low": 0.1, "high": 0.2}}
    problem = {"process": market, "payoff": {"class_path": "Vanilla"}}
    Path("own.yaml").write_text(yaml.safe_dump({"problem": problem, **stated}))
    with pytest.raises(SystemExit):
        main(["--config", "own.yaml", "--print_config"])
    own = inspect.signature(FeedbackSolver).parameters
    shown = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]
    assert shown == {name: own[name].default for name in own if name != "problem"}
