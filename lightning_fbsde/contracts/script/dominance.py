"""Which modes are surely worth at least as much as others, such as those with more rights.

One mode dominates another if, whatever is decided in the other, the same formula can be paid in it,
and it goes on to a mode that dominates again. This is proven, and not tried on paths.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, reduce

import numpy as np

from lightning_fbsde.contracts.menus import Choice, Tree, forks
from lightning_fbsde.contracts.script.stage import Stage

# Pairs of modes times pairs of options, over all dates. Beyond this it is not worth knowing.
_MOST_WORK = 2e8


def dominance(
    dates: Sequence[tuple[float, Stage | None]],
    modes: np.ndarray,
    targets: Callable[[Stage, np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """(D, M+1, M+1) whether one mode dominates another, just after each date. The last is the end.

    modes: (M, k) their variables. targets: as `ModeTable.targets`.
    """
    size, times = len(modes) + 1, defaultdict(list)
    for time, stage in dates:
        if stage is not None:
            times[stage].append(time)
    ways = (len(own) * (2 * len([*forks(s.tree)]) + 1) ** 2 * s.cases for s, own in times.items())
    if size**2 * (len(dates) + sum(ways)) > _MOST_WORK:
        return None
    options = {}
    for stage, own in times.items():
        formulas, leads = stage.formulas(modes, np.array(own)), targets(stage, np.array(own))
        for row, time in enumerate(own):
            options[time] = formulas[:, row], leads[:, min(row, leads.shape[1] - 1)]
    order = np.ones((len(dates), size, size), bool)
    for row in reversed(range(1, len(dates))):
        time, stage = dates[row]
        order[row - 1] = np.eye(size, dtype=bool)
        before = (
            order[row, :-1, :-1] if stage is None else _before(stage, *options[time], order[row])
        )
        order[row - 1, :-1, :-1] = before
    return order


def _before(
    stage: Stage, formulas: np.ndarray, targets: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """(M, M) from the options' formulas (K, M) and targets (K, M, C), and the order after them."""

    @cache
    def at_least(one: Tree, other: Tree) -> np.ndarray:
        if isinstance(other, Choice) and other.sign > 0:
            return at_least(one, other.declined) & at_least(one, other.taken)
        if isinstance(one, Choice) and one.sign < 0:
            return at_least(one.declined, other) & at_least(one.taken, other)
        if isinstance(one, int) and isinstance(other, int):
            onward = after[targets[one][:, None], targets[other]].all(2)
            return onward & (formulas[one][:, None] == formulas[other])
        pairs = [(way, other) for way in _ways(one)] + [(one, way) for way in _ways(other)]
        return reduce(np.logical_or, (at_least(*pair) for pair in pairs))

    return at_least(stage.tree, stage.tree)


def _ways(tree: Tree) -> list[Tree]:
    return [tree.declined, tree.taken] if isinstance(tree, Choice) else []
