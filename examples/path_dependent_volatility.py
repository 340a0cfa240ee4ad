"""A market with memory: lightning-fbsde --config examples/path_dependent_volatility.yaml"""

import torch
from torch import Tensor

from lightning_fbsde import Process, TimeGrid


class PathDependentVolatility(Process):
    """The volatility is 0.04 - 0.1 trend + 0.7 sqrt(activity), which are means of the past returns
    and of their squares, per year, with weights that fall as a power of their age.

    The form is that of Guyon and Lekeufack, "Volatility is (mostly) path-dependent".
    """

    noise_size = assets = 1
    exact_steps = True  # The model is discrete: each fine step is one return.
    steps_in_python = True

    def __init__(self, spot: float, rate: float, past_volatility: float) -> None:
        self.spot, self.rate, self.past_volatility = spot, rate, past_volatility

    def simulate(self, grid: TimeGrid, dw: Tensor) -> Tensor:
        t, h = grid.fine_times(dw), grid.fine_spans(dw)
        age = (t[:, None] - t).relu()
        # The share of the weight that lies further back than each age.
        fast, slow = (1 + age / 0.02) ** -0.5, (1 + age / 0.05) ** -0.6
        trend_weights, activity_weights = fast.diff() / h, slow.diff() / h
        earlier = slow[:, 0] * self.past_volatility**2
        returns, squares = dw.new_zeros(2, len(h), len(dw))  # (F, B)
        for n, shock in enumerate(dw[..., 0].T):
            trend = trend_weights[n, :n] @ returns[:n]
            activity = activity_weights[n, :n] @ squares[:n] + earlier[n]
            returns[n] = (0.04 - 0.1 * trend + 0.7 * activity.sqrt()).clamp(0.02, 1.5) * shock
            squares[n] = returns[n] ** 2
        growth = torch.cat([torch.ones_like(returns[:1]), 1 + returns]).cumprod(0).T
        return (self.spot * (self.rate * t).exp() * growth)[..., None]  # (B, F+1, 1)

    def coordinates(self, x: Tensor) -> Tensor:
        return x.log()  # So that the signature is that of the returns.
