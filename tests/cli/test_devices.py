"""The whole command on a device that is not the CPU."""

import json
import os
import sys
from pathlib import Path

import pytest

from tests.helpers import QUICK, ROOT, checkpoint, flags, result, run_process

SCRIPT = """
import json, sys
from tests.other_device import run_on_device
for arguments in json.loads(sys.argv[1]):
    assert run_on_device(arguments) > 10
"""
FEEDBACK = ROOT / "examples" / "feedback"
NESTED = {"model.inner_paths": 2, "evaluation.dual_bound": "nested"}
USE = "if used < 2 and holder_chooses(): used += 1; pay(S - strike, after=0.1)"
RUNS = {
    "american": {
        "config": "american_put",
        "problem.payoff": "KnockOut",
        "problem.payoff.barrier": 30,
        "problem.process.cash_dividends": "{0.5: 1}",
        "evaluation.greeks": "[delta,gamma,vega,rho,theta]",
        "evaluation.scenarios": '[{"spot": 38}]',
        "evaluation.exposure": "true",
        "history": "prices.csv",
        **NESTED,
    },
    "ranked": {"config": "reverse_convertible_d5", "problem.exercise_dates": 2, **NESTED},
    "repriced": {"weights_from": "ranked", "evaluate_only": "true", "problem.process.spot": 90},
    "refined": {"config": "heston_call", "data.substeps": 1, "trainer.val_check_interval": 2},
    "nonlinear": {"config": "hjb_d100", "loss_margin": 1e-12, "trainer.max_steps": 2},
    "steered": {
        "config": "hjb_d100",
        "problem.process.dimension": 2,
        "problem.driver.strength": 5,
        "trainer.max_steps": 12,
    },
    "reflected": {
        "config": "funding_bermudan",
        "problem.exercise_dates": 2,
        "evaluation.greeks": "[delta]",
        "evaluation.exposure": "true",
        **NESTED,
    },
    "choices": {
        "config": ROOT / "examples" / "contracts" / "swing.yaml",
        "problem.process.spot": 36,
        "problem.payoff.state.strike": 30,
        "problem.payoff.events": json.dumps([{"dates": [0, 0.1, 0.5], "do": USE}]),
        "evaluation.greeks": "[delta]",
        "evaluation.exposure": "true",
        "evaluation.cash_flows": "true",
        "history": "prices.csv",
        **NESTED,
    },
    "smile": {"config": "smile_autocallable", "problem.payoff.observations": 2},
    "jumps": {"config": "merton_put", "model.inner_paths": 4, "evaluation.dual_bound": "nested"},
    "network": {"config": ROOT / "examples" / "networks.yaml", "model.network": "torch.nn.Linear"},
    "control": {"config": FEEDBACK / "uncertain_barrier.yaml", "problem.exercise_dates": 2},
    "coupled": {"config": FEEDBACK / "bender_zhang.yaml", "trainer.val_check_interval": 2},
    "convex": {"config": FEEDBACK / "hedging.yaml"},
    "own": {"config": ROOT / "examples" / "drawdown.yaml", "data.substeps": 2},
}


@pytest.mark.slow
def test_fitting_pricing_and_risk_give_a_process_group_no_cpu_tensor():
    Path("prices.csv").write_text("date,price\n2027-01-04,36\n2027-03-01,35\n")
    brief = {**QUICK, "data.steps": 2, "trainer.max_steps": 2}
    commands = [flags({**brief, "output_dir": name, **given}) for name, given in RUNS.items()]
    path = os.pathsep.join([os.environ.get("PYTHONPATH", str(ROOT)), str(ROOT)])
    run_process(
        [sys.executable, "-c", SCRIPT, json.dumps(commands)], env={**os.environ, "PYTHONPATH": path}
    )
    assert all(result(name)["world_size"] == 2 and result(name)["y0"] > 0 for name in RUNS)
    assert Path("american/history.csv").exists() and result("american")["dual_bound"] == "nested"
    assert checkpoint("steered")["state_dict"]["model.steering.coefficients"].any()
