"""The forward solver."""

import torch
from torch import Tensor, nn

from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.settings import SettingError
from lightning_fbsde.solvers.base import Fit, SigSolver


class ForwardSigSolver(SigSolver):
    """Runs Y forward from a trainable Y_0 and minimises the squared terminal mismatch.

    This is Algorithm 1 of Sun and Bao. Y is adapted, so it suits any driver, and converges to the
    solution as the steps shrink and the mismatch vanishes. The price is not the trained Y_0: it is
    estimated on fresh paths, from the driver's tangent along the learned Y and Z. It cannot handle
    early exercise.
    """

    y0_start: Tensor

    def accept(self, problem: Problem) -> None:
        if problem.exercise.early:
            raise SettingError(
                "ForwardSigSolver cannot handle problem.exercise_dates or a script's choices: use "
                "BackwardSigSolver"
            )
        if problem.region is not None:
            raise SettingError(
                "ForwardSigSolver has one Y_0, so it cannot handle problem.region: use "
                "BackwardSigSolver"
            )

    def start_at(self, y0: Tensor) -> None:
        self.register_buffer("y0_start", y0.clone())
        self.y0_shift = nn.Parameter(torch.zeros_like(y0))

    def moved_to(self, y0: Tensor) -> None:
        self.y0_start += y0 - self.trained_y0

    @property
    def trained_y0(self) -> Tensor:
        return self.y0_start + self.model.scale * self.y0_shift

    def fit_batch(self, scheme: Scheme, continuation: Tensor) -> Fit:
        y0 = self.trained_y0
        y = scheme.forward(y0)
        mismatch = y[-1] - scheme.features.terminal
        loss = mismatch.square().mean(0)
        return Fit(loss, loss, y0, scheme.realised(y))
