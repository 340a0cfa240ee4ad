"""The backward solver."""

from typing import Any

import torch
from pytorch_lightning.utilities import rank_zero_warn
from torch import Tensor

from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.strategies import foresight
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.seeds import Purpose
from lightning_fbsde.settings import flag
from lightning_fbsde.solvers.base import Fit, SigSolver

# The weight of the gap between the bounds, beside variances, in units of the payoff's spread.
_GAP_WEIGHT = 1.5
# Apart from the pilots that build the model.
_PAPER_BATCH = 3


class BackwardSigSolver(SigSolver):
    """Runs Y back from the payoff, path by path, and minimises the variance of Y_0.

    This is Algorithm 2 of Sun and Bao. Its Y sees the future, which would bias a nonlinear driver,
    so the driver is replaced by its tangent along the value network and Z. With early exercise the
    max-projection gives one bound, and a learned exercise rule the other.

    Args:
        problem: what to solve.
        tighten: with early exercise, also minimise the upper bound itself, and leave dates where
            exercise pays nothing out of the max-projection.
        **kwargs: the fields of `ModelSettings`.
    """

    def __init__(self, problem: Problem, tighten: bool = True, **kwargs: Any) -> None:
        super().__init__(problem, **kwargs)
        self.tighten = flag("model.tighten", tighten) and not self.architecture.paper

    def settings(self) -> dict[str, Any]:
        return {**super().settings(), "tighten": self.tighten}

    def accept(self, problem: Problem) -> None:
        if problem.driver_form.coupled and (problem.exercise.early or self.architecture.paper):
            rank_zero_warn(
                f"{type(problem.driver).__name__} couples the values of a vector Y, so training "
                "feeds it a Y that has seen the future, and can be biased"
            )

    @property
    @torch.no_grad()
    def trained_y0(self) -> Tensor | None:
        """Under `model.paper`, what Algorithm 2 returns: the mean of its own Y_0 over a batch."""
        if not self.architecture.paper:
            return None
        model, batch = self.model, self.source.batch(Purpose.PILOT, _PAPER_BATCH, self._size)
        scheme = model.for_training(model.scheme(model.inputs(batch.features), batch))
        dual = foresight(batch.features, self.tighten)
        y0 = scheme.with_today(scheme.backward()[0]) if dual is None else scheme.value(dual)
        return y0.mean(0)

    @property
    def _weighs_all_dates(self) -> bool:
        """The variance of Y_0 says little of dates that a driver discounts heavily."""
        wanted = self._wants_values or not self.problem.driver_form.linear
        return wanted and not self.architecture.paper

    def fit_batch(self, scheme: Scheme, continuation: Tensor) -> Fit:
        strategy, right = foresight(scheme.features, self.tighten), self.problem.exercise
        # Over a region, the learned value tells each path's start from the first, which is stated.
        start = scheme.with_today(continuation[0])
        apart = 0 if self.problem.region is None else start - start[0]
        if strategy is None:
            y = scheme.backward()
            loss = objective = (
                y[0] if self.problem.region is None else y[0] - continuation[0]
            ).var(0)
            if self._weighs_all_dates:
                objective = loss + (y[:-1] - continuation).square().mean((0, 1))
            return Fit(loss, objective, (scheme.with_today(y[0]) - apart).mean(0), y[:-1])
        rule = strategy.following(continuation.__getitem__)
        y = scheme.backward(rule)
        realised, attained = scheme.held(y), scheme.with_today(y[0]) - apart
        sides = [rule.foreseen_by(sign) for sign in (-1, 1)]
        lower, upper = (attained if each is rule else scheme.value(each) - apart for each in sides)
        loss = objective = (upper if right.sign > 0 else lower).var(0)
        if self.tighten:
            # Only this term trains the hedge on dates and in modes that the best course misses.
            unhedged = rule.mean_square(realised - continuation, scheme.hedged.scale)
            objective = loss + _GAP_WEIGHT * self.model.scale * (upper - lower).mean(0) + unhedged
        bounds = torch.stack([lower.mean(0), upper.mean(0)]).detach()
        return Fit(loss, objective, bounds.mean(0), realised, bounds)
