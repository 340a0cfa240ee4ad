"""Schemes whose step is linear in Y."""

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

from torch import Tensor

from lightning_fbsde.model.recursion import Terms
from lightning_fbsde.model.schemes.base import Scheme
from lightning_fbsde.model.strategies.base import Strategy
from lightning_fbsde.sampling.inner_paths import Continuations
from lightning_fbsde.tensors import cached


class Expected(NamedTuple):
    """What inner paths say of a window, in money at its start.

    Attributes:
        y: (..., V) the mean of the value at its end, and of the flows on the way.
        z: (..., V, noise) the Z of that, if the scheme needs it.
    """

    y: Tensor
    z: Tensor | None = None


class LinearScheme(Scheme):
    """Each Y is a deflated sum of what is paid later, less the martingale."""

    @abstractmethod
    def _terms(self) -> Terms: ...

    @abstractmethod
    def expected(self, inner: Continuations, value: Tensor, rows: slice) -> Expected:
        """From continuations of some of the paths, which reach `value` (b * J, V)."""

    @cached
    def terms(self) -> Terms:
        return self._terms()

    @property
    def deflator(self) -> Tensor:
        return self.terms.deflator

    def nested(self, martingale: Tensor, expected: Expected) -> Self:
        """The same scheme under the martingale (N, B, V) that inner paths gave."""
        twin = copy.copy(self)
        twin.terms = replace(self.terms, martingale=martingale)
        return twin

    def forward(self, y0: Tensor) -> Tensor:
        return (self.without_today(y0) + self.terms.hedged) / self.deflator

    def _backward(self, strategy: Strategy | None) -> Tensor:
        if strategy is not None:
            return strategy.values(self.terms)
        return (self._held_to_maturity() + self.terms.hedged) / self.deflator

    def held(self, y: Tensor) -> Tensor:
        return (y[1:] * self.deflator[1:] - self.terms.change) / self.deflator[:-1]

    def price(self) -> Tensor:
        return self.with_today(self._held_to_maturity())

    def realised(self, y: Tensor) -> Tensor:
        return self.backward()[:-1]

    def value(self, strategy: Strategy) -> Tensor:
        return self.with_today(strategy.value(self.terms))

    def _held_to_maturity(self) -> Tensor:
        return self.deflator[-1] * self.features.terminal - self.terms.change.sum(0)
