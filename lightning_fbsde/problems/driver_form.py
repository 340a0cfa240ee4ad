"""What a driver shows of itself when it is tried on random (y, z)."""

import warnings
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.contracts.menus import typical_amount
from lightning_fbsde.problems.trial import Trial

# The sizes of y and of z that are tried, as multiples of their natural ones.
_SIZES = (1, 0.01, 0.1, 10)
# Every size is tried on a few dates, and the natural one on many.
_FEW_DATES, _MANY_DATES = 3, 50
_ROUNDING = 1e-5

# y (..., B, V) and z (..., B, V, noise).
Point = tuple[Tensor, Tensor]
# The driver at such a point on each of some dates, (dates, B, V).
OnDates = Callable[[Tensor, Tensor], Tensor]


class DriverForm(NamedTuple):
    """The default claims nothing.

    Attributes:
        convex, concave: whether no pair of points (y, z) showed otherwise. Both, if it is linear.
        coupled: whether the driver of one value of a vector Y reads another.
        keeps_sign: whether f(t, x, 0, 0) >= 0, so that Y is not negative if no payment is.
        vectorises: whether `torch.vmap` can take it over many dates at once.
        discount: the maturity times the mean of |df/dy|.
        strength: the maturity times the mean of |df/dz|^2.
        bend: the maturity times the mean distance of f from its chords, over the mean payoff.
        rates: the least and the most of -df/dy.

    The last four are for y and z of the size of the payoff's spread.
    """

    convex: bool = False
    concave: bool = False
    coupled: bool = False
    keeps_sign: bool = False
    vectorises: bool = False
    discount: float = 0.0
    strength: float = 0.0
    bend: float = 0.0
    rates: tuple[float, float] = (0.0, 0.0)

    @property
    def linear(self) -> bool:
        return self.convex and self.concave


DISCOUNTING = DriverForm(convex=True, concave=True, keeps_sign=True, vectorises=True)


def tried(trial: Trial) -> DriverForm:
    """The form of the trial's driver."""
    points, maturity = _Points(trial), trial.grid.maturity
    few, many = points.on_dates(_FEW_DATES), points.on_dates(_MANY_DATES)
    bends = [defects(few, points.draw(*s), points.draw(*s)) for s in product(_SIZES, _SIZES)]
    y, z = points.draw()
    dy, dz = points.spread / 100, points.z_size / 100 * points.normal(*z.shape).sign()
    y_slopes = (few(y + dy, z) - few(y - dy, z)) / (2 * dy)
    z_slopes = (few(y, z + dz) - few(y, z - dz)) * (50 / points.z_size[:, 0])
    bends.append(defects(many, (y, z), points.draw()))
    pairs = [(few, points.draw(s, s), points.draw(s, s)) for s in _SIZES]
    value = points.paid.mean(0).abs() + 0.05 * points.spread
    slopes = ((many(y + dy, z) - many(y - dy, z)) / (2 * dy)).nan_to_num(0, 0, 0)
    return DriverForm(
        convex=not any((each < 0).any() for each in bends),
        concave=not any((each > 0).any() for each in bends),
        coupled=any(couples(*each) for each in (*pairs, (many, (y, z), points.draw()))),
        keeps_sign=bool((many(0 * y, 0 * z) >= 0).all()),
        vectorises=points.vectorises(y, z),
        discount=maturity * _worst(y_slopes.abs()),
        strength=maturity * _worst(z_slopes.square()),
        bend=maturity * _worst(bends[0].abs() / value),
        rates=(-float(slopes.max()), -float(slopes.min())),
    )


def defects(f: OnDates, one: Point, other: Point) -> Tensor:
    """(dates, B, V) the middle of a chord, less f there: zero if that could be rounding."""
    ends = torch.stack([f(*one), f(*other)])
    defect = ends.mean(0) - f((one[0] + other[0]) / 2, (one[1] + other[1]) / 2)
    # Near a root, f is far smaller than the terms that cancel in it.
    terms = torch.cat([ends, f(0 * one[0], 0 * one[1])[None]])
    size = terms.abs().nan_to_num(0, 0, 0).amax((0, 2), keepdim=True)[0]
    return defect.where(defect.isfinite() & (defect.abs() > _ROUNDING * size), 0)


def couples(f: OnDates, one: Point, other: Point) -> bool:
    """Whether moving half of the values to the other point changes the driver of the rest."""
    (y, z), values = one, torch.arange(one[0].shape[-1], device=one[0].device)
    for bit, side in product(range((len(values) - 1).bit_length()), (0, 1)):
        kept = (values >> bit) % 2 == side
        before, after = f(y, z), f(y.where(kept, other[0]), z.where(kept[:, None], other[1]))
        if not torch.allclose(before[..., kept], after[..., kept], _ROUNDING, 0, True):
            return True
    return False


def has_its_slopes(trial: Trial) -> bool:
    """False if, where f is seen to be straight, its gradient often has another slope."""
    points = _Points(trial)
    f, (y, z) = points.on_dates(_MANY_DATES), points.draw()
    steps = (points.spread / 100 + 0 * y, points.z_size / 100 * points.normal(*z.shape))
    for dy, dz in ((steps[0], 0 * z), (0 * y, steps[1])):
        left, middle, right = (f(y + k * dy, z + k * dz) for k in (-1, 0, 1))
        with torch.enable_grad():  # Each path's own step along the line, to get its own slope.
            k = y.new_zeros(len(y), 1, requires_grad=True)
            moved = f(y + k * dy, z + k[..., None] * dz).sum()
            slope = torch.autograd.grad(moved, k)[0][:, 0] if moved.requires_grad else 0
        rise, bend = ((right - left) / 2).sum((0, 2)), (right + left - 2 * middle).abs().sum((0, 2))
        # A shorter step shows a wave that the first has jumped over.
        near = (f(y + 0.3 * dy, z + 0.3 * dz) - f(y - 0.3 * dy, z - 0.3 * dz)).sum((0, 2)) / 0.6
        bend = bend + (near - rise).abs()
        rounding = 1e-5 * middle.abs().sum((0, 2))
        straight = bend <= 0.02 * rise.abs() + rounding
        if (
            straight & ((rise - slope).abs() > 0.1 * rise.abs() + 4 * rounding)
        ).float().mean() > 0.1:
            return False
    return True


class _Points:
    """Random (y, z) of a size that suits a trial's payoff.

    Attributes:
        paid: (B, V) all that each path pays.
        spread: (V,) its standard deviation, or another size if it has none.
        z_size: (V, 1) that of each component of a hedge that explains it.
    """

    def __init__(self, trial: Trial) -> None:
        paths, payoff, self._driver = trial.paths(), trial.problem.payoff, trial.problem.driver
        self._state, self._t = self._driver.state(paths), paths.t
        self._generator = torch.Generator().manual_seed(0)
        self._noise, size = paths.process.noise_size, len(paths.x)
        self.paid = payoff.terminal(paths).reshape(size, -1).to(paths.x.dtype)
        if (flows := type(payoff).cash_flows(payoff, paths)) is not None:
            self.paid = self.paid + flows.sum(1).reshape(size, -1).to(self.paid)
        self.paid = self.paid + typical_amount(payoff.choice_menus(paths))
        level, spread = self.paid.mean(0).abs(), self.paid.std(0)
        self.spread = spread.where(spread > 1e-6 * level, level.where(level > 0, 1))
        self.z_size = self.spread[:, None] / (paths.grid.maturity * self._noise) ** 0.5

    def draw(self, y_size: float = 1, z_size: float = 1) -> Point:
        """y (B, V) and z (B, V, noise), whose components have a part in common."""
        shape = self.paid.shape
        y = self.paid.mean(0) + self.spread * self.normal(*shape)
        z = (self.normal(*shape, self._noise) + self.normal(*shape, 1)) * (self.z_size * 0.5**0.5)
        return y_size * (y if y_size == 1 else y * self.normal(*shape)), z_size * z

    def on_dates(self, most: int) -> OnDates:
        """The driver on up to that many step dates before the maturity."""
        each = [(self._t[n], self._state[:, n].contiguous()) for n in self._dates(most)]
        return lambda y, z: torch.stack([self._driver.f(t, state, y, z) for t, state in each])

    def vectorises(self, y: Tensor, z: Tensor) -> bool:
        dates = self._dates(_FEW_DATES)
        states = self._state[:, dates].transpose(0, 1).contiguous()
        points = (each.expand(len(dates), *each.shape).contiguous() for each in (y, z))
        try:
            with warnings.catch_warnings(action="error"):
                at_once = torch.vmap(self._driver.f)(self._t[dates], states, *points)
        except Exception:  # As when f branches on t.
            return False
        in_turn = self.on_dates(_FEW_DATES)(y, z)
        return torch.allclose(at_once, in_turn, 1e-4, 1e-6 * float(self.spread.max()), True)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=self.paid.dtype).to(self.paid)

    def _dates(self, most: int) -> list[int]:
        steps = len(self._t) - 1
        return torch.linspace(0, steps - 1, min(most, steps)).round().int().tolist()


def _worst(series: Tensor) -> float:
    """(dates, B, V) -> the highest of the values' means."""
    return float(series.nan_to_num(0, 0, 0).mean((0, 1)).max())
