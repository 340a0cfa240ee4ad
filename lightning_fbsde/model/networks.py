"""One network per time step, evaluated together."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Literal

import torch
from torch import Tensor, nn

from lightning_fbsde.kernels.perceptron import perceptrons

Activation = Literal["relu", "silu"]
Steps = slice | list[int]
# With shared weights, a step's own biases see the fewest samples, so they learn more slowly.
_OWN_BIAS, _STATIONARY_BIAS = 0.2, 0.03


class StepNetworks(nn.Module):
    """N perceptrons as stacked weights, so that a layer is one batched product.

    With `shared`, the steps use the same weights, see the time as an input, and keep their own
    biases; each weight then learns from N times as many samples. The output starts at zero.
    `elapsed` (N,) is the time at each step, as a fraction of the maturity. If `stationary`, the
    steps' own biases count for little.
    """

    clock: Tensor

    def __init__(
        self,
        elapsed: Tensor,
        inputs: int,
        hidden: Sequence[int],
        outputs: int,
        activation: Activation = "relu",
        shared: bool = False,
        stationary: bool = False,
    ) -> None:
        super().__init__()
        self.own_bias = _STATIONARY_BIAS if stationary else _OWN_BIAS
        self.activation = activation
        steps, sizes = len(elapsed), [inputs, *hidden, outputs]
        self.weights, self.biases = nn.ParameterList(), nn.ParameterList()
        for layer, (fan_in, fan_out) in enumerate(pairwise(sizes)):
            gain = 0.0 if layer == len(hidden) else math.sqrt(1 / max(fan_in, 1))
            self.weights.append(gain * torch.randn(1 if shared else steps, fan_in, fan_out))
            # Step 0 has no inputs, so without a bias its hidden units would be dead.
            self.biases.append(torch.full((steps, 1, fan_out), 0.1 if gain else 0.0))
        self.register_buffer("clock", clock(elapsed), persistent=False)
        self.clock_weight = nn.Parameter(torch.zeros(3, sizes[1])) if shared else None
        self.common = nn.ParameterList(torch.zeros(size) for size in sizes[1:] if shared)

    def layers(self) -> Iterator[list[Tensor]]:
        """For each layer, the parameters whose last axis is its units."""
        for layer, own in enumerate(zip(self.weights, self.biases, strict=True)):
            clock = [] if layer or self.clock_weight is None else [self.clock_weight]
            yield [*own, *list(self.common)[layer : layer + 1], *clock]

    def forward(self, x: Tensor, steps: Steps = slice(None)) -> Tensor:
        """(N, B, inputs) -> (N, B, outputs), or the same for some of the steps."""
        return perceptrons(x, self.of_steps(steps), self.activation)

    def of_steps(self, steps: Steps = slice(None)) -> list[tuple[Tensor, Tensor]]:
        """The weight and the bias of each layer, as `perceptrons` takes them."""
        layers = []
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if self.clock_weight is None:
                weight = weight[steps]
            else:
                weight = weight[0]
                bias = torch.add(self.common[layer], bias, alpha=self.own_bias)
                bias = bias if layer else bias + self.clock @ self.clock_weight
            layers.append((weight, bias[steps]))
        return layers

    def along(self, inputs: Tensor, steps: Steps = slice(None)) -> Tensor:
        """The inputs of all steps (N, B, inputs) -> the outputs of some."""
        return self(inputs[steps], steps)

    def continued(self, inputs: Tensor, start: int, end: int, reached: Tensor) -> Tensor:
        """(1, B * J, outputs) at the step `end`, on J continuations of each path from `start`.

        inputs: (N, B, inputs) those of the paths. reached: (1, B * J, inputs) those at `end`.
        """
        return self(reached, slice(end, end + 1))


def clock(elapsed: Tensor) -> Tensor:
    """(N,) -> (N, 1, 3) of order one. Hedges sharpen like the root and the log of the time left."""
    left = 1 - elapsed[:, None, None]
    return torch.cat([3 * left - 1.5, 3 * left.sqrt() - 2, left.log() + 1], 2)
