"""Effort follows the request."""

import os
import sys

import pytest
import torch
from pytorch_lightning import Callback

import lightning_fbsde as fbsde
from lightning_fbsde.solvers.budget import TrainingBudget
from tests.helpers import amerasian, assert_estimates, lookback, run_process, solve, trainer


def test_solve_works_harder_for_a_tighter_tolerance_and_leaves_nothing(capsys):
    threads = torch.get_num_threads()
    loose, again, tight = (fbsde.solve(lookback(), tolerance) for tolerance in (1e-2, 1e-2, 4e-4))
    assert loose.estimate == again.estimate
    assert loose.global_step < tight.global_step and loose.estimate.paths < tight.estimate.paths
    assert_estimates(tight.estimate, 0.582817, stderr=4.1e-4)
    assert os.listdir() == [] and torch.get_num_threads() == threads
    assert "training" in capsys.readouterr().err


@pytest.mark.parametrize("step", [15, 25])
def test_a_paced_run_resumes_exactly(step):
    class Save(Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == step:
                trainer.save_checkpoint("middle.ckpt")

    def fit(callbacks, **source):
        data = fbsde.PathDataModule(lookback(), 4, 2, 32, evaluation=fbsde.Evaluation(0.02), seed=0)
        solver = fbsde.BackwardSigSolver(lookback(), hidden=[8])
        trainer(max_epochs=1, callbacks=callbacks).fit(solver, data, **source)
        return solver.state_dict()

    torch.testing.assert_close(fit([Save()]), fit([], ckpt_path="middle.ckpt"), rtol=0, atol=0)


@pytest.mark.parametrize("flag", ["--version", "--list_configs"])
def test_questions_are_answered_without_torch(flag):
    done = run_process([sys.executable, "-X", "importtime", "-m", "lightning_fbsde", flag])
    assert done.stdout and "torch" not in done.stderr


@pytest.mark.parametrize(("gap", "extended"), [(1e-4, True), (0.5, False)])
def test_training_goes_on_if_its_last_steps_leave_the_gap_too_wide(gap, extended):
    solver = solve(amerasian(), iterations=0, paths=1000, evaluation={"gap": gap})
    budget = TrainingBudget(end=32, reviews=[[20, 1000, 1.5]])
    assert [step for step in range(21, 32) if budget.due(step)] == [31]
    with torch.no_grad():
        budget.review(31, solver.context(), 128)
    assert (not budget.over(32)) == (budget.rate(32) > 0) == extended


@pytest.mark.parametrize(("driver", "ends"), [(None, True), (fbsde.FundingRates(0.1), False)])
def test_inner_paths_do_not_excuse_a_wide_gap_under_a_nonlinear_driver(driver, ends):
    market = fbsde.BlackScholes(100, 0.2, 0.05, 0.1, assets=2)
    problem = fbsde.Problem(market, fbsde.MaxCall(100), driver, exercise_dates=2)
    solver = solve(problem, iterations=0, paths=500, tolerance=0.002, model={"inner_paths": 2})
    budget = TrainingBudget()
    with torch.no_grad():
        budget.review(190, solver.context(), 128)
    assert (budget.end is not None) == ends


def test_the_sampling_drift_follows_training_after_the_scales_are_fixed():
    budget = TrainingBudget(end=400)
    steps = [step for step in range(400) if budget.may_steer(step, -1)]
    assert steps[0] < 10 and 350 < steps[-1] < 390
    assert TrainingBudget().may_rescale(40, -1) and not TrainingBudget().may_rescale(200, -1)
    assert not TrainingBudget().may_rescale(40, 50)
