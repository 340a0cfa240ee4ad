"""What a user's class has changed of ours. What we have proven of a class ends with any change."""

from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

_PACKAGE = __name__.partition(".")[0]


class Overridable:
    """A class of ours that users may subclass."""

    @property
    def as_shipped(self) -> bool:
        """Whether it runs our code alone. A subclass may still have a constructor of its own."""
        return not self.overridden

    @property
    def overridden(self) -> set[str]:
        """The methods and properties of ours that its class, or the object itself, replaces."""
        ours, by_class = _names(type(self))  # type: ignore[arg-type]
        return by_class | ours.intersection(_methods(vars(self)))

    def proves(self, claim: str) -> bool:
        """Whether a flag, such as `martingale`, is one that we set, on code that is unchanged."""
        shipped = next(cls for cls in type(self).__mro__ if is_ours(cls))
        return bool(getattr(shipped, claim) and getattr(self, claim)) and self.as_shipped

    def claims(self, claim: str) -> bool:
        """Whether a flag is true, and was set no earlier than the last change of a method."""
        layers = [vars(self), *map(vars, type(self).__mro__)]
        at = next(i for i, layer in enumerate(layers) if claim in layer)
        known = {name for layer in layers[at:] for name in layer}
        changed = (name for layer in layers[:at] for name in _methods(layer))
        return getattr(self, claim) is True and (self.as_shipped or known.isdisjoint(changed))


@cache
def _names(cls: type) -> tuple[set[str], set[str]]:
    """The methods that our classes give `cls`, and those among them that other classes replace."""
    ours: set[str] = set()
    replaced: set[str] = set()
    for base in reversed(cls.__mro__):
        if is_ours(base):
            ours.update(_methods(vars(base)))
        else:
            replaced |= ours.intersection(vars(base))
    return ours, replaced


def _methods(namespace: Mapping[str, Any]) -> Iterator[str]:
    for name, value in namespace.items():
        if not name.startswith("__") and (callable(value) or hasattr(value, "__get__")):
            yield name


def is_ours(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == _PACKAGE
