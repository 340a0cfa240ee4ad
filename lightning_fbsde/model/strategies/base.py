"""What a strategy must provide.

On each step date a strategy takes the value of going on in each mode, `held`, to the value before
that date's decisions. The V axis holds the modes. The P prices are its first entries: all of them
for a ladder of strikes, and for a script that of today's mode.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.networks import Steps
from lightning_fbsde.model.recursion import Terms
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.readings import Readings

# Gives the continuation value (n, B, V) at some of the steps.
Continuation = Callable[[Steps], Tensor]

# What counts as a close call, as a share of what is at stake, and its extra weight.
_CLOSE, _CLOSE_WEIGHT = 0.03, 30


class Regression(NamedTuple):
    """How the value network fits a batch.

    Attributes:
        held, errors: (N, B, V) the continuation value, and by how much it misses what was realised.
        squares: those of the errors, in units of their own noise.
        scale: (V,) the spread of each value.
        stakes: (N, 1, 1) the spread of the difference between two options, if there are modes.
    """

    held: Tensor
    errors: Tensor
    squares: Tensor
    scale: Tensor
    stakes: Tensor | None


class Course(NamedTuple):
    """What a rule does along each path. Each tensor is (N+1, B, P).

    Attributes:
        paid: what its decisions pay on each step date, and what maturity does.
        going: whether the contract goes on after them, as far as they have a say.
        taken: by name, whether each of a script's choices is taken.
        lagged: for each of the contract's lags, the payments in `paid` that wait.
    """

    paid: Tensor
    going: Tensor
    taken: dict[str, Tensor]
    lagged: tuple[Tensor, ...] = ()

    @classmethod
    def to_maturity(cls, features: PathFeatures) -> "Course":
        """That of a contract with nothing to decide."""
        paid = F.pad(features.terminal[None], (0, 0, 0, 0, features.grid.steps, 0))
        going = torch.ones_like(paid, dtype=torch.bool)
        going[-1] = False
        return cls(paid, going, {})


@dataclass(frozen=True)
class Strategy(ABC):
    """Each side follows a rule, or has foresight: it picks the best, path by path.

    Attributes:
        skip_worthless: whether foresight leaves out the options that are never best.
    """

    features: PathFeatures
    skip_worthless: bool = True

    @abstractmethod
    def following(self, continuation: Continuation) -> Self:
        """The rule by which every side takes what is best, given this continuation value."""

    @abstractmethod
    def foreseen_by(self, sign: int) -> Self:
        """With foresight for the holder (+1) or the issuer (-1); itself, if that has no say."""

    @abstractmethod
    def exercising(self, dates: Tensor) -> Self:
        """The rule, but with the right of `problem.exercise_dates` on these (N+1, B or 1, P or 1)
        alone."""

    def ending_today(self, where: Tensor) -> Self:
        """The rule, with the estimate's own decision (P,) on exercise today, if it makes one."""
        return self

    # Values

    @abstractmethod
    def decided(self, step: int, held: Tensor) -> Tensor:
        """(B, V) -> (B, V). At maturity, `held` is the terminal value."""

    @abstractmethod
    def best(self, readings: Readings, date: int, held: Tensor | None) -> Tensor:
        """(B, V) the best of all options on one date of any paths. held: None at maturity."""

    @abstractmethod
    def values(self, terms: Terms) -> Tensor:
        """(N+1, B, V) Y before each date's decisions, from the payoff back."""

    @abstractmethod
    def value(self, terms: Terms) -> Tensor:
        """(B, P) the first of those, for less work."""

    # Of a rule

    @abstractmethod
    def chosen(self, held: Tensor) -> Tensor:
        """(N, B, V) -> (N+1, B, V): `decided` on every date."""

    @property
    @abstractmethod
    def course(self) -> Course: ...

    @abstractmethod
    def outcome(self) -> tuple[Tensor | float, Tensor]:
        """Each (B, P): what the path pays beyond its flows and its terminal value, as far as that
        is reported; and whether a decision paid anything."""

    @abstractmethod
    def in_mode(self, series: Tensor) -> Tensor:
        """(N or N+1, B, V, ...) -> (N or N+1, B, P, ...): each path's entry for the mode in which
        each date's decisions leave it."""

    @abstractmethod
    def deflator(self, terms: Terms) -> Tensor:
        """(N+1, B or 1, P or 1) that of the modes that each path goes through."""

    # Training

    @abstractmethod
    def mean_square(self, errors: Tensor, scale: Tensor) -> Tensor:
        """(N, B, V) -> (P,), with each mode's errors counted against its own scale (V,)."""

    @abstractmethod
    def regression_loss(self, fit: Regression) -> Tensor:
        """That of the value network. Close calls count more."""


def closeness(margin: Tensor) -> Tensor:
    """The extra weight of a decision by this margin, since decisions turn on tiny amounts."""
    return _CLOSE_WEIGHT / (1 + (margin / _CLOSE).square())
