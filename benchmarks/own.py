"""Classes as a user would write them."""

from torch import Tensor

from lightning_fbsde import Driver, Paths, Payoff


class CallSpread(Payoff):
    """(X - 95)+ - 2 (X - 105)+."""

    def terminal(self, paths: Paths) -> Tensor:
        price = paths.x[:, -1, 0]
        return (price - 95).relu() - 2 * (price - 105).relu()


class GeometricAsianCall(Payoff):
    """A call struck at 100 on the continuous geometric average."""

    def state(self, paths: Paths) -> Tensor:
        return paths.average(paths.x[..., 0].log()).exp()[..., None]

    def exercise(self, paths: Paths) -> Tensor:
        return (self.state(paths)[..., 0] - 100).relu()


class Unit(Payoff):
    def terminal(self, paths: Paths) -> Tensor:
        return 1 + 0 * paths.x[:, -1, 0]


class ShortRate(Driver):
    """f = -X y: the state is the interest rate."""

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -state * y


class Straddle(Payoff):
    """|G - 100|, where G is the geometric mean of the prices."""

    def exercise(self, paths: Paths) -> Tensor:
        return (paths.at_steps(paths.prices).log().mean(2).exp() - 100).abs()


class Hazard(Driver):
    """f = -(0.03 + 10 / (100 + X)) y."""

    def f(self, t: Tensor, state: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return -(0.03 + 10 / (100 + state)) * y
