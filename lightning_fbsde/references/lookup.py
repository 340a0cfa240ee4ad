"""Which reference belongs to a problem. References are only ever compared with."""

import math

import torch
from torch import Tensor

from lightning_fbsde.contracts.payoffs.lookback import FloatingLookback
from lightning_fbsde.contracts.payoffs.quadratic import SquaredIntegral
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.dates.schedule import dated_in
from lightning_fbsde.markets.black_scholes import BlackScholes
from lightning_fbsde.markets.brownian import BrownianMotion
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.references import closed_forms
from lightning_fbsde.references.known_values import Reference, known_value


def reference(problem: Problem, grid: TimeGrid) -> Reference | None:
    """A known price, with its `value` and `source`; None unless these very parameters have one.

    Args:
        problem: what is priced.
        grid: a solver's `grid`, which matters if the contract is monitored on it.
    """
    process, payoff = problem.process, problem.payoff
    if _is_lookback(problem):
        assert isinstance(process, BlackScholes) and isinstance(payoff, FloatingLookback)
        market = (process.volatility[0], process.rate, process.dividend[0], payoff.sign)
        if not payoff.continuous:
            value = closed_forms.floating_lookback_on_grid(
                process.spot[0], grid.maturity, grid.fine_steps, *market
            )
            return Reference(value, "Spitzer's identity")
        start = process.spot[0]
        given = [
            start,
            (min if payoff.sign > 0 else max)(start, payoff.past_extreme or start),
            grid.maturity,
        ]
        spot, extreme, maturity = torch.tensor(given, dtype=torch.float64)
        exact = closed_forms.floating_lookback(spot, extreme, maturity, *market)
        return Reference(exact.item(), "closed form")
    if _is_quadratic(problem):
        assert isinstance(process, BrownianMotion)
        given = [process.start * process.noise_size, 0, grid.maturity]
        total, integral, maturity = torch.tensor(given, dtype=torch.float64)
        return Reference(_quadratic(problem, total, integral, maturity).item(), "closed form")
    return None if problem.start else known_value(problem)


def exact_solution(
    problem: Problem, t: Tensor, x: Tensor, state: Tensor | None
) -> tuple[Tensor, Tensor] | None:
    """Y (n, B) and Z (n, B, noise) along paths, where a closed form gives them.

    t: (n,) dates before maturity; x: (n, B, state); state: (n, B, k), the payoff's.
    """
    process, payoff = problem.process, problem.payoff
    if state is None:
        return None
    x, state, left = x.double(), state.double(), problem.maturity - t.double()[:, None]
    nudge = 1e-6

    def solution(shift: float) -> Tensor:
        """Y after the first Brownian motion jumps by `shift`."""
        if isinstance(process, BlackScholes) and isinstance(payoff, FloatingLookback):
            moved = x[..., 0] * math.exp(process.volatility[0] * shift)
            market = (process.volatility[0], process.rate, process.dividend[0], payoff.sign)
            return closed_forms.floating_lookback(moved, state[..., 0].exp(), left, *market)
        assert isinstance(process, BrownianMotion)
        return _quadratic(problem, state[..., 0] + process.volatility * shift, state[..., 1], left)

    if not (_is_quadratic(problem) or (_is_lookback(problem) and payoff.continuous)):
        return None
    z = (solution(nudge) - solution(-nudge)) / (2 * nudge)
    return solution(0), z[..., None].expand(-1, -1, process.noise_size)


def _is_lookback(problem: Problem) -> bool:
    process = problem.process
    return (
        type(process) is BlackScholes
        and type(problem.payoff) is FloatingLookback
        and not any(next(dated_in(part), None) for part in (process, problem.payoff))
        and (problem.payoff.continuous or problem.payoff.past_extreme is None)
        and process.volatility[0] > 0
        and problem.discount_rate == process.rate
        and not problem.exercise.early
    )


def _is_quadratic(problem: Problem) -> bool:
    return (
        type(problem.process) is BrownianMotion
        and type(problem.payoff) is SquaredIntegral
        and problem.discount_rate == 0
        and not problem.exercise.early
    )


def _quadratic(problem: Problem, total: Tensor, integral: Tensor, left: Tensor) -> Tensor:
    process = problem.process
    assert isinstance(process, BrownianMotion)
    variance = process.noise_size * process.volatility**2
    return closed_forms.squared_integral(total, integral, left, variance)
