"""What the price does between two fine dates, given both: the Brownian bridge."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from lightning_fbsde.contracts.statistics import Reduction, reduced
from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.dates.grid import TimeGrid
from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.markets.base import Process

# A step cannot plausibly reach both levels if its spread is under this share of their distance.
_APART = 0.2
_MOST_IMAGES = 9
_BRIEF = 20 * SAME_TIME


@dataclass
class Bridge:
    """Each method gives (B, F+1): one entry for today, then one for the fine step up to each date.

    `sign` is +1 for a maximum or a ceiling, and -1 for a minimum or a floor, of the first price.
    A step with a jump is a bridge up to the price just before it. The first eight attributes are
    those of `Paths`.

    Attributes:
        asked: whether anything was, even if only the grid is known.
        used: the quantities that were worked out.
        levels: by sign, the barriers whose chance of a touch was asked for.
    """

    process: Process
    grid: TimeGrid
    x: Tensor
    uniform: Tensor | None = None
    opening: Tensor | None = None
    known: int = 0
    jumps: Tensor | None = None
    stretch: Tensor | None = None
    asked: bool = field(default=False, init=False)
    used: set[str] = field(default_factory=set, init=False)
    levels: dict[int, float] = field(default_factory=dict, init=False)

    def extremes(self, sign: int) -> Tensor:
        """A draw of the extreme."""
        price, self.asked = self.x[..., 0], True
        if self.uniform is None:
            return price
        self.used.add("maximum" if sign > 0 else "minimum")
        left = price[:, :-1]
        if self.opening is not None:
            left = torch.cat([self.opening[:, None], left[:, 1:]], 1)
        # Opposite draws: a step with a deep minimum seldom has a high maximum.
        tail = 1 - self.uniform if sign < 0 else self.uniform.clamp(min=1e-12)
        spread = -2 * self._between(self.process.step_variance(self.grid, self.x)) * tail.log()
        extreme = self.process.bridge_extreme(left, self._ends[..., 0], spread, sign)
        if self.jumps is not None:
            extreme = (torch.maximum if sign > 0 else torch.minimum)(extreme, price[:, 1:])
        return torch.cat([price[:, :1], extreme], 1)

    def touch_chance(self, sign: int, level: float) -> Tensor:
        """exp(-2 a b / variance), with a and b the distances of the two ends from the level."""
        price, self.levels[sign], self.asked = self.x[..., 0], level, True
        if self.uniform is None:
            return (sign * (price - level) >= 0).to(price.dtype)
        self.used.add("ceiling" if sign > 0 else "floor")
        chance = torch.empty_like(price)
        chance[:, 0] = sign * (price[:, 0] - level) >= 0
        chance[:, 1:] = _touch_chance(*self._gaps(sign, level))
        return chance if self.jumps is None else chance.masked_fill(sign * (price - level) >= 0, 1)

    def jumped_over(self, sign: int, level: float) -> Tensor | float:
        """The chance that the level was passed by a jump, and not touched before it."""
        if self.jumps is None or self.uniform is None:
            return 0.0
        beyond = sign * (self.x[..., 0] - level) >= 0
        return beyond * F.pad(1 - _touch_chance(*self._gaps(sign, level)), (1, 0))

    def exit_chance(self, low: float, high: float) -> Tensor:
        """The chance of a touch of either level: that of each, less the images in the other."""
        before = set(self.used)
        either = self.touch_chance(-1, low) + self.touch_chance(1, high)
        if self.uniform is None or not self.process.proves("exact_steps"):
            return either.clamp(max=1)
        self.used = before | {"corridor"}
        scale = self.process.bridge_scale
        width, (left, right, variance) = scale.level(high) - scale.level(low), self._gaps(-1, low)
        reach = float(torch.as_tensor(variance).max()) ** 0.5 / width
        if reach < _APART:
            return either.clamp(max=1)
        a, b = left.clamp(0, width), right.clamp(0, width)
        for n in range(1, min(math.ceil(3 * reach), _MOST_IMAGES) + 1):
            w = n * width
            far = ((a + w) * (b + w), (width - a + w) * (width - b + w))
            for sign, products in ((1, far), (-1, (w * (w + b - a), w * (w + a - b)))):
                for product in products:
                    either[:, 1:] += sign * torch.exp(-(2 * product / variance).clamp(max=40))
        # A step that starts or ends outside, or is far longer than the corridor is wide.
        inside = (a * (width - a) * b * (width - b) > 0) & (
            variance < (width * _MOST_IMAGES / 3) ** 2
        )
        if self.jumps is not None:
            inside &= (self.x[:, 1:, 0] > low) & (self.x[:, 1:, 0] < high)
        either[:, 1:] = either[:, 1:].where(inside, 1)
        return either.clamp(0, 1)

    def touch_lead(self, sign: int, level: float) -> Tensor:
        """The mean time from the first touch to the end of the step, if there is a touch."""
        *gaps, variance = self._gaps(sign, level)
        near, far = (abs(gap) / (2 * variance) ** 0.5 for gap in gaps)
        # The mean hitting time of a Brownian bridge, as a share of its length.
        share = (math.sqrt(math.pi) * near * torch.special.erfcx(near + far)).clamp(max=1)
        lead = F.pad((1 - share) * self.spans_before_a_touch(), (1, 0))
        return lead if self.jumps is None else lead * (1 - self.jumped_over(sign, level))

    def spans_before_a_touch(self) -> Tensor:
        """(F,) the time in each fine step during which the price can move up to a level. A step
        that ends with a dividend is a mere moment, so a touch in it comes from that dividend."""
        grid, dividends = self.grid, self.process.jump_times

        def compute() -> np.ndarray:
            spans = np.diff(grid.dates)
            paying = np.isin(np.arange(1, grid.fine_steps + 1), grid.positions(dividends))
            return spans * ~(paying & (spans < _BRIEF * grid.maturity))

        return grid.constant(("before a touch", dividends), compute, self.x)

    def any_beyond(self, sign: int, levels: Tensor) -> Tensor:
        """A draw of whether any price reaches its level (assets,), as if they were independent.
        An asset with no level has an infinite one."""
        if len(levels) == 1:
            return sign * (self.extremes(sign) - levels) >= 0
        prices, self.asked = self.x[..., : self.process.price_count], True
        beyond = (prices >= levels if sign > 0 else prices <= levels).any(2)
        if self.uniform is None:
            return beyond
        self.used |= {"touches", "maximum"} if sign > 0 else {"touches"}

        def room(prices: Tensor) -> Tensor:
            distance = self.process.bridge_scale.distance(prices, levels) * -sign
            return distance.relu().where(levels.isfinite(), math.inf)

        clear = room(prices)
        ends = clear[:, 1:] if self.jumps is None else room(self._ends[..., : len(levels)])
        variances = self.process.price_variances(self.grid, self.x).clamp(min=1e-30)
        variances = variances if self.stretch is None else variances * self.stretch
        survival = (-torch.expm1(-2 * ends * clear[:, :-1] / variances)).prod(2)
        draw = self.uniform if sign > 0 else 1 - self.uniform
        return beyond | F.pad(self._unseen(1 - survival) > draw, (1, 0))

    @property
    def exact(self) -> bool:
        """Whether what was asked for has the right joint law, if the process's steps have.

        One extreme, barrier or corridor has. Two barriers taken apart have not, unless no fine step
        can plausibly reach both. Nor has anything if there are jumps, whose times were rounded up.
        """
        if self.jumps is not None:
            return not self.used
        if self.used - {"corridor"} != {"floor", "ceiling"}:
            return len(self.used) <= 1 and "touches" not in self.used
        levels = self.x.new_tensor([self.levels[-1], self.levels[1]])
        width = self.process.bridge_scale.coordinate(levels).diff()
        return bool(((_APART * width) ** 2 > self.process.step_variance(self.grid, self.x)).all())

    def _gaps(self, sign: int, level: float) -> tuple[Tensor, Tensor, Tensor | float]:
        """How far inside a level the first price is: at the start of each fine step (B, F), and at
        its end (B, F). Then the variance on the way to it."""
        scale = self.process.bridge_scale
        gaps = scale.inside(self.x[..., 0], sign, level)
        left = gaps[:, :-1]
        if self.opening is not None:
            opening = scale.inside(self.opening, sign, level)
            left = torch.cat([opening[:, None], left[:, 1:]], 1)
        variance = self.process.crossing_variance(self.grid, self.x, gaps.clamp(min=0).mul_(sign))
        right = gaps[:, 1:] if self.jumps is None else scale.inside(self._ends[..., 0], sign, level)
        return left, right, self._between(variance) + 1e-30

    @cached_property
    def _ends(self) -> Tensor:
        """(B, F, state) the state at the end of each fine step, before its jumps."""
        if self.jumps is None:
            return self.x[:, 1:]
        jumps = cast(Tensor, self._unseen(self.jumps.mT)).mT
        return self.process.after_jump(self.x[:, 1:], -jumps)

    def _between(self, variance: Tensor | float) -> Tensor | float:
        """The first price's variance over each fine step, as far as it acts between the dates."""
        return self._unseen(variance if self.stretch is None else variance * self.stretch[..., 0])

    def _unseen(self, series: Tensor | float) -> Tensor | float:
        """A series (..., F), with zeros for the steps that are `known`."""
        if not self.known:
            return series
        return series * (torch.arange(self.grid.fine_steps, device=self.x.device) >= self.known)


@Fused
def _touch_chance(left: Tensor, right: Tensor, variance: Tensor) -> Tensor:
    return (-2 * left.relu() * right.relu() / variance).clamp_min(-40).exp()


@dataclass
class RefinedBridge(Bridge):
    """The same from the bridge of a finer grid, whose dates include these."""

    finer: Bridge = field(kw_only=True)

    def extremes(self, sign: int) -> Tensor:
        return self._coarsened(self.finer.extremes(sign), "max" if sign > 0 else "min")

    def touch_chance(self, sign: int, level: float) -> Tensor:
        return 1 - self._coarsened(1 - self.finer.touch_chance(sign, level), "prod")

    def exit_chance(self, low: float, high: float) -> Tensor:
        return 1 - self._coarsened(1 - self.finer.exit_chance(low, high), "prod")

    def jumped_over(self, sign: int, level: float) -> Tensor | float:
        over = self.finer.jumped_over(sign, level)
        if not isinstance(over, Tensor):
            return over
        # Only the first touch within each of these steps counts.
        ratio = self.finer.grid.fine_steps // self.grid.fine_steps
        clear = 1 - self.finer.touch_chance(sign, level)[:, 1:].unflatten(1, (-1, ratio))
        before = F.pad(clear[..., :-1].cumprod(2), (1, 0), value=1).flatten(1)
        return self._coarsened(over * F.pad(before, (1, 0)), "sum")

    def any_beyond(self, sign: int, levels: Tensor) -> Tensor:
        return self._coarsened(self.finer.any_beyond(sign, levels), "max")

    def _coarsened(self, series: Tensor, how: Reduction) -> Tensor:
        ratio = self.finer.grid.fine_steps // self.grid.fine_steps
        return torch.cat([series[:, :1], reduced(series[:, 1:], ratio, how)], 1)
