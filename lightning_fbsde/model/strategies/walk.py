"""From the picks of a rule to amounts and modes.

Series here are (dates, M, B), as in a `Menu`. The mode M is the contract's end.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from lightning_fbsde.contracts.exercise import Choices
from lightning_fbsde.contracts.menus import Choice, Menu, Tree, folded
from lightning_fbsde.dates.grid import evenly
from lightning_fbsde.model.strategies.base import Course
from lightning_fbsde.model.strategies.mode_sums import walked
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import cached


@dataclass(frozen=True)
class Walk:
    """Attributes:
    picks: for every fork, (n, M, B) whether it is taken on its menu's dates.
    mode: that in which every date is entered; None for the one that earlier picks led to.
    """

    features: PathFeatures
    right: Choices
    picks: Mapping[Choice, Tensor]
    mode: int | None = None

    # From each mode

    @cached
    def paid(self) -> Tensor:
        """(N+1, M, B) by the option that is picked, and by maturity."""
        paid = self._resolved(lambda menu: menu.amounts, 0.0)
        paid[-1] += self.features.terminal.T
        return paid

    @cached
    def targets(self) -> Tensor:
        stay = torch.arange(self.right.mode_count, device=self.features.x.device)[:, None]
        return self._resolved(lambda menu: menu.targets, stay)

    # Along each path

    @cached
    def modes(self) -> tuple[Tensor, Tensor]:
        """Each (N+1, B): before each date's decisions, and after them."""
        if self.mode is not None:
            after = self.targets[:, self.mode]
            return torch.full_like(after, self.mode), after
        modes = walked(self.targets)
        return modes[:-1], modes[1:]

    @cached
    def going(self) -> Tensor:
        """(N+1, B, 1)."""
        going = self.modes[1][..., None] < self.right.mode_count
        going[-1] = False
        return going

    def before(self, series: Tensor) -> Tensor:
        """(N+1, M, B) -> (N+1, B, 1) at the mode in which each path comes to each date."""
        modes, last = self.modes[0][:, None], series.shape[1] - 1
        return (series.gather(1, modes.clamp(max=last)) * (modes <= last)).mT

    def course(self) -> Course:
        menus, names = self.features.menus, self.right.names
        taken = {name: torch.zeros_like(self.targets, dtype=torch.bool) for name in names}
        for menu in menus:
            for choice, reached in self._reached(menu.tree, True):
                taken[choice.name][evenly(menu.steps)] |= reached & self.picks[choice]
        lags = range(max((len(menu.lagged) for menu in menus), default=0))
        return Course(
            self.before(self.paid),
            self.going,
            {name: self.before(each) for name, each in taken.items()},
            tuple(self.before(self._resolved(partial(_lagged, i), 0.0)) for i in lags),
        )

    def _resolved(self, series: Callable[[Menu], Tensor], otherwise: Tensor | float) -> Tensor:
        """(N+1, M, B) a series of the menus at the picked options, and `otherwise` with no menu."""
        x, menus = self.features.x, self.features.menus
        like = otherwise if isinstance(otherwise, Tensor) else x
        whole = like.new_empty(len(x), self.right.mode_count, x.shape[1])
        whole[sorted(set(range(len(x))).difference(*(menu.steps for menu in menus)))] = otherwise
        for menu in menus:
            whole[evenly(menu.steps)] = folded(
                menu.tree, series(menu), lambda fork, no, yes: yes.where(self.picks[fork], no)
            )
        return whole

    def _reached(self, tree: Tree, here: Tensor | bool) -> Iterator[tuple[Choice, Tensor | bool]]:
        if isinstance(tree, Choice):
            yield tree, here
            yield from self._reached(tree.taken, here & self.picks[tree])
            yield from self._reached(tree.declined, here & ~self.picks[tree])


def _lagged(lag: int, menu: Menu) -> Tensor:
    return menu.lagged[lag]
