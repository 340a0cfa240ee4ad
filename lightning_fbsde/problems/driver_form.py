"""What a driver shows of itself when it is tried on random (y, z)."""

import warnings
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.problems.drivers import Driver
from lightning_fbsde.problems.paths import Paths
from lightning_fbsde.problems.payoffs.base import Payoff

# The sizes of y and of z that are tried, as multiples of their natural ones.
_SIZES = (1, 0.01, 0.1, 10)
_DATES = 3
_ROUNDING = 1e-5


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

    The last three are for y and z of the size of the payoff's spread.
    """

    convex: bool = False
    concave: bool = False
    coupled: bool = False
    keeps_sign: bool = False
    vectorises: bool = False
    discount: float = 0.0
    strength: float = 0.0
    bend: float = 0.0

    @property
    def linear(self) -> bool:
        return self.convex and self.concave


DISCOUNTING = DriverForm(convex=True, concave=True, keeps_sign=True, vectorises=True)


def tried(driver: Driver, payoff: Payoff, paths: Paths) -> DriverForm:
    """The form of the driver at some of the dates of these paths, which are on the CPU."""
    trial = _Trial(driver, payoff, paths)
    defects = [trial.defects(*sizes) for sizes in product(_SIZES, _SIZES)]
    y, z = trial.points(1, 1)
    at_zero, maturity = trial.f(0 * y, 0 * z), paths.grid.maturity
    value = trial.paid.mean(0).abs() + 0.05 * trial.spread
    return DriverForm(
        convex=not any((each < 0).any() for each in defects),
        concave=not any((each > 0).any() for each in defects),
        coupled=any(trial.couplings()),
        keeps_sign=bool((at_zero >= 0).all()),
        vectorises=trial.vectorises(y, z),
        discount=maturity * _worst(trial.slopes(y, z, trial.spread / 100, 0).abs()),
        strength=maturity * _worst(trial.z_slopes(y, z).square()),
        bend=maturity * _worst(defects[0].abs() / value),
    )


class _Trial:
    """Attributes:
    paid: (B, V) all that each path pays.
    spread: (V,) its standard deviation, or another size if it has none.
    """

    def __init__(self, driver: Driver, payoff: Payoff, paths: Paths) -> None:
        self._driver, self._state, self._t = driver, driver.state(paths), paths.t
        self._generator = torch.Generator().manual_seed(0)
        self._noise, size = paths.process.noise_size, len(paths.x)
        self.paid = payoff.terminal(paths).reshape(size, -1).to(paths.x.dtype)
        if (flows := type(payoff).cash_flows(payoff, paths)) is not None:
            self.paid = self.paid + flows.sum(1).reshape(size, -1).to(self.paid)
        level, spread = self.paid.mean(0).abs(), self.paid.std(0)
        self.spread = spread.where(spread > 1e-6 * level, level.where(level > 0, 1))
        self._z = self.spread[:, None] / (paths.grid.maturity * self._noise) ** 0.5
        self._dates = torch.linspace(0, paths.grid.steps - 1, _DATES).round().int().tolist()

    def points(self, y_size: float, z_size: float) -> tuple[Tensor, Tensor]:
        """y (B, V) and z (B, V, noise), whose components have a part in common."""
        shape = self.paid.shape
        y = self.paid.mean(0) + self.spread * self._normal(*shape)
        z = (self._normal(*shape, self._noise) + self._normal(*shape, 1)) * (self._z * 0.5**0.5)
        return y_size * (y if y_size == 1 else y * self._normal(*shape)), z_size * z

    def f(self, y: Tensor, z: Tensor) -> Tensor:
        """(dates, B, V)."""
        states = (self._state[:, n].contiguous() for n in self._dates)
        each = zip(self._t[self._dates], states, strict=True)
        return torch.stack([self._driver.f(t, state, y, z) for t, state in each])

    def vectorises(self, y: Tensor, z: Tensor) -> bool:
        dates, states = self._t[self._dates], self._state[:, self._dates].transpose(0, 1)
        points = (each.expand(_DATES, *each.shape).contiguous() for each in (y, z))
        try:
            with warnings.catch_warnings(action="error"):
                at_once = torch.vmap(self._driver.f)(dates, states.contiguous(), *points)
        except Exception:  # As when f branches on t.
            return False
        return torch.allclose(at_once, self.f(y, z), 1e-4, 1e-6 * float(self.spread.max()), True)

    def defects(self, y_size: float, z_size: float) -> Tensor:
        """(dates, B, V) the middle of a chord, less f there: zero if that could be rounding."""
        (y, z), (y2, z2) = self.points(y_size, z_size), self.points(y_size, z_size)
        ends = torch.stack([self.f(y, z), self.f(y2, z2)])
        defect = ends.mean(0) - self.f((y + y2) / 2, (z + z2) / 2)
        size = ends.abs().nan_to_num(0, 0, 0).amax((0, 2), keepdim=True)[0]
        return defect.where(defect.isfinite() & (defect.abs() > _ROUNDING * size), 0)

    def couplings(self) -> Iterator[bool]:
        """Whether drawing half of the values again changes the driver of the others."""
        values = torch.arange(self.paid.shape[1])
        for size, bit, side in product(_SIZES, range(int(values[-1]).bit_length()), (0, 1)):
            (y, z), (y2, z2) = self.points(size, size), self.points(size, size)
            kept = (values >> bit) % 2 == side
            before, after = self.f(y, z), self.f(y.where(kept, y2), z.where(kept[:, None], z2))
            yield not torch.allclose(before[..., kept], after[..., kept], _ROUNDING, 0, True)

    def slopes(self, y: Tensor, z: Tensor, dy: Tensor | float, dz: Tensor | float) -> Tensor:
        """(dates, B, V) the slope of f along (dy, dz), for each hundredth of the spread."""
        return (self.f(y + dy, z + dz) - self.f(y - dy, z - dz)) * (50 / self.spread)

    def z_slopes(self, y: Tensor, z: Tensor) -> Tensor:
        """(dates, B, V) whose mean square is that of |df/dz|."""
        signs = self._normal(*z.shape).sign()
        small = 0.01 * self._z
        return self.slopes(y, z, 0, small * signs) * (self.spread / self._z[:, 0])

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=self.paid.dtype)


def _worst(series: Tensor) -> float:
    """(dates, B, V) -> the highest of the values' means."""
    return float(series.nan_to_num(0, 0, 0).mean((0, 1)).max())
