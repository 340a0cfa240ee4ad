"""How the errors of many modes count in training. Series are (dates, M, B), as in a `Menu`."""

from collections.abc import Iterator
from functools import partial

import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.menus import Choice, Menu, best, folded
from lightning_fbsde.dates.grid import evenly
from lightning_fbsde.model.strategies.base import Regression, closeness
from lightning_fbsde.model.strategies.mode_sums import with_ends
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.tensors import reciprocal_or_zero


def possible(features: PathFeatures, after: bool) -> Tensor:
    """(N+1, M) one where a path can be in that mode, before a date's decisions or after."""
    grid, modes = features.grid, features.problem.exercise.modes
    assert modes is not None
    return grid.constant(
        (modes, after), partial(modes.possible, grid.step_dates, after), features.x
    )


def shares(features: PathFeatures, after: bool) -> Tensor:
    """The same, summing to one on each date."""
    ones = possible(features, after)
    return ones * reciprocal_or_zero(ones.sum(1, keepdim=True))


def margins(features: PathFeatures, held: Tensor) -> Iterator[tuple[Menu, dict[Choice, Tensor]]]:
    """For each fork, (n, M, B) by how much taking it is better for its side, given the
    continuation value (N, B, M)."""
    rows = with_ends(held)
    for menu in features.menus:
        found: dict[Choice, Tensor] = {}
        folded(menu.tree, menu.worth(rows[evenly(menu.steps)]), partial(_margin, found))
        yield menu, found


def stakes(features: PathFeatures, realised: Tensor) -> Tensor:
    """(N,) the spread of the difference between two options, from what paths went on to pay."""
    squares, weights = realised.new_zeros(len(realised) + 1), shares(features, after=False)
    for menu, found in margins(features, realised):
        for margin in found.values():
            squares[evenly(menu.steps)] += (margin.var(2) * weights[evenly(menu.steps)]).sum(1)
    return squares[:-1].sqrt()


def regression_loss(features: PathFeatures, fit: Regression) -> Tensor:
    """An error that two options share changes no decision, so their difference counts too."""
    assert fit.stakes is not None
    loss = (fit.squares.mean(1) * shares(features, after=True)[:-1]).sum()
    wrong, sizes = with_ends(fit.errors), F.pad(fit.stakes[:, 0], (0, 0, 0, 1))
    weights = shares(features, after=False) * reciprocal_or_zero(sizes).square()
    for menu, found in margins(features, fit.held):
        steps = evenly(menu.steps)
        parts: dict[Choice, Tensor] = {}
        folded(menu.tree, menu.onward(wrong[steps]), partial(_difference, menu, found, parts))
        for choice, difference in parts.items():
            close = 1 + closeness(found[choice] * reciprocal_or_zero(sizes.max()))
            loss = loss + ((difference.square() * close).mean(2) * weights[steps]).sum()
    return loss / len(fit.errors)


def _margin(found: dict[Choice, Tensor], choice: Choice, no: Tensor, yes: Tensor) -> Tensor:
    found[choice] = yes - no if choice.sign > 0 else no - yes
    return best(choice, no, yes)


def _difference(
    menu: Menu,
    margins: dict[Choice, Tensor],
    found: dict[Choice, Tensor],
    choice: Choice,
    no: Tensor,
    yes: Tensor,
) -> Tensor:
    """Notes that of two errors, and passes on the error of the way that is taken."""
    found[choice] = yes - no
    return no if choice is menu.tree else yes.where(margins[choice] > 0, no)
