"""Users' parts that are torch modules, or that claim more than is true."""

import pytest
import torch
from torch import nn

import lightning_fbsde as fbsde
from tests.helpers import assert_estimates, solve


class Lognormal(fbsde.SDE, nn.Module):
    def __init__(self):
        nn.Module.__init__(self)
        super().__init__([100.0])
        self.volatility = nn.Parameter(torch.tensor(0.3))
        self.layer = nn.Linear(1, 1)

    def f(self, t, x):
        return 0 * self.layer(x)

    def g(self, t, x):
        return self.volatility * x


@pytest.mark.parametrize("precision", [32, 64])
def test_a_module_is_priced_as_it_stands_and_left_alone(precision):
    sde = Lognormal()
    sde.volatility.data.fill_(0.2)  # As after a calibration.
    problem = fbsde.Problem(sde, fbsde.Vanilla())
    solver = solve(problem, iterations=60, options={"precision": precision})
    assert_estimates(solver.estimate, 7.9656, bias=0.002)
    assert sde.volatility == 0.2 and sde.volatility.dtype == torch.float32
    assert sde.volatility.requires_grad and sde.volatility.grad is None and sde.training

    solver.trainer.save_checkpoint("saved.ckpt")
    assert fbsde.SigSolver.load_from_checkpoint("saved.ckpt").problem.process.volatility == 0.2
    other = fbsde.Problem(Lognormal(), fbsde.Vanilla())
    with pytest.raises(fbsde.SettingError, match=r"process\.volatility has changed"):
        fbsde.SigSolver.load_from_checkpoint("saved.ckpt", problem=other)


class Leaky(fbsde.BlackScholes):
    def simulate(self, grid, dw):
        return super().simulate(grid, dw) * torch.exp(-0.03 * grid.fine_times(dw))[:, None]


class Honest(fbsde.BlackScholes):
    def simulate(self, grid, dw):
        return super().simulate(grid, dw)


def test_a_market_that_is_no_martingale_is_hedged_with_dw():
    with pytest.warns(UserWarning, match=r"Leaky\.simulate"):
        solver = solve(fbsde.Problem(Leaky(), fbsde.Vanilla()))
    assert_estimates(solver.estimate, 6.458)


@pytest.mark.filterwarnings("error:.*simulate")
def test_an_honest_market_loses_nothing():
    ours, theirs = (
        solve(
            fbsde.Problem(market(rate=0.05, assets=2, correlation=0.5), fbsde.Basket()),
            iterations=10,
        )
        for market in (fbsde.BlackScholes, Honest)
    )
    assert theirs.estimate.stderr == pytest.approx(ours.estimate.stderr, rel=0.01)


def test_a_process_may_not_write_into_its_noise():
    class Careless(fbsde.BrownianMotion):
        def simulate(self, grid, dw):
            return super().simulate(grid, dw.add_(0.01))

    with pytest.raises(fbsde.SettingError, match=r"Careless\.simulate must leave dw"):
        solve(fbsde.Problem(Careless(), fbsde.SquaredIntegral()))


@pytest.mark.parametrize("model", [{}, {"embedding": "linear"}])
@pytest.mark.parametrize("depth", [1, 2])
def test_a_users_process_may_view_its_states(depth, model):
    class Viewing(fbsde.BlackScholes):
        def coordinates(self, x):
            return x.view(-1, 2).log().view(x.shape)

    ours, theirs = (
        solve(
            fbsde.Problem(market(assets=2), fbsde.Basket()),
            iterations=2,
            paths=2000,
            model=model,
            evaluation={"refine": False},
            depth=depth,
        ).estimate
        for market in (fbsde.BlackScholes, Viewing)
    )
    assert not any("fails" in text for text in theirs.warnings)
    assert abs(ours.y0 - theirs.y0) < 4 * (ours.stderr + theirs.stderr)
