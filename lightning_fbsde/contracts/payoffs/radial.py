"""Terminal conditions of the usual high-dimensional PDE benchmarks."""

from typing import Self

from torch import Tensor

from lightning_fbsde.contracts.fixings import Fixings
from lightning_fbsde.contracts.paths import Paths
from lightning_fbsde.contracts.payoffs.base import Payoff


class _Radial(Payoff):
    def aged(self, past: Fixings) -> Self:
        return self

    def state(self, paths: Paths) -> Tensor:
        return paths.at_steps(paths.x).square().sum(2, keepdim=True)


class LogSquaredNorm(_Radial):
    """log((1 + |X_T|^2) / 2), the terminal cost of the Hamilton-Jacobi-Bellman benchmark."""

    windowed = True

    def terminal(self, paths: Paths) -> Tensor:
        return ((1 + paths.x[:, -1].square().sum(1)) / 2).log()


class InverseSquaredNorm(_Radial):
    """1 / (2 + 0.4 |X_T|^2), the terminal condition of the Allen-Cahn benchmark."""

    windowed = True

    def terminal(self, paths: Paths) -> Tensor:
        return 1 / (2 + 0.4 * paths.x[:, -1].square().sum(1))
