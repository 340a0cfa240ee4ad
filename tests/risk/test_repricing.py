import csv
from pathlib import Path

import pytest
import yaml

import lightning_fbsde as fbsde
from benchmarks import oracles
from lightning_fbsde.solvers import checkpoint
from tests.helpers import SIGMAS, run, solve, trainer

AGAIN = {"weights_from": "out", "evaluate_only": "true"}


def initial(result):
    return result["contract"]["terms"]["initial"]


@pytest.mark.slow
def test_a_note_is_not_struck_again(monkeypatch):
    run("autocallable")
    reads, read = [], checkpoint.files.read
    monkeypatch.setattr(checkpoint.files, "read", lambda path: reads.append(path) or read(path))
    moved = {"problem.process.spot": 80, "evaluation.max_paths": 20_000}
    fallen = run(None, "fallen", **AGAIN, **moved)
    assert len(reads) == 1
    assert abs(fallen["y0"] - 83.31) < SIGMAS * fallen["stderr"] < 1

    saved = yaml.safe_load(Path("fallen/config.yaml").read_text())
    assert saved["problem"]["payoff"]["init_args"]["initial"] == initial(fallen) == [100] * 3
    assert initial(run(None, "resumed", ckpt_path="fallen/checkpoints/last.ckpt")) == [100] * 3
    assert initial(run("autocallable", "chained", weights_from="fallen", **moved)) == [100] * 3
    assert initial(run(None, "set", **AGAIN, **{"problem.payoff.initial": 80})) == [80] * 3


def test_nor_is_it_in_python():
    def note(spot):
        return fbsde.Problem(fbsde.BlackScholes(spot, 0.0), fbsde.ReverseConvertible(1))

    solve(note(100), iterations=1, paths=10).trainer.save_checkpoint("first.ckpt")
    solver = fbsde.BackwardSigSolver(note(60), hidden=[32, 32], value_hidden=[16, 16])
    with pytest.warns(UserWarning, match=r"initial stays at \[100"):
        solver.start_from("first.ckpt")
    data = fbsde.PathDataModule(note(60), 10, 2, evaluation=fbsde.Evaluation(0, 10))
    trainer().test(solver, data, verbose=False)
    assert solver.estimate.y0 == pytest.approx(60)


def test_the_exposure_is_that_of_the_new_market():
    Path("put.yaml").write_text(
        "problem: {process: BlackScholes, payoff: {class_path: Vanilla, init_args: {kind: put}}}\n"
        "data: {steps: 4}"
    )
    run("put.yaml", **{"trainer.max_steps": 40})
    moved = {"problem.process.spot": 90, "problem.process.volatility": 0.4}
    more = {"evaluation.exposure": "true", "evaluation.max_paths": 20_000}
    done = run(None, "moved", **AGAIN, **moved, **more)
    with open("moved/exposure.csv") as file:
        today, *later = ({k: float(v) for k, v in row.items()} for row in csv.DictReader(file))
    exact = oracles.vanilla(oracles.market(90, 0.4), "put", 100).NPV()
    assert today["mean"] == today["quantile_97.5"] == pytest.approx(done["y0"], rel=1e-6)
    assert [row["mean"] for row in later] == pytest.approx([exact] * 4, rel=0.02)
    assert any("quantiles" in text for text in done["warnings"])
    solver = fbsde.SigSolver.load_from_checkpoint("moved/checkpoints/last.ckpt")
    assert solver.predict([90]).y.item() == pytest.approx(exact, rel=0.05)
