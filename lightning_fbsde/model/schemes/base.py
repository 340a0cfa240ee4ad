"""What a scheme for Y must provide."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.model.strategies.stopping import Stopping
from lightning_fbsde.sampling.batch import PathFeatures

# One number for each path and value, (B, V); or their moments over the paths.
Sample = TypeVar("Sample")


class Bounds(NamedTuple, Generic[Sample]):
    """The bound with the learned rule for whoever exercises, and the dual one, in which that side
    has foresight. If the other side decides too, it has foresight in the first."""

    rule: Sample
    dual: Sample


class Doubts(NamedTuple, Generic[Sample]):
    """What shows how far the estimate from a tangent can be trusted. Each is summed over a path.

    Attributes:
        uneven: the curvature's error, if the remainder does not grow in proportion to the time.
        lost, gained: what an error in Z of the size of the path's miss would take away, and
            what it would add. The miss includes the moves of Z within each step.
        lost_by_moves, gained_by_moves: the same for those moves, which the curvature has counted.
        miss: the integral of the squared error in Z that the miss shows.
    """

    uneven: Sample
    lost: Sample
    gained: Sample
    lost_by_moves: Sample
    gained_by_moves: Sample
    miss: Sample


class Tangent(NamedTuple, Generic[Sample]):
    """The parts of an estimate from a driver's tangent.

    Attributes:
        value: that of the tangent's linear BSDE, under the learned rule if there is one.
        doubt: the size of errors of unknown sign: from an end or a flow within a step, and from Z
            on a path whose weight was capped.
        curvature: what the moves of Y and Z over each step add, beyond the tangent.
        spread: the variance of the log of the change of measure along the path, which is the
            integral of |df/dz - sampling drift|^2.
        networks: None with early exercise, where the bounds cover the networks' errors.
    """

    value: Sample
    doubt: Sample
    curvature: Sample
    spread: Sample
    networks: Doubts[Sample] | None = None


class Hedged(NamedTuple):
    """What the networks say of a batch.

    Attributes:
        z: gives Z, (N, B, V, noise).
        martingale: (N, B, V) increments M_n of mean zero, whose projection on dW is z dW.
        dw: (N, B, noise).
        continuation: gives the continuation value (N, B, V), with no gradient.
        scale: (V,) the payoff's spread.
        jumps: gives the part of `martingale` that is for jumps.
    """

    z: Callable[[], Tensor]
    martingale: Tensor
    dw: Tensor
    continuation: Callable[[], Tensor]
    scale: Tensor
    jumps: Callable[[], Tensor | float]

    @classmethod
    def by(cls, martingale: Tensor) -> "Hedged":
        """For plain discounting, which reads nothing else."""

        def unknown() -> Tensor:
            raise NotImplementedError("only the martingale is known")

        return cls(unknown, martingale, martingale[..., :0], unknown, martingale[0, 0, :0], unknown)


class Scheme(ABC):
    """Y_{n+1} = Y_n - f dt + M_n - flows for one batch, with its hedge. A loss is written on it.

    Attributes:
        features: those of the `Batch`.
        martingale: (N, B, V) the hedge's gains M_n.
        has_tangent: whether it rests on the driver's tangent, and so has a `probe`.
    """

    has_tangent: ClassVar[bool] = False

    def __init__(self, features: PathFeatures, hedged: Hedged) -> None:
        self.features, self.hedged = features, hedged
        self.martingale = hedged.martingale
        self.problem, self.grid = features.problem, features.grid
        self.t = self.grid.times(self.martingale)

    @property
    def z(self) -> Tensor:
        """(N, B, V, noise) the hedge Z."""
        return self.hedged.z()

    @property
    def history(self) -> PathFeatures:
        """`features`, by the name that users' solvers know."""
        return self.features

    def for_training(self) -> "Scheme":
        """A scheme that the same hedge solves, and whose noise is tame far from that hedge."""
        return self

    def for_pilot(self) -> "Scheme":
        """One that needs no continuation value."""
        return self

    def with_today(self, y0: Tensor) -> Tensor:
        """Y_0 (B, V), which like any Y_n comes after its date's flows -> the price. Of a
        contract's modes, that is the first one's."""
        y0 = y0[..., : self.features.terminal.shape[1]]
        return y0 if self.features.today is None else y0 + self.features.today

    def without_today(self, price: Tensor) -> Tensor:
        return price if self.features.today is None else price - self.features.today

    @abstractmethod
    def forward(self, y0: Tensor) -> Tensor:
        """The price (V,) -> Y (N+1, B, V)."""

    def backward(self, stop: Tensor | Strategy | None = None) -> Tensor:
        """(N+1, B, V): Y from the payoff back, path by path, exercising where `stop` says.

        stop: (N+1, B, V); a strategy for any decisions; or None to hold to maturity.
        """
        strategy = Stopping(self.features, stop=stop) if isinstance(stop, Tensor) else stop
        return self._backward(strategy)

    @abstractmethod
    def _backward(self, strategy: Strategy | None) -> Tensor: ...

    def max_projection(self, allowed: Tensor) -> Tensor:
        """(N+1, B, V): Y, moved to the exercise value where that is better and `allowed`."""
        return self._backward(Stopping(self.features, dates=allowed))

    @abstractmethod
    def held(self, y: Tensor) -> Tensor:
        """Y (N+1, B, V) -> (N, B, V): what not exercising at each step went on to be worth."""

    @abstractmethod
    def price(self) -> Tensor:
        """(B, V) each path's estimate of the price with no early exercise."""

    @abstractmethod
    def realised(self, y: Tensor) -> Tensor:
        """Y from `forward` -> (N, B, V): what each path went on to be worth."""

    def value(self, strategy: Strategy) -> Tensor:
        """(B, V) the price under a strategy."""
        return self.with_today(self._backward(strategy)[0])

    def bounds(self, rule: Strategy, attained: Tensor) -> Bounds[Tensor]:
        """attained: the rule's own `value`."""
        sides = (rule.foreseen_by(side * self.problem.exercise.sign) for side in (-1, 1))
        return Bounds(*(attained if each is rule else self.value(each) for each in sides))

    def tangent(self, rule: Strategy | None) -> Tangent[Tensor] | None:
        """None if the scheme does not rest on the driver's tangent."""
        return None

    def continuation_from(self, first: Tensor, rule: Strategy | None) -> Tensor:
        """(B, V) each path's estimate of what holding on is worth at its own step `first` (B,)."""
        return at_steps(self.held(self._backward(rule)), first)

    def control(self) -> Tensor | float:
        """(N+1, B, V) of mean zero at every date, and close to the moves of Y up to it."""
        return 0.0


def at_steps(series: Tensor, steps: Tensor) -> Tensor:
    """(N, B, ...) -> (B, ...): each path's entry at its own step (B,)."""
    return series[steps, torch.arange(len(steps), device=steps.device)]
