"""Coupled equations and control problems with known values, as `problem` sections."""

import torch
from torch import Tensor

import lightning_fbsde as fbsde
from benchmarks.cases.sheets import Sheet, part, problem
from examples.feedback.regulator import Ring

_EXAMPLES, _HERE = "examples.feedback", "benchmarks.cases.feedback"
SPREAD, BUTTERFLY = "min(max({} - 90, 0), 20)", "max(10 - abs(S - 100), 0)"


class Drifting(fbsde.CoupledSDE):
    """With `Sine` and `Balancing`, u = sin(t + x) whatever the strength."""

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__(1.0)
        self.strength = strength

    def f(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.strength * (y - z[..., 0])

    def g(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(x, 0.8)


class Sine(fbsde.Payoff):
    def terminal(self, paths: fbsde.Paths) -> Tensor:
        return (paths.t[-1] + paths.x[:, -1, 0]).sin()


class Balancing(fbsde.Driver):
    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return 0.32 * y - (1 + self.process.f(t, state, y, z)) * z[..., 0] / 0.8


class RegulatedRing(fbsde.CoupledSDE):
    """`Ring` under its best control, which is minus the gradient of the value: a = -2 z."""

    def __init__(self) -> None:
        self.ring = Ring()
        super().__init__(self.ring.start.values.tolist())

    def f(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.ring.f(t, x, -2 * z[:, 0])

    def g(self, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        return torch.full_like(x, 0.5)


class RingCost(fbsde.Driver):
    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.process.ring.flow(t, state, -2 * z[:, 0])[:, None]


def bender_zhang(dimension: int, strength: float) -> dict:
    module = f"{_EXAMPLES}.bender_zhang"
    process = part(f"{module}.Spreading", dimension=dimension, strength=strength)
    return problem(process, part(f"{module}.Sines"), driver=part(f"{module}.Cubic"))


def drifting(strength: float) -> dict:
    process = part(f"{_HERE}.Drifting", strength=strength)
    return problem(process, part(f"{_HERE}.Sine"), driver=part(f"{_HERE}.Balancing"))


def tracking(hurst: float) -> dict:
    return problem(part(f"{_EXAMPLES}.tracking.Tracker", hurst=hurst), part("Script", exercise=0))


def spread(assets: int = 1, **market: object) -> dict:
    process = part("UncertainVolatility", low=0.1, high=0.2, assets=assets, **market)
    level = "S" if assets == 1 else "exp(mean(log(S)))"
    return problem(process, part("Script", exercise=SPREAD.format(level)))


def butterfly(worst_for: str = "seller", **more: object) -> dict:
    process = part("UncertainVolatility", low=0.15, high=0.25, rate=0.1, worst_for=worst_for)
    return problem(process, part("Script", exercise=BUTTERFLY), 0.25, **more)


_NORM = part(f"{_EXAMPLES}.regulator.SquaredNorm")
COUPLED = [
    Sheet("Bender and Zhang, 4 dimensions", bender_zhang(4, 0.4), 3.619350),
    Sheet("Bender and Zhang, 100 dimensions", bender_zhang(100, 0.003), 90.48374),
    Sheet("a drift that reads Y and Z", drifting(1), 0.841471),
    Sheet(
        "the regulator as an FBSDE",
        problem(part(f"{_HERE}.RegulatedRing"), _NORM, driver=part(f"{_HERE}.RingCost")),
        12.25993,
    ),
]
CONTROLLED = [
    Sheet("regulator, 25 states", problem(part(f"{_EXAMPLES}.regulator.Ring"), _NORM), 12.25993),
    Sheet(
        "investor",
        problem(part(f"{_EXAMPLES}.investor.LogWealth"), part("Script", exercise="2 * exp(S / 2)")),
        2.079125,
    ),
    Sheet("tracking, H = 0.25", tracking(0.25), 0.20828),
    Sheet("tracking, H = 0.5", tracking(0.5), 0.12446),
    Sheet("call spread, seller", spread(), 11.2045),
    Sheet("call spread, buyer", spread(worst_for="buyer"), 7.8159),
    Sheet("call spread on 10 assets", spread(10), 9.5535),
    Sheet("call spread on 40 assets", spread(40), 9.5137),
]
BUTTERFLIES = [
    Sheet("butterfly, seller", butterfly(), 4.8815),
    Sheet("butterfly, buyer", butterfly("buyer"), 2.2976),
    Sheet("butterfly, 4 exercise dates", butterfly(exercise_dates=4), 7.4949),
]
SHEETS = [*COUPLED, *CONTROLLED, *BUTTERFLIES]
