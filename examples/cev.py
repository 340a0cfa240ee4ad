"""A custom SDE: lightning-fbsde --config examples/cev.yaml"""

from torch import Tensor

from lightning_fbsde import SDE


class CEV(SDE):
    """dX = rate X dt + alpha X^beta dW, absorbed at zero."""

    noise_type = "diagonal"

    def __init__(self, spot: float, rate: float, alpha: float, beta: float) -> None:
        super().__init__(start=[spot], rate=rate, assets=1)
        self.alpha, self.beta = alpha, beta

    def f(self, t: Tensor, x: Tensor) -> Tensor:
        return self.rate * x

    def g(self, t: Tensor, x: Tensor) -> Tensor:
        return self.alpha * x.relu() ** self.beta
