"""A forward on which either side may default: --config examples/credit_forward.yaml"""

from torch import Tensor

from lightning_fbsde import Paths, Payoff


class Forward(Payoff):
    """X - strike, at maturity or on exercise."""

    def __init__(self, strike: float = 100.0) -> None:
        self.strike = strike

    def exercise(self, paths: Paths) -> Tensor:
        return paths.at_steps(paths.x[..., 0]) - self.strike  # (B, N+1)
