"""The bound by inner simulation."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lightning_fbsde as fbsde
from benchmarks import oracles
from examples.cev import CEV
from lightning_fbsde import BlackScholes, Problem, Vanilla
from lightning_fbsde.markets.base import Past, Process
from lightning_fbsde.model.nested import Nested
from lightning_fbsde.sampling.inner_paths import InnerPaths
from lightning_fbsde.sampling.seeds import Purpose
from tests.helpers import assert_brackets, assert_mean, simulate, solve

NESTED = {"dual_bound": "nested"}


class OwnPut(fbsde.Payoff):
    def exercise(self, paths):
        return (44 - paths.at_steps(paths.x[..., 0])).relu()


class OwnMarket(BlackScholes):
    def simulate(self, grid, dw):
        return super().simulate(grid, dw)


@pytest.mark.parametrize("by", ["holder", "issuer"])
@pytest.mark.parametrize("weights", ["untrained", "spoilt", "trained"])
def test_both_bounds_hold_for_any_weights(by, weights):
    market, payoff = (
        (OwnMarket, OwnPut()) if weights == "spoilt" else (BlackScholes, Vanilla("put", 44))
    )
    problem = Problem(market(36, 0.2, 0.06), payoff, exercise_dates=4, exercised_by=by)
    model = {"inner_paths": 4}
    solver = solve(
        problem, iterations=120 * (weights == "trained"), paths=100, steps=4, model=model
    )
    if weights == "spoilt":
        generator = torch.Generator().manual_seed(0)
        for weight in solver.model.value.parameters():
            weight.data += 0.2 * torch.randn(weight.shape, generator=generator)
    estimate = fbsde.evaluate(
        solver.model, solver.data.sampler, fbsde.Evaluation(0, 20_000, hedge_paths=0, **NESTED)
    )
    exact = oracles.stopped(
        36, 0.2, 0.06, lambda s: np.maximum(44 - s, 0), 4, problem.exercise_sign
    )
    assert_brackets(estimate, exact, 0.0015 if weights == "trained" else 0.15)
    assert estimate.dual_bound == "nested"


SMALL = BlackScholes([100, 90], [0.2, 0.4], 0.05, correlation=0.3, cash_dividends={0.4: 3})


@pytest.mark.parametrize(
    ("process", "payoff", "model"),
    [
        (SMALL, fbsde.BasketAsian(), {"embedding": "mlp"}),
        (SMALL, fbsde.BasketAsian(fixings=7, past_fixings=[90]), {}),
        (SMALL, fbsde.Autocallable(6, 1.05, 3, 0.9, memory=True), {"ranks": 2}),
        (SMALL, fbsde.ReverseConvertible(3, 2, 0.8), {"ranks": 2}),
        (fbsde.Heston(), fbsde.KnockOut("put", 100, 80, rebate=5), {}),
        (fbsde.RoughBergomi(), fbsde.FloatingLookback("put"), {}),
        (BlackScholes(), fbsde.MovingAverage("call", 3, 7, [90]), {}),
    ],
)
def test_every_increment_has_mean_zero(process, payoff, model):
    problem = Problem(process, payoff, exercise_dates=[0.3, 0.7])
    solver = solve(problem, iterations=15, paths=10, steps=4, model=model, log_signature=True)
    source = replace(solver.source, sampler=replace(solver.source.sampler, branches=4))
    batch = source.batch(Purpose.NESTED, 0, 10_000)
    with torch.no_grad():
        inputs = solver.model.inputs(batch.history)
        scheme = solver.model.scheme(inputs, batch)
        nested = Nested(solver.model, source.sampler, batch, inputs, scheme)
        hedged = nested.hedged(solver.model.value(inputs, batch.history))
    increments = hedged.terms.martingale[..., 0].T
    # Where every path is called, only the rounding of amounts near 100 is left.
    assert_mean(increments, 0, bias=5e-5)
    # Given the past, too.
    past = batch.history.x[:-1, :, 0].T
    assert_mean(increments[:, -1] * (past[:, nested.dates[-2]] > past[0, 0]), 0)


@pytest.mark.parametrize(
    "process",
    [
        SMALL,
        fbsde.Heston(),
        fbsde.RoughBergomi(forecasts=2),
        CEV(100, 0.1, 2, 0.5),
        fbsde.BrownianMotion(2),
        fbsde.FractionalBrownianMotion(0.2, forecasts=3),
    ],
)
def test_quick_continuations_are_the_spliced_paths(process):
    problem = Problem(process, fbsde.SquaredIntegral(), exercise_dates=[0.33])
    grid, generator = problem.grid(4, 2), torch.Generator().manual_seed(0)
    dw = (
        torch.randn(5, grid.fine_steps, process.noise_size, generator=generator).double()
        * grid.fine_spans(torch.ones(1))[:, None].sqrt()
    )
    past = Past(grid, grid.window(1, 4), grid.substeps, problem.process.simulate(grid, dw), dw)
    inner = dw[None, :3, grid.substeps : 4 * grid.substeps].expand(5, -1, -1, -1)
    torch.testing.assert_close(
        problem.process.continued(past, inner), Process.continued(problem.process, past, inner)
    )


@pytest.mark.parametrize("hurst", [0.1, 0.9])
def test_fractional_brownian_motion_has_its_covariance(hurst):
    x = simulate(fbsde.FractionalBrownianMotion(hurst), 8, size=50_000).x[..., 0]
    assert_mean((x[:, 1:] - x[:, :1]).square(), (torch.arange(1, 9) / 8) ** (2 * hurst))
    assert_mean((x[:, 7] - x[:, 4]).square(), (3 / 8) ** (2 * hurst))


@pytest.mark.slow
def test_ranked_inputs_ignore_the_assets_order_and_bound_the_max_call():
    problem = Problem(BlackScholes(100, 0.2, 0.05, 0.1, 5), fbsde.MaxCall(), None, 3, 9)
    model = {"ranks": 5, "inner_paths": 4}
    solver = solve(problem, iterations=80, steps=9, substeps=1, model=model, evaluation=NESTED)
    assert_brackets(solver.estimate, 26.159)
    x = simulate(problem.process, 9, size=4, maturity=3).x
    torch.testing.assert_close(solver.predict(x).y, solver.predict(x.flip(2)).y)


class TwoMaxima(fbsde.Payoff):
    """It asks for its two running maxima in either order."""

    windowed = True

    def __init__(self, named: bool):
        self.named = named

    def exercise(self, paths):
        price = paths.x[..., 0]
        signs = (1, -1) if paths.grid.dates[0] == 0 else (-1, 1)
        return sum(paths.running(s * price, "max", name=s if self.named else None) for s in signs)


@pytest.mark.parametrize("named", [True, False])
def test_continuations_do_not_depend_on_the_order_of_calls(named):
    problem = Problem(BlackScholes(), TwoMaxima(named), exercise_dates=2)
    sampler = replace(fbsde.PathDataModule(problem, 2, 3).sampler, branches=2)
    (origin,) = sampler.sample(5, [0], torch.empty(0)).origins
    drawn = InnerPaths(sampler, origin).draw(1, 2, torch.ones(5, 1))
    whole = torch.cat([origin.x[:, :3].repeat_interleave(2, 0), drawn.x], 1)
    torch.testing.assert_close(drawn.readings.terminal, whole.amax(1) - whole.amin(1))
    assert problem.continuable == named
