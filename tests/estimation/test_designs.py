import math
from dataclasses import replace
from pathlib import Path
from statistics import NormalDist

import pytest
import torch
from pytorch_lightning import Callback

import lightning_fbsde as fbsde
from benchmarks import oracles
from benchmarks.cases.sheets import ACCUMULATOR
from lightning_fbsde import BlackScholes, Evaluation, Problem, Script, Vanilla
from lightning_fbsde.estimation.designs.base import Design
from lightning_fbsde.estimation.designs.guide import Guide
from lightning_fbsde.estimation.designs.tally import PriceTally
from lightning_fbsde.estimation.designs.unhedged import Unhedged
from lightning_fbsde.estimation.pathwise import Samples
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import SettingError
from tests.helpers import SIGMAS, assert_brackets, assert_holds, run, solve

MARKET = BlackScholes(100, 0.25, 0.03)
KNOWN = oracles.market(100, 0.25, 0.03)
SOBOL = {"points": "sobol"}


def script(do, dates=1, market=MARKET, **terms):
    return Problem(market, Script([{"dates": dates, "do": do}]), **terms)


def digital(strike):
    above = (math.log(100 / strike) + 0.03 - 0.25**2 / 2) / 0.25
    return math.exp(-0.03) * NormalDist().cdf(above)


def unhedged(context, seed=0):
    context = replace(context, source=replace(context.source, seed=seed))
    return Unhedged.of(context).on_sobol_points(Guide.of(context), Purpose.EVALUATE)


@pytest.mark.parametrize(
    ("do", "dates", "value"),
    [
        ("pay(max(S - 110, 0))", 1, oracles.vanilla(KNOWN, "call", 110).NPV()),
        # Each scramble has 128 points. Here 64.02 of them should pay, and there 2.5.
        ("pay(1 if S > 99.865 else 0)", 1, digital(99.865)),
        ("pay(1 if S > 167.3 else 0)", 1, digital(167.3)),
        (ACCUMULATOR, 12, oracles.accumulator()),
    ],
)
def test_the_spread_of_the_scrambles_covers_the_truth(do, dates, value):
    context = solve(script(do, dates), iterations=5, paths=64).context()
    found = [unhedged(context, seed).measured(4096).y0 for seed in range(100)]
    held = sum(abs(float(each.mean) - value) <= 1.96 * float(each.stderr) for each in found)
    assert held >= 95 - SIGMAS * (100 * 0.05 * 0.95) ** 0.5


def test_batches_of_any_size_give_the_same_errors():
    y0 = torch.randn(1000, 2, generator=torch.Generator().manual_seed(0))
    found = []
    for sizes in ([1000], [7, 500, 493]):
        tally = PriceTally(False, 32)
        found += [[tally.add(Samples(part, part, part)) for part in y0.split(sizes)][-1].y0]
    torch.testing.assert_close(found[0].stderr, found[1].stderr, rtol=0.01, atol=0)
    means = torch.stack([y0[k::32].mean(0) for k in range(32)]).double()
    torch.testing.assert_close(found[0].stderr, 1.08 * means.std(0) / 32**0.5, rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "problem",
    [
        script(ACCUMULATOR, 12),
        script("pay(S - 100, after=0.1)", [0, 0.13, 0.9]),
        script("pay(max(S - 90, 0))", 2, BlackScholes(100, {0.5: 0.4, 1: 0.3}, {0.3: 0, 1: 0.1})),
        Problem(BlackScholes(100, 0.2, 0.05, cash_dividends={0.4: 9}), Vanilla("put", 100)),
        Problem(fbsde.Merton(100, 0.2, 0.05, jump_intensity=2), Vanilla("put", 100)),
        Problem(MARKET, fbsde.FloatingLookback()),
        Problem(fbsde.Heston(100), Vanilla("call", 100)),
    ],
)
def test_plain_payments_have_the_mean_of_the_hedged_ones(problem):
    context = solve(problem, iterations=0, paths=64).context()
    apart = unhedged(context).measured(2**15).y0.plus(Design(context).measured(2**16).y0, -1)
    assert apart.mean.abs() <= SIGMAS * apart.stderr


def test_a_tight_tolerance_takes_sobol_points_and_little_training():
    call = Problem(MARKET, Vanilla("call", 100))
    solver = fbsde.solve(call, 2e-5, progress=False)
    estimate = solver.estimate
    assert (estimate.points, estimate.hedged) == ("sobol", False)
    assert solver.trainer.global_step <= 32 and "on Sobol points" in estimate.summary()
    assert_holds(estimate, oracles.vanilla(KNOWN, "call", 100).NPV(), width=1e-4)
    again = fbsde.evaluate(solver.model, solver.data.sampler, Evaluation(2e-5))
    assert (again.y0, again.stderr) == pytest.approx((estimate.y0, estimate.stderr))
    random = Evaluation(2e-5, 50_000, points="random")
    with pytest.warns(fbsde.UntrustedResult):
        assert fbsde.evaluate(solver.model, solver.data.sampler, random).points == "random"


def test_a_cap_that_the_user_sets_holds_and_callbacks_get_whole_batches():
    class Watch(Callback):
        paths = 0

        def on_test_batch_end(self, trainer, module, outputs, batch, index):
            assert batch.features.x.shape[1] == batch.size
            self.paths += batch.size

    watch = Watch()
    problem, options = script("pay(max(S - 100, 0))"), {"callbacks": [watch]}
    estimate = solve(problem, iterations=5, paths=70_001, options=options).estimate
    assert not estimate.hedged and estimate.paths == watch.paths == 70_001


def test_a_user_s_payoff_is_hedged_and_audited():
    class Own(fbsde.Payoff):
        def terminal(self, paths):
            return (paths.x[:, -1, 0] - 100).relu()

    estimate = solve(Problem(MARKET, Own()), iterations=40, evaluation=SOBOL).estimate
    assert (estimate.points, estimate.hedged) == ("sobol", True)
    assert_holds(estimate, oracles.vanilla(KNOWN, "call", 100).NPV())


def test_both_bounds_of_a_bermudan_put():
    put = Problem(BlackScholes(36, 0.2, 0.06), Vanilla("put", 40), exercise_dates=10)
    estimate = solve(put, evaluation=SOBOL).estimate
    assert estimate.points == "sobol"
    assert_brackets(estimate, oracles.stopped(36, 0.2, 0.06, lambda s: (40 - s).clip(0), 10, 1))


def test_the_command_trains_the_hedge_for_a_history():
    Path("prices.csv").write_text("date,S\n2027-01-04,1\n2027-02-04,1.1\n")
    run(history="prices.csv")
    assert "points: random" in Path("out/config.yaml").read_text()


def test_feedback_refuses_them():
    problem = Problem(fbsde.UncertainVolatility(100, 0.1, 0.2), Vanilla("call", 100))
    with pytest.raises(SettingError, match="points sobol"):
        fbsde.solve(problem, progress=False, **SOBOL)
