"""What a scheme for Y must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor

from lightning_fbsde.sampling.batch import PathFeatures

# One number for each path and value, (B, V); or their moments over the paths.
Sample = TypeVar("Sample")


class Tangent(NamedTuple, Generic[Sample]):
    """The parts of an estimate from a driver's tangent. The estimate is `value` plus `curvature`.

    Attributes:
        value: that of the tangent's linear BSDE.
        drift: the part of it that comes from the driver's own change over each step.
        curvature: what the moves of Y and Z over each step add, beyond the tangent.
        probe: what errors in Y and Z of the size of the hedge's miss would add.
        weight: the change of measure.
        spread: the variance of its log along the path, the integral of |df/dz|^2.
        coupled: one where the values of a vector Y depend on each other, which voids the rest.
    """

    value: Sample
    drift: Sample
    curvature: Sample
    probe: Sample
    weight: Sample
    spread: Sample
    coupled: Sample


class Scheme(ABC):
    """Y_{n+1} = Y_n - f dt + M_n - flows for one batch, with its hedge.

    Attributes:
        z: (N, B, V, noise).
        martingale: (N, B, V) the increments M_n.
        restarts: how often `price` should be started again from its own last estimate.
        keeps_sign: whether Y is never negative if nothing that is paid is.
    """

    restarts: ClassVar[int] = 0
    keeps_sign: ClassVar[bool] = False

    def __init__(self, features: PathFeatures, z: Tensor, martingale: Tensor) -> None:
        self.features, self.z, self.martingale = features, z, martingale
        self.problem, self.grid = features.problem, features.grid
        self.t = self.grid.times(martingale)

    @property
    def history(self) -> PathFeatures:
        """`features`, by the name that users' solvers know."""
        return self.features

    def with_today(self, y0: Tensor) -> Tensor:
        """Y_0 (B, V), which like any Y_n comes after its date's flows -> the price."""
        return y0 if self.features.today is None else y0 + self.features.today

    def without_today(self, price: Tensor) -> Tensor:
        return price if self.features.today is None else price - self.features.today

    @abstractmethod
    def forward(self, y0: Tensor) -> Tensor:
        """The price (V,) -> Y (N+1, B, V)."""

    @abstractmethod
    def backward(self, stop: Tensor | None = None) -> Tensor:
        """(N+1, B, V): Y from the payoff back, path by path, exercising where `stop` says.

        stop: (N+1, B, V), or None to hold to maturity.
        """

    @abstractmethod
    def max_projection(self, allowed: Tensor) -> Tensor:
        """(N+1, B, V): Y, moved to the exercise value where that is better and `allowed`."""

    @abstractmethod
    def held(self, y: Tensor) -> Tensor:
        """Y (N+1, B, V) -> (N, B, V): what not exercising at each step went on to be worth."""

    @abstractmethod
    def price(
        self, dw: Tensor, start: Callable[[], Tensor], scale: Tensor
    ) -> tuple[Tensor, Tangent[Tensor] | None]:
        """(B, V) each path's estimate of the price with no early exercise, and any parts of it.

        dw: (N, B, noise). start: gives a guess (V,) at it. scale: (V,) the payoff's spread.
        """

    @abstractmethod
    def realised(self, y: Tensor) -> Tensor:
        """Y from `forward` -> (N, B, V): what each path went on to be worth."""

    def stopped_value(self, stop: Tensor) -> Tensor:
        """(B, V) the price under a stopping rule: one bound."""
        return self.with_today(self.backward(stop)[0])

    def projected_value(self, allowed: Tensor) -> Tensor:
        """(B, V) the price by the max-projection: the other bound."""
        return self.with_today(self.max_projection(allowed)[0])

    def control(self) -> Tensor | float:
        """(N+1, B, V) of mean zero at every date, and close to the moves of Y up to it."""
        return 0.0
