import pytest

from benchmarks import oracles
from lightning_fbsde import Evaluation, PathDataModule, evaluate
from tests.helpers import assert_estimates, lookback, solve


@pytest.mark.parametrize("model", [{}, {"embedding": "linear"}])
def test_the_plain_function_gives_what_the_trainer_does(model):
    solver = solve(lookback(), iterations=10, paths=3000, hedge_paths=500, model=model)
    assert solver.data.sampler.precomputes_signature  # The solver leaves the data module as it was.
    assert evaluate(solver.model, solver.data.sampler, solver.data.evaluation) == solver.estimate


def test_a_model_prices_another_market_than_it_trained_on():
    model = solve(lookback(), iterations=50, paths=10).model
    other = PathDataModule(lookback(spot=1.2, volatility=0.8, rate=0.06), 10, 2)
    estimate = evaluate(model, other.sampler, Evaluation(0.002, min_paths=10_000))
    exact = oracles.floating_lookback(oracles.market(1.2, 0.8, 0.06), "call").NPV()
    assert_estimates(estimate, exact, stderr=0.002)
    assert estimate.delta[0] == pytest.approx(exact / 1.2, rel=0.03)
