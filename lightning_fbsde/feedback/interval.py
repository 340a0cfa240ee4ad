"""From the measured parts of a problem with feedback to its value and its interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from lightning_fbsde.estimation.bias import american
from lightning_fbsde.estimation.bias.extrapolation import Tail, tail
from lightning_fbsde.estimation.bias.levels import RATIO
from lightning_fbsde.estimation.moments import NORMAL_95, Moments
from lightning_fbsde.feedback.levels import Base
from lightning_fbsde.markets.controlled import ControlledProcess

# The series of `Holding` falls short most where the policy itself gains little. So the part that it
# does not gain counts twice, and this share of the whole is added.
_MARGIN = 0.15


@dataclass(frozen=True)
class Interval:
    """Attributes:
    changes: (2, V) from each grid to the next, as `Base.moments` has them.
    holding: for a control that may act at any time, what the policy loses on every second date
        alone, and further on every fourth; and under Euler's scheme, what it gains on `RATIO`
        times as many.
    left: (V,) what the networks' errors may still add: a policy's loss, or Newton's remainder.
    left_error: (V,) its standard error, if it is a dual's gap.
    today: (V,) what exercise pays today, if it is allowed.
    """

    base: Base
    changes: Sequence[Moments]
    holding: Sequence[Moments]
    left: Tensor
    left_error: Tensor | None
    today: Tensor | None

    @cached_property
    def sign(self) -> int:
        """+1 if a control maximises, -1 if it minimises, and 0 if there is none."""
        process = self.base.context.problem.process
        return process.sign if isinstance(process, ControlledProcess) else 0

    @cached_property
    def tail(self) -> Tail | None:
        return tail(self.changes) if self.changes else None

    @cached_property
    def value(self) -> Moments:
        """(2, V) that of the learned feedback, if it acted at all times."""
        if self.tail is None:
            return self.base.moments
        *earlier, last = self.changes
        return reduce(Moments.plus, earlier, self.base.moments).plus(last, 1 + self.tail.weight)

    @cached_property
    def step_bias(self) -> Tensor:
        """(V,) what the extrapolation leaves in doubt."""
        return torch.zeros_like(self.left) if self.tail is None else self.tail.bias.amax(0)

    @cached_property
    def step_loss(self) -> Tensor:
        """(V,) what acting at all times gains the best control, beyond what it gains the policy.

        The first is the series of the policy's losses, continued the other way. A policy that was
        trained on these dates may gain far less than that on finer ones.
        """
        if not self.holding:
            return torch.zeros_like(self.left)
        best = american.distance(american.Thinning(*self.holding[:2]))
        own = self.sign * (self.value.mean - self.base.moments.mean)[0]
        for gain in self.holding[2:]:
            own = (gain.mean - gain.stderr) * RATIO / (RATIO - 1)
        return 2 * (best - own).relu() + _MARGIN * best

    @property
    def loss(self) -> Tensor:
        """(V,) what the best control may gain on the policy; zero if there is no control."""
        return abs(self.sign) * self.left + self.step_loss

    @cached_property
    def distance(self) -> Tensor:
        """(V,) what exercise between the step dates may add, for whoever exercises."""
        thinning = self.base.measured.thinning
        return torch.zeros_like(self.left) if thinning is None else american.distance(thinning)

    @cached_property
    def bias(self) -> Tensor:
        """(V,) the error to either side that is not noise."""
        return self.step_bias + self.left * (self.sign == 0)

    @cached_property
    def bounds(self) -> tuple[Tensor, Tensor]:
        """(2, V) the lower and the upper bound, and their standard errors."""
        order = list(self.base.context.problem.exercise.ordered(0, 1))
        mean, error = (
            self.value.mean[order] + self._towards(self.sign, self.loss),
            self.value.stderr[order],
        )
        if self.left_error is not None:
            error = error.hypot(self._towards(self.sign, self.left_error))
        return self._or_today(mean), error * (self._or_today(mean) == mean)

    @property
    def y0(self) -> Tensor:
        return self.bounds[0].mean(0)

    @property
    def stderr(self) -> Tensor:
        return self.bounds[1].amax(0)

    @cached_property
    def ends(self) -> Tensor:
        """(V, 2) the 95% interval."""
        right, order = self.base.context.problem.exercise, self.bounds[0].new_tensor([[-1], [1]])
        mean = self.value.mean[list(right.ordered(0, 1))] + self._towards(self.sign, self.loss)
        error = self.value.stderr[list(right.ordered(0, 1))].maximum(self.bounds[1])
        reach = order * (NORMAL_95 * error + self.bias) + self._towards(right.sign, self.distance)
        return self._or_today(mean + reach).T

    @property
    def half_width(self) -> Tensor:
        return self.ends.diff()[:, 0] / 2

    def _towards(self, sign: int, size: Tensor) -> Tensor:
        """(V,) -> (2, V) a move of the upper end up (sign +1), or of the lower end down."""
        return torch.stack([-size * (sign < 0), size * (sign > 0)])

    def _or_today(self, values: Tensor) -> Tensor:
        right = self.base.context.problem.exercise
        return values if self.today is None else right.better(values, self.today)
