"""What a Greek is the derivative in: a market's spot, volatility, dividend, rate or correlation."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_fbsde.markets.correlation import Correlation
from lightning_fbsde.parts.component import Component, changed
from lightning_fbsde.parts.freezing import learned_tensors
from lightning_fbsde.settings import SettingError, each_asset


class RiskFactor(ABC):
    """One number, or one curve, of a process."""

    @property
    @abstractmethod
    def level(self) -> float:
        """Its value; for a curve, the least."""

    @abstractmethod
    def shifted(self, size: float) -> Any:
        """The process with it moved by `size`, in parallel if it is a curve."""

    def all_shifted(self, sizes: Sequence[float]) -> Any:
        """The process with this factor of every asset moved, each by its own size."""
        raise NotImplementedError


@dataclass(frozen=True)
class Argument(RiskFactor):
    """An argument of the process's constructor: a number or a curve, or one for each of `assets`.

    `asset` is None if they all move together, as their rate does.
    """

    process: Component
    name: str
    assets: int
    asset: int | None

    @property
    def level(self) -> float:
        value = self._each[self.asset or 0]
        return float(min(value.values()) if isinstance(value, dict) else value)

    def shifted(self, size: float) -> Any:
        return self.all_shifted([size * (self.asset in (None, i)) for i in range(len(self._each))])

    def all_shifted(self, sizes: Sequence[float]) -> Any:
        def moved(value: Any, size: float) -> Any:
            if isinstance(value, dict):
                return {time: moved(each, size) for time, each in value.items()}
            return self._plus(value, size) if size else value

        values = list(map(moved, self._each, sizes))
        listed = isinstance(self._given, list) or (self.asset is not None and self.assets > 1)
        changes = {self.name: values if listed else values[0]}
        return rebuilt(self.process, changes, "evaluation.greeks")

    def _plus(self, value: float, size: float) -> float:
        return value + size

    @property
    def _given(self) -> Any:
        return self.process.describe()["init_args"][self.name]

    @property
    def _each(self) -> list[Any]:
        return each_asset(self.name, self._given, max(self.assets, 1))


class RootOfArgument(Argument):
    """The volatility, where the argument is a variance."""

    @property
    def level(self) -> float:
        return super().level ** 0.5

    def _plus(self, value: float, size: float) -> float:
        return (value**0.5 + size) ** 2


@dataclass(frozen=True)
class PairCorrelation(RiskFactor):
    """One entry of the argument `correlation`, on both sides of the diagonal."""

    process: Component
    assets: int
    pair: tuple[int, int]

    @property
    def level(self) -> float:
        """How far it can move."""
        return Correlation(self._matrix.tolist(), self.assets).least

    def shifted(self, size: float) -> Any:
        matrix = self._matrix
        matrix[self.pair, self.pair[::-1]] += size
        return rebuilt(self.process, {"correlation": matrix.tolist()}, "evaluation.greeks")

    @property
    def _matrix(self) -> np.ndarray:
        given = self.process.describe()["init_args"].get("correlation")
        if given is None or np.shape(given) not in ((), (self.assets, self.assets)):
            raise SettingError(
                f"{type(self.process).__name__} has no number or matrix called correlation"
            )
        return np.where(np.eye(self.assets), 1.0, given)


def rebuilt(process: Component, changes: dict[str, Any], setting: str) -> Any:
    """The process with some arguments replaced. setting: its name, for errors."""
    if learned_tensors(process):
        raise SettingError(
            f"{setting}: {type(process).__name__} holds parameters, so it cannot be built again"
        )
    fixed = type(process).held_fixed(process, changes)
    held = {name: value for name, value in fixed.items() if name in process._rebuild.arguments}
    return changed(process, setting, held | changes)
