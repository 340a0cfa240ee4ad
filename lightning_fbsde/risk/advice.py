"""What the learned rule says to do along given paths, and what the contract is then worth."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.model.strategies.base import Course
from lightning_fbsde.model.strategies.mode_loss import possible
from lightning_fbsde.model.strategies.stopping import Stopping
from lightning_fbsde.model.strategies.switching import Switching
from lightning_fbsde.problems.problem import Problem
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.settings import SettingError


@dataclass(frozen=True)
class Advice:
    """Each tensor is (N+1, B, P).

    Attributes:
        y: the value before each date's decisions. One right to exercise is taken as never used
            before, and choices as made by the rule.
        exercise: whether to end the contract early.
        choices: by name, whether to take each of a script's choices.
        mode: each variable that decisions change, after them; NaN once they have ended it.
        rule: with choices.
    """

    y: Tensor
    exercise: Tensor
    choices: dict[str, Tensor]
    mode: dict[str, Tensor]
    rule: Switching | None = None

    @property
    def course(self) -> Course | None:
        """What the paths have been through, if the rule has been followed along them."""
        return self.rule.course if self.rule and self.rule.mode is None else None

    def held(self, series: Tensor) -> Tensor:
        """(N+1, B, V, ...) -> (N+1, B, P, ...) in the mode that each date's decisions lead to."""
        if self.rule is None:
            return series
        kept = self.rule.walk.going.to(series.dtype).where(~self.y.isnan(), torch.nan)
        return self.rule.in_mode(series) * kept.view(*kept.shape, *[1] * (series.ndim - 3))


def mode_number(problem: Problem, mode: Any) -> int | None:
    """From a user's {variable: value}."""
    modes = problem.exercise.modes
    if mode is not None and modes is None:
        raise SettingError("mode is for a script with choices, and this contract has none")
    return None if mode is None or modes is None else modes.number(mode)


def advice(features: PathFeatures, held: Tensor, mode: int | None = None) -> Advice:
    """held: (N, B, V) the continuation value. mode: that in which every date is entered."""
    right, y = features.problem.exercise, held.relu() if features.problem.nonnegative else held
    if right.modes is None:
        signals = Stopping(features).signals(y) if right.early else torch.zeros_like(y).bool()
        y, exercise = torch.cat([y, features.terminal[None]]), F.pad(signals, (0, 0, 0, 0, 0, 1))
        y = y if features.exercise is None else features.exercise.where(exercise, y)
        return Advice(y, exercise, {}, {})
    rule = Switching(features, mode=mode).following(held.__getitem__)
    (before, after), end = rule.walk.modes, len(right.modes)
    # The networks have learnt nothing of a mode on a date when no path can be in it.
    known = F.pad(possible(features, after=False), (0, 1), value=1).gather(1, before)[..., None] > 0
    exercise = ((before < end) & (after == end))[..., None] & known
    exercise[-1] = False
    return Advice(
        rule.walk.before(rule.chosen(y).mT).where(known, torch.nan),
        exercise,
        {name: taken & known for name, taken in rule.course.taken.items()},
        right.modes.variables(after[..., None].where(known, end), y),
        rule,
    )
