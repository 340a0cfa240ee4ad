"""What a Greek is the derivative in: a market's spot, volatility or rate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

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
        def moved(value: Any) -> Any:
            if isinstance(value, dict):
                return {time: moved(each) for time, each in value.items()}
            return self._plus(value, size)

        values = [moved(v) if self.asset in (None, i) else v for i, v in enumerate(self._each)]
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


def rebuilt(process: Component, changes: dict[str, Any], setting: str) -> Any:
    """The process with some arguments replaced. setting: its name, for errors."""
    if learned_tensors(process):
        raise SettingError(
            f"{setting}: {type(process).__name__} holds parameters, so it cannot be built again"
        )
    fixed = type(process).held_fixed(process, changes)
    held = {name: value for name, value in fixed.items() if name in process._rebuild.arguments}
    return changed(process, setting, held | changes)
