import pytest
import torch
from torch import nn

import lightning_fbsde as fbsde
from lightning_fbsde.cli.main import main
from lightning_fbsde.solvers.soap import Soap
from tests.helpers import ROOT, assert_estimates, lookback, solve

SOAP = {"optimiser": "soap", "learning_rate": 0.05}


def miss(make, inputs, outputs=3, steps=60):
    """What is left of a regression on nearly collinear features, over its exact solution."""
    generator = torch.Generator().manual_seed(0)
    axes = torch.linalg.qr(torch.randn(inputs, inputs, generator=generator)).Q
    x = torch.randn(500, inputs, generator=generator) * torch.logspace(0, -2, inputs) @ axes
    y = x @ torch.randn(inputs, outputs, generator=generator) + 0.5
    weight, bias = nn.Parameter(torch.zeros(inputs, outputs)), nn.Parameter(torch.zeros(outputs))
    optimizer = make([weight, bias])
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.3 * (1 - step / steps)
        optimizer.zero_grad()
        (loss := (x @ weight + bias - y).square().mean()).backward()
        optimizer.step()
    return loss.item() / y.var().item()


def test_collinear_features_slow_it_less_than_adam():
    assert miss(lambda p: Soap(p, [p], 0.1), 12) < miss(torch.optim.Adam, 12) / 10


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (300, 1), (2, 300)])
def test_layers_of_any_shape_are_trained(inputs, outputs):
    assert miss(lambda p: Soap(p, [], 0.1), inputs, outputs) < 0.01


def test_weights_without_a_gradient_stay():
    weight, frozen, idle = (nn.Parameter(torch.ones(2, 2)) for _ in range(3))
    weight.grad, idle.grad = torch.eye(2), torch.zeros(2, 2)
    Soap([weight, frozen, idle], [[weight, frozen]], 0.1).step()
    assert (frozen == 1).all() and (idle == 1).all() and (weight.diag() < 1).all()


@pytest.mark.parametrize(
    ("method", "model", "precision"),
    [
        (fbsde.BackwardSigSolver, {"share_weights": False}, 64),
        (fbsde.ForwardSigSolver, {"embedding": "mlp"}, "bf16-mixed"),
    ],
)
def test_it_trains_other_networks_and_precisions(method, model, precision):
    options = {"precision": precision}
    estimate = solve(lookback(), method, 40, model=SOAP | model, options=options).estimate
    assert_estimates(estimate, 0.582817)
    assert estimate.residual_variance < estimate.payoff_variance / 10


def test_it_does_not_take_up_the_state_of_an_older_run(capsys):
    old = ROOT / "tests" / "fixtures" / "format_2" / "note" / "last.ckpt"
    assert main(["--ckpt_path", str(old), "--model.optimiser", "soap"]) == 2
    assert "model.optimiser is 'adam' there" in capsys.readouterr().err
