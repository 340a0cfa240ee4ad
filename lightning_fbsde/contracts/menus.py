"""What can be decided on a date, as the solver sees it.

A **mode** is one combination of the values of the variables that decisions change. On a date, the
choices form a tree. Each of its K leaves is an **option**, which pays an amount and leads to a mode
or ends the contract. Early exercise is the case of one mode and one choice.

Tensors here have the paths last, so that picking among modes copies whole rows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.settings import SettingError

Value = TypeVar("Value")
# The name of the choice that `problem.exercise_dates` gives.
EXERCISE = "exercise"


@dataclass(frozen=True, eq=False)
class Choice:
    """A fork of the tree. Each way leads to another, or to the number of an option.

    Attributes:
        sign: +1 if the holder decides, who maximises the value; -1 if the issuer does.
    """

    name: str
    sign: int
    declined: "Choice | int"
    taken: "Choice | int"


Tree = Choice | int


def forks(tree: Tree) -> Iterator[Choice]:
    if isinstance(tree, Choice):
        yield tree
        yield from forks(tree.declined)
        yield from forks(tree.taken)


def folded(
    tree: Tree, options: Sequence[Value] | Tensor, decide: Callable[[Choice, Value, Value], Value]
) -> Value:
    """From one value for each option. decide: gives a fork's, from those of its two ways."""
    if not isinstance(tree, Choice):
        return options[tree]  # type: ignore[return-value]
    return decide(tree, *(folded(way, options, decide) for way in (tree.declined, tree.taken)))


def best(choice: Choice, declined: Tensor, taken: Tensor) -> Tensor:
    return (torch.maximum if choice.sign > 0 else torch.minimum)(declined, taken)


def at_modes(values: Tensor, modes: Tensor) -> Tensor:
    """values (n, rows, B) and modes (n or 1, m, B or 1) -> (n, m, B) those rows of the values."""
    if modes.shape[0] == modes.shape[2] == 1:
        return values.index_select(1, modes.flatten())
    size = max(values.shape[2], modes.shape[2])
    return values.expand(-1, -1, size).gather(1, modes.expand(len(values), -1, size))


@dataclass(frozen=True, eq=False)
class Modes:
    """The M modes of a contract. The first is today's, and the number M stands for its end.

    Attributes:
        names: of the k variables; a vector has one for each asset.
        values: (M, k).
        times: (D,) the dates on which a mode can change. The last is the maturity.
        entering: (D, M) whether a path can be in each mode as it comes to each of those.
        order: (D, M+1, M+1) whether one mode is surely worth as much as another, just after each
            date; None if that is not known.
    """

    names: tuple[str, ...]
    values: np.ndarray
    times: np.ndarray
    entering: np.ndarray
    order: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.values)

    def possible(self, times: np.ndarray, after: bool) -> np.ndarray:
        """(n, M) whether a path can be in each, just before n times or just after them."""
        slack = 2 * SAME_TIME * self.times[-1] * (1 if after else -1)
        return self.entering[np.searchsorted(self.times[:-1], times + slack)]

    def order_after(self, times: np.ndarray) -> np.ndarray:
        """(n, M+1, M+1) `order` on n of the dates."""
        assert self.order is not None
        return self.order[np.searchsorted((self.times[1:] + self.times[:-1]) / 2, times)]

    def number(self, given: Any) -> int:
        """That of a user's {variable: value}. A variable that is left out has today's value."""
        if not isinstance(given, Mapping) or not given.keys() <= set(self.names):
            raise SettingError(
                "mode must give values to the variables that decisions change, as in "
                f"{self.described(0)}, got {given!r}"
            )
        wanted = list((self.described(0) | dict(given)).values())
        if all(isinstance(each, Real) for each in wanted):
            apart = abs(self.values - np.array(wanted, float)).sum(1)
            if apart.min() < 1e-6:
                return int(apart.argmin())
        ranges = zip(self.names, self.values.min(0), self.values.max(0), strict=True)
        raise SettingError(
            f"mode {dict(given)} cannot be reached by any decisions: "
            + ", ".join(f"{name} runs from {low:g} to {high:g}" for name, low, high in ranges)
        )

    def variables(self, modes: Tensor, like: Tensor) -> dict[str, Tensor]:
        """The value of each in some modes; NaN at the end."""
        table = like.new_tensor(np.pad(self.values, ((0, 1), (0, 0)), constant_values=np.nan))
        return {name: column[modes] for name, column in zip(self.names, table.T, strict=True)}

    def described(self, mode: int) -> dict[str, float]:
        return dict(zip(self.names, self.values[mode].tolist(), strict=True))


class Menu(NamedTuple):
    """The options of n step dates that have the same tree. Any axis but K may be of size 1.

    Attributes:
        amounts: (K, n, M, B) what each pays, from each mode, times the chance of getting that far.
        targets: (K, n, M, B) the mode to which it leads.
        lagged: (K, n, M, B) for each of the contract's lags, the payments in `amounts` that wait.
    """

    steps: tuple[int, ...]
    tree: Tree
    amounts: Tensor
    targets: Tensor
    lagged: tuple[Tensor, ...] = ()

    def onward(self, held: Tensor) -> list[Tensor]:
        """held (n, M+1, B) a series by mode -> (n, M, B) for each option, that at its target."""
        return [at_modes(held, targets) for targets in self.targets]

    def worth(self, held: Tensor) -> list[Tensor]:
        """The value of going on (n, M+1, B) -> that of each option, (n, M, B)."""
        return list(map(torch.add, self.amounts, self.onward(held)))

    def at_best(self, held: Tensor) -> Tensor:
        """For one date: the value of going on (B, M) -> the value before its choices."""
        return folded(self.tree, self.worth(F.pad(held.T, (0, 0, 0, 1))[None]), best)[0].T

    def of(self, rows: slice | list[int]) -> "Menu":
        """That of some of its dates."""
        amounts, targets, *lagged = (x if x.shape[1] == 1 else x[:, rows] for x in self.series)
        steps = tuple(np.array(self.steps)[rows].tolist())
        return Menu(steps, self.tree, amounts, targets, tuple(lagged))

    @property
    def series(self) -> tuple[Tensor, ...]:
        return self.amounts, self.targets, *self.lagged


def on_steps(menus: Sequence[Menu], steps: range) -> list[Menu]:
    """Those of some steps, which are numbered again from 0."""
    rows = ([i for i, step in enumerate(menu.steps) if step in steps] for menu in menus)
    kept = [m if len(r) == len(m.steps) else m.of(r) for m, r in zip(menus, rows, strict=True) if r]
    return [menu._replace(steps=tuple(step - steps.start for step in menu.steps)) for menu in kept]


def side_by_side(parts: Sequence[Menu], sizes: Sequence[int]) -> Menu:
    """One menu from those of several batches, of so many paths."""

    def joined(*series: Tensor) -> Tensor:
        if all(each.shape[3] == 1 for each in series) and max(sizes) > 1:  # No path differs.
            return series[0]
        return torch.cat([x.expand(-1, -1, -1, n) for x, n in zip(series, sizes, strict=True)], 3)

    return parts[0]._replace(
        amounts=joined(*(menu.amounts for menu in parts)),
        targets=joined(*(menu.targets for menu in parts)),
        lagged=tuple(map(joined, *(menu.lagged for menu in parts))),
    )


def typical_amount(menus: Sequence[Menu]) -> Tensor | float:
    """(B or 1, 1) the size of what decisions pay: the mean option, as if dates added like noise."""
    return sum(menu.amounts.mean((0, 1, 2))[:, None] * len(menu.steps) ** 0.5 for menu in menus)
