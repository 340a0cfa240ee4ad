"""The forward solver."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.recursion import Recursion
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers.base import Fit, SigSolver


class ForwardSigSolver(SigSolver):
    """Runs Y forward from a trainable Y_0 and minimises the squared terminal mismatch.

    This is Algorithm 1 of Sun and Bao. Y is adapted, so it suits any driver, and converges to the
    solution as the steps shrink and the mismatch vanishes. The estimate is the Y_0 that zeroes the
    mean mismatch on fresh paths. It cannot handle early exercise.
    """

    y0_start: Tensor

    def accept(self, problem: Problem) -> None:
        if problem.early_exercise:
            raise SettingError(
                "ForwardSigSolver cannot handle problem.exercise_dates: use BackwardSigSolver"
            )

    def start_at(self, y0: Tensor) -> None:
        self.register_buffer("y0_start", y0.clone())
        self.y0_shift = nn.Parameter(torch.zeros_like(y0))

    @property
    def trained_y0(self) -> Tensor:
        return self.y0_start + self.model.scale * self.y0_shift

    def fit_batch(self, recursion: Recursion, continuation: Tensor) -> Fit:
        y0 = self.trained_y0
        y = recursion.forward(y0)
        mismatch = y[-1] - recursion.history.terminal
        loss = mismatch.square().mean(0)
        realised = recursion.backward()[:-1] if recursion.linear else y[:-1] - mismatch
        return Fit(loss, loss, y0, realised)
