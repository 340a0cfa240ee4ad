"""Random problems with feedback, which the u of `manufactured` solves.

In a coupled one, X reads y and z through terms that vanish at the solution. In a controlled one,
the flow takes away what the best control would gain beside u.
"""

import random

import torch
from torch import Tensor

import lightning_fbsde as fbsde
from benchmarks.cases.equations import Equation
from benchmarks.cases.manufactured import SHAPES, Draw

KINDS = ("y in the drift", "z in the drift", "y in the diffusion")
CONTROLS = ("a drift", "a bounded drift", "a volatility")


class FeedbackDraw(Draw):
    """Attributes:
    kinds: the couplings, or else the one kind of control.
    sign: +1 to maximise, -1 to minimise, and 0 with no control.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        rng = random.Random(f"feedback {seed}")
        self.dimension = min(self.dimension, 10)
        weights = self.weights[: self.dimension]
        self.weights = [w * (len(self.weights) / len(weights)) ** 0.5 for w in weights]
        self.process = self.process.replace("lognormal", "varying")
        self.memory, self.switch, self.strength = 0.0, None, rng.uniform(0.3, 2)
        self.sign = rng.choice([0, 0, 1, -1])
        self.kinds = [rng.choice(CONTROLS)] if self.sign else rng.sample(KINDS, rng.choice([1, 2]))
        self.terms = {} if self.sign else {name: min(size, 1) for name, size in self.terms.items()}

    def __str__(self) -> str:
        return (
            f"{super().__str__()}; {self.strength:.2g} {' and '.join(self.kinds)}, {self.sign:+d}"
        )

    def curvature(self, t: Tensor, x: Tensor) -> Tensor:
        """(B, d) the second derivative of u in each coordinate."""
        s, slope, bend = self.statistic(x)
        _, first, second = SHAPES[self.outer](s + self.offset + self.speed * t)
        size = self.size * (self.growth * (self.maturity - t)).exp()
        return size * (second[:, None] * slope.square() + first[:, None] * bend)


class Coupled(fbsde.CoupledSDE):
    def __init__(self, seed: int) -> None:
        self.draw = FeedbackDraw(seed)
        super().__init__([self.draw.start] * self.draw.dimension)

    def f(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        draw, (true_y, true_z, _) = self.draw, self.draw.solved(t, x)
        push = ("y in the drift" in draw.kinds) * (y - true_y[:, None]) / draw.dimension**0.5
        push = push + ("z in the drift" in draw.kinds) * (z[:, 0] - true_z) * draw.maturity**0.5
        return draw.moves(x)[0] + push * (draw.strength * draw.spread / draw.size / draw.maturity)

    def g(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        draw, volatility = self.draw, self.draw.moves(x)[1]
        if "y in the diffusion" not in draw.kinds:
            return volatility
        miss = (y - draw.solved(t, x)[0][:, None]) / draw.size
        return volatility * (1 + (draw.strength * miss).tanh() / 2)


class Controlled(fbsde.ControlledSDE):
    def __init__(self, seed: int) -> None:
        draw = self.draw = FeedbackDraw(seed)
        reach = 0.5 * draw.dimension**-0.5
        bounds = {"a drift": (None, None), "a bounded drift": (-reach, reach)}
        low, high = bounds.get(draw.kinds[0], (1 - draw.strength / 6, 1 + draw.strength / 6))
        super().__init__([draw.start] * draw.dimension, draw.dimension, low, high, draw.sign < 0)
        self.steers = draw.kinds[0] in bounds

    def f(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        drift, volatility = self.draw.moves(x)
        return drift + volatility * a * (self.steers / self.draw.maturity**0.5)

    def g(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        return self.draw.moves(x)[1] * (1 if self.steers else a)

    def flow(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        draw, (_, z, drift) = self.draw, self.draw.solved(t, x)
        if not self.steers:
            gain = draw.curvature(t, x) * draw.moves(x)[1].square() / 2
            best = torch.where(draw.sign * gain > 0, self.high.like(x), self.low.like(x))
            return -drift - (gain * (best.square() - 1)).sum(1)
        price, gain = (
            draw.sign * draw.size / (draw.strength * draw.maturity),
            z / draw.maturity**0.5,
        )
        best = self.admissible(gain / price)
        return -drift - (gain * best + price * (a.square() - best.square()) / 2).sum(1)


class Terminal(fbsde.Payoff):
    def __init__(self, seed: int) -> None:
        self.draw = FeedbackDraw(seed)

    def terminal(self, paths: fbsde.Paths) -> Tensor:
        return self.draw.solved(paths.t[-1], paths.x[:, -1])[0]


class Fitted(fbsde.Driver):
    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        draw = self.process.draw
        true_y, true_z, drift = draw.solved(t, state)
        source = drift + draw.nonlinearity(t, true_y, true_z)
        return draw.nonlinearity(t, y, z) - source[:, None]


def with_feedback(seed: int) -> Equation:
    draw = FeedbackDraw(seed)
    process, driver = (Controlled(seed), None) if draw.sign else (Coupled(seed), Fitted())
    problem = fbsde.Problem(process, Terminal(seed), driver, draw.maturity)
    start = torch.tensor([problem.start_state], dtype=torch.float64)
    return Equation(problem, float(draw.solved(start.new_zeros(()), start)[0]))
