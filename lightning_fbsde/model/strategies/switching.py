"""Any strategy: on each date a tree of choices, whose options move the contract between modes.

Series here are (dates, M, B), as in a `Menu`. With M+1 rows, the last is for the end.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, cast

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.exercise import Choices
from lightning_fbsde.contracts.menus import (
    EXERCISE,
    Choice,
    Menu,
    Modes,
    best,
    folded,
    forks,
    on_steps,
)
from lightning_fbsde.dates.grid import evenly
from lightning_fbsde.model.recursion import Terms
from lightning_fbsde.model.strategies import mode_loss
from lightning_fbsde.model.strategies.base import Continuation, Course, Regression, Strategy
from lightning_fbsde.model.strategies.mode_sums import summed_through, with_ends
from lightning_fbsde.model.strategies.walk import Walk
from lightning_fbsde.sampling.readings import Readings
from lightning_fbsde.tensors import cached, reciprocal_or_zero


@dataclass(frozen=True)
class Switching(Strategy):
    """Attributes:
    picks: for each fork that follows a rule, (n, M, B) whether it is taken on its menu's dates.
    mode: as for a `Walk`.
    """

    picks: Mapping[Choice, Tensor] = field(default_factory=dict)
    mode: int | None = None

    def following(self, continuation: Continuation) -> Self:
        held, alive = continuation(slice(None)).detach(), self.features.alive
        if self.features.problem.nonnegative:  # So no right is given up, or kept, for nothing.
            held = held.clamp(min=1e-30) if alive is None else held.maximum(1e-30 * alive[:-1])
        free = replace(self, picks={}) if self.picks else self
        picks = free._picked(with_ends(held), free._offered)
        for menu in self._menus:
            if self._right.decided is not None and menu.steps[0] == 0:
                for choice, taken in zip(forks(menu.tree), self._right.decided, strict=True):
                    picks[choice][0] = taken
        return replace(self, picks=picks)

    def foreseen_by(self, sign: int) -> Self:
        picks = {choice: x for choice, x in self.picks.items() if choice.sign != sign}
        return self if len(picks) == len(self.picks) else replace(self, picks=picks)

    def exercising(self, dates: Tensor) -> Self:
        picks = dict(self.picks)
        for menu in self._menus:
            for choice in (each for each in forks(menu.tree) if each.name == EXERCISE):
                picks[choice] = picks[choice] & dates.mT[evenly(menu.steps)]
        return replace(self, picks=picks)

    # Values

    def decided(self, step: int, held: Tensor) -> Tensor:
        held = held.expand(-1, self._right.mode_count)
        if step not in self._deciders:
            return held
        return self._deciders[step](F.pad(held.T, (0, 0, 0, 1))).T

    def best(self, readings: Readings, date: int, held: Tensor | None) -> Tensor:
        held = (readings.terminal if held is None else held).expand(-1, self._right.mode_count)
        menus = on_steps(readings.menus, range(date, date + 1))
        return menus[0].at_best(held) if menus else held

    def values(self, terms: Terms) -> Tensor:
        walk = self._in_hindsight(terms).walk
        return summed_through(terms.added.mT, terms.ratio.mT, walk.paid, walk.targets).mT

    def value(self, terms: Terms) -> Tensor:
        if self._foresees and not terms.martingale.requires_grad:
            return self._foreseen(terms)[1][:1].T
        rule = self._in_hindsight(terms)
        added = F.pad(rule.in_mode(terms.added) * rule.walk.going[:-1], (0, 0, 0, 0, 0, 1))
        return (rule.deflator(terms) * (rule.walk.before(rule.walk.paid) + added)).sum(0)

    # Of a rule

    @cached
    def walk(self) -> Walk:
        return Walk(self.features, self._right, self.picks, self.mode)

    def chosen(self, held: Tensor) -> Tensor:
        return (self.walk.paid + with_ends(held).gather(1, self.walk.targets)).mT

    @cached
    def course(self) -> Course:
        return self.walk.course()

    def outcome(self) -> tuple[Tensor | float, Tensor]:
        paid = self.walk.before(self.walk.paid)
        return paid.sum(0) - self.features.terminal, (paid != 0).any(0)

    def in_mode(self, series: Tensor) -> Tensor:
        if series.shape[2] == 1:
            return series
        modes = self.walk.modes[1][: len(series)].clamp(max=series.shape[2] - 1)
        modes = modes.view(*modes.shape, *[1] * (series.ndim - 2))
        return series.gather(2, modes.expand(-1, -1, -1, *series.shape[3:]))

    def deflator(self, terms: Terms) -> Tensor:
        if terms.deflator.shape[2] == 1:
            return terms.deflator
        return F.pad(self.in_mode(terms.ratio).cumprod(0), (0, 0, 0, 0, 1, 0), value=1)

    # Training

    def mean_square(self, errors: Tensor, scale: Tensor) -> Tensor:
        weights = mode_loss.shares(self.features, after=True)[:-1]
        weights = weights * (scale.max() * reciprocal_or_zero(scale)).square()
        return (errors.square().mean(1) * weights).sum(1).mean(0, keepdim=True)

    def regression_loss(self, fit: Regression) -> Tensor:
        return mode_loss.regression_loss(self.features, fit)

    # From values to picks

    @property
    def _right(self) -> Choices:
        return cast(Choices, self.features.problem.exercise)

    @property
    def _menus(self) -> list[Menu]:
        return self.features.menus

    @property
    def _foresees(self) -> bool:
        return any(fork not in self.picks for menu in self._menus for fork in forks(menu.tree))

    def _picked(self, held: Tensor, menus: list[Menu]) -> dict[Choice, Tensor]:
        """Its own picks, and for the other forks what is best given `held` (N+1, M+1, B)."""
        picks = dict(self.picks)

        def decide(choice: Choice, declined: Tensor, taken: Tensor) -> Tensor:
            if choice in self.picks:
                return taken.where(picks[choice], declined)
            picks[choice] = taken > declined if choice.sign > 0 else taken < declined
            return best(choice, declined, taken)

        for menu in menus:
            folded(menu.tree, menu.worth(held[evenly(menu.steps)]), decide)
        return picks

    def _in_hindsight(self, terms: Terms) -> Self:
        """The rule that does on these very paths what foresight would."""
        if not self._foresees:
            return self
        return replace(self, picks=self._picked(self._foreseen(terms)[0], self._offered))

    @torch.no_grad()
    def _foreseen(self, terms: Terms) -> tuple[Tensor, Tensor]:
        """The dynamic programme over modes. Gives what going on is worth, (N+1, M+1, B), and the
        value today, (M, B)."""
        terminal, added = self.features.terminal, terms.added.mT
        held = added.new_zeros(len(added) + 1, added.shape[1] + 1, added.shape[2])
        held[-1, :-1] = terminal.T
        rows, going = held.unbind(), held[:, :-1].unbind()
        ratio, own = terms.ratio.mT, added.unbind()
        for step in reversed(range(len(held))):
            y = self._deciders[step](rows[step]) if step in self._deciders else going[step]
            if step:
                torch.addcmul(own[step - 1], ratio[step - 1], y, out=going[step - 1])
        return held, y

    @cached
    def _offered(self) -> list[Menu]:
        """The menus, where a free choice that is surely no better is made too bad to take."""
        offered = []
        for menu in self._menus:
            amounts = list(menu.amounts)
            for choice in (each for each in forks(menu.tree) if each not in self.picks):
                if self.skip_worthless and isinstance(k := choice.taken, int):
                    worthless = self._worthless(menu, choice, k)
                    if worthless is not None:
                        amounts[k] = amounts[k].where(~worthless, -choice.sign * torch.inf)
            offered.append(menu._replace(amounts=torch.stack(torch.broadcast_tensors(*amounts))))
        return offered

    def _worthless(self, menu: Menu, choice: Choice, k: int) -> Tensor | None:
        """(n, M, B) where it gives a right up for nothing, or where the holder would end for
        nothing a contract that never pays less. None if it never does."""
        modes, idle, found = cast(Modes, self._right.modes), choice.declined, None
        while isinstance(idle, Choice) and idle.sign == choice.sign:
            idle = idle.declined
        if isinstance(idle, int) and modes.order is not None:
            (better, worse), grid = (idle, k)[:: choice.sign], self.features.grid
            times, device = grid.step_dates[list(menu.steps)], menu.targets.device
            order = grid.cached(
                (modes, menu.steps, device),
                lambda: torch.tensor(modes.order_after(times), device=device),
            )
            dates = torch.arange(len(order), device=device)[:, None, None]
            if (kept := order[dates, menu.targets[better], menu.targets[worse]]).any():
                found = kept & (menu.amounts[better] >= menu.amounts[worse])
        ends = menu.targets[k] == len(modes)
        if choice.sign > 0 and self.features.problem.nonnegative and ends.any():
            unpaid = ends & (menu.amounts[k] <= 0)
            found = unpaid if found is None else found | unpaid
        return found

    @cached
    def _deciders(self) -> dict[int, Callable[[Tensor], Tensor]]:
        """For each step with a menu, from `held` (M+1, B) to the value before it, (M, B)."""
        deciders: dict[int, Callable[[Tensor], Tensor]] = {}
        for menu in self._offered:
            dates = len(menu.steps)
            amounts = menu.amounts.expand(-1, dates, -1, -1).unbind(1)
            targets = menu.targets.transpose(0, 1).flatten(1, 2).expand(dates, -1, -1).unbind()
            for row, step in enumerate(menu.steps):
                deciders[step] = partial(self._decide, menu, row, amounts[row], targets[row])
        return deciders

    def _decide(
        self, menu: Menu, row: int, amounts: Tensor, targets: Tensor, held: Tensor
    ) -> Tensor:
        def decide(choice: Choice, declined: Tensor, taken: Tensor) -> Tensor:
            if choice in self.picks:
                return taken.where(self.picks[choice][row], declined)
            return best(choice, declined, taken)

        same = targets.shape[1] == 1
        onward = held.index_select(0, targets[:, 0]) if same else held.gather(0, targets)
        worth = onward.view(len(amounts), -1, held.shape[1]) + amounts
        return folded(menu.tree, worth.unbind(), decide)
