"""A driver along each step, and its tangents there."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_fbsde.dates.calendar import SAME_TIME
from lightning_fbsde.sampling.batch import PathFeatures
from lightning_fbsde.sampling.readings import Readings
from lightning_fbsde.tensors import dot, full_precision

# A smaller chance of survival counts as none.
_FAINTEST = 1e-6


class Plane(NamedTuple):
    """The driver's value f and its slopes a and b at a point (y, z).

    b has the shape of z, (..., V, noise), and the rest that of y, (..., V). For a system, a and b
    are Jacobians, (..., V, V) and (..., V, V, noise), with a row for each value's driver.
    """

    y: Tensor
    z: Tensor
    f: Tensor
    a: Tensor
    b: Tensor

    @property
    def source(self) -> Tensor:
        """The plane's height at (0, 0)."""
        return self.at(0 * self.y, 0 * self.z)

    @property
    def coupled(self) -> bool:
        return self.a.ndim > self.f.ndim

    def at(self, y: Tensor, z: Tensor) -> Tensor:
        return self.f + self.rise(y - self.y, z - self.z)

    def rise(self, dy: Tensor, dz: Tensor) -> Tensor:
        if self.coupled:
            dy, dz = dy[..., None, :], dz[..., None, :, :]
        rise = self.a * dy + dot(self.b, dz)
        return rise.sum(-1) if self.coupled else rise

    def part(self, *index: int | slice | None) -> "Plane":
        return Plane(*(field[index] for field in self))


class Piece(NamedTuple):
    """A part of every step.

    Attributes:
        start, end: the tangents at its two dates.
        dt: (N, 1, 1) its length.
        dw: (N, B, 1, noise).
    """

    start: Plane
    end: Plane
    dt: Tensor
    dw: Tensor


class DriverSteps:
    """f for a contract that is alive. Under a sampling drift h it is f - z h.

    coupled: whether the tangents are those of a system.
    """

    def __init__(self, features: PathFeatures, coupled: bool = False) -> None:
        problem, t = features.problem, features.grid.times(features.x)
        self._features, self._coupled = features, coupled
        self._f, self._drift = problem.driver.f, features.sampling_drift
        if problem.exercise.mode_count > 1:
            self._f = partial(_for_each_mode, problem.driver.f)
        self._vectorises = problem.driver_form.vectorises
        self._state = _savable(_state_of(features).contiguous())
        # f may jump on a date, as a curve's forward does, so a step keeps just within its two.
        self._times = tuple(map(_savable, (t[:-1] * (1 + SAME_TIME), t[1:] * (1 - 2 * SAME_TIME))))

    def one(self, n: int, y: Tensor, z: Tensor, end: bool = False) -> Tensor:
        """(B, V) at the start of step n, or at its end."""
        with full_precision(y.device):
            f = self._f(self._times[end][n], self._state[n + end], y, z)
        return f if self._drift is None else f - (z * self._drift[n, :, None]).sum(2)

    def each(self, y: Tensor, z: Tensor, end: bool = False) -> Tensor:
        """(N, B, V) the same for every step, given y (N, B, V) and z (N, B, V, noise)."""
        f = self._each(*self._ends(end), y, z)
        return f if self._drift is None else f - (z * self._drift[:, :, None]).sum(3)

    def income(self, end: bool = False) -> Tensor:
        """(N, B, V) f where y and z are zero."""
        features = self._features
        y = features.terminal.new_zeros(features.grid.steps, *features.terminal.shape)
        return self.each(y, y.new_zeros(*y.shape, features.problem.process.noise_size), end)

    def later(self, share: float, y: Tensor, z: Tensor) -> Tensor:
        """(N, B, V) f with the state of each step's start, when that share of the step is gone."""
        return self._each(self._times[0].lerp(self._times[1], share), self._state[:-1], y, z)

    def planes(self, y: Tensor, z: Tensor, end: bool = False) -> Plane:
        """The tangents of `each`."""
        return self._planes(*self._ends(end), y, z)

    def pieces(self, whole: Piece) -> Iterator[Piece]:
        """The parts of each step, in order: one, unless the paths are refined."""
        states, dw, grid = (
            self._features.driver_path,
            self._features.driver_noise,
            self._features.grid,
        )
        if states is None or dw is None:
            yield whole
            return
        count, start = len(dw) // grid.steps, whole.start
        t = _savable(grid.refined(count).fine_times(dw)[:: grid.substeps])
        for j in range(1, count + 1):
            end = whole.end
            if j < count:
                there = _savable(states[j::count].contiguous())
                end = self._planes(t[j::count], there, start.y, start.z)
            yield Piece(
                start, end, t.diff()[j - 1 :: count, None, None], dw[j - 1 :: count, :, None]
            )
            start = end

    def inner_plane(self, n: int, rows: slice, inner: Readings, y: Tensor, z: Tensor) -> Plane:
        """The tangent at the end of step n on J continuations of each of some paths, (b, J, ...).

        y (b, V) and z (b, V, noise) are those of the paths.
        """
        state = _savable(_state_of(inner)[0].contiguous())
        y, z = (each.repeat_interleave(len(state) // len(each), 0) for each in (y, z))
        flat = _tangent(lambda y, z: self._f(self._times[1][n], state, y, z), y, z)
        plane = Plane(*(field.unflatten(0, (rows.stop - rows.start, -1)) for field in flat))
        return plane if self._drift is None else _shifted(plane, self._drift[n, rows, None, None])

    def _ends(self, end: bool) -> tuple[Tensor, Tensor]:
        return self._times[end], self._state[1:] if end else self._state[:-1]

    def _planes(self, t: Tensor, states: Tensor, y: Tensor, z: Tensor) -> Plane:
        plane = _tangent(lambda y, z: self._each(t, states, y, z), y, z, self._coupled)
        return plane if self._drift is None else _shifted(plane, self._drift[:, :, None])

    def _each(self, t: Tensor, states: Tensor, y: Tensor, z: Tensor) -> Tensor:
        arguments = (t, states, y.contiguous(), z.contiguous())
        with full_precision(y.device):
            if self._vectorises:
                return torch.vmap(self._f)(*arguments)
            return torch.stack(list(map(self._f, *(each.unbind() for each in arguments))))


def per_unit(
    y: Tensor, z: Tensor, alive: Tensor | None, dates: int | slice
) -> tuple[Tensor, Tensor]:
    """Y and Z at some dates, given that the contract is alive, which is what the driver reads."""
    if alive is None:
        return y, z
    factor = torch.where(alive[dates] > _FAINTEST, 1 / alive[dates], 0)
    return y * factor, z * factor[..., None]


def _for_each_mode(
    f: Callable[..., Tensor], t: Tensor, state: Tensor, y: Tensor, z: Tensor
) -> Tensor:
    """The driver is that of one value, so it gets each mode as a path of its own."""
    states = state[:, None].expand(-1, y.shape[1], -1).flatten(0, 1)
    return f(t, states, y.reshape(-1, 1), z.flatten(0, 1)[:, None]).reshape(y.shape)


def _state_of(readings: Readings) -> Tensor:
    return readings.x if readings.driver_state is None else readings.driver_state


def _tangent(
    driver: Callable[[Tensor, Tensor], Tensor], y: Tensor, z: Tensor, coupled: bool = False
) -> Plane:
    y, z = y.detach(), z.detach()
    with torch.inference_mode(False), torch.enable_grad(), full_precision(y.device):
        point = [each.clone().requires_grad_() for each in (y, z)]
        f = driver(*point)
        rows = [
            torch.autograd.grad(row.sum(), point, retain_graph=coupled, materialize_grads=True)
            if f.requires_grad
            else (torch.zeros_like(y), torch.zeros_like(z))
            for row in (f.unbind(-1) if coupled else [f])
        ]
    a, b = (
        (torch.stack(each, y.ndim - 1) for each in zip(*rows, strict=True)) if coupled else rows[0]
    )
    # A root has no slope at zero, where an untrained Z is.
    return Plane(y, z, f.detach(), a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0))


def _shifted(plane: Plane, drift: Tensor) -> Plane:
    f = plane.f - (plane.z * drift).sum(-1)
    if plane.coupled:
        drift = drift[..., None, :] * torch.eye(f.shape[-1]).to(f)[..., None]
    return plane._replace(f=f, b=plane.b - drift)


def _savable(tensor: Tensor) -> Tensor:
    """Autograd cannot save a tensor that was made while evaluating."""
    with torch.inference_mode(False):
        return tensor.clone() if tensor.is_inference() else tensor
