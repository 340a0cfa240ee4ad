from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_fbsde.signatures.expanding import ExpandingSignature
from lightning_fbsde.signatures.fading import FadingSignature
from lightning_fbsde.signatures.memory import Memory
from tests.helpers import assert_mean
from tests.signatures.test_backends import LIBRARIES, random_path

MATURITY = 2.0


def fading(depth, scales, log=False, backend="torch"):
    return FadingSignature(depth, log, backend, memory=Memory(scales, MATURITY))


def uneven(points):
    return torch.linspace(0, 1, points, dtype=torch.float64) ** 1.5


def parts(transform, path, *args):
    """The expanding signature; and by scale, the faded one without its time, and the variation."""
    features, dimension = transform(path, *args), path.shape[2]
    assert features.shape[2] == transform.size(dimension)
    scales, own = len(transform.memory), ExpandingSignature(transform.depth, transform.log)
    sizes = [own.size(dimension), scales * dimension, scales * dimension]
    whole, *rest = features.split([*sizes, features.shape[2] - sum(sizes)], 2)
    mixed, root, higher = (p.unflatten(2, (scales, p.shape[2] // scales)) for p in rest)
    mixing = transform.memory.decorrelated(torch.eye(scales).to(path)[None])[0].T
    return whole, torch.cat([mixing.inverse() @ mixed, higher], 3), root.square()


def by_quadrature(clock, path, scale, depth):
    """The iterated integrals of exp(-(t - u) / scale) d(u, X_u), by the trapezoid rule."""
    u = np.interp(np.arange(400 * (len(clock) - 1) + 1) / 400, np.arange(len(clock)), clock)
    x = np.stack([u, *(np.interp(u, clock, column) for column in path.T)])
    moves = np.diff(x) * np.exp(-(u[-1] - (u[1:] + u[:-1]) / 2) * MATURITY / scale)
    integrals = {(): np.ones(len(u))}
    for word in (w for k in range(1, depth + 1) for w in product(range(len(x)), repeat=k)):
        inner = integrals[word[:-1]]
        integrals[word] = np.append(0, ((inner[1:] + inner[:-1]) / 2 * moves[word[-1]]).cumsum())
    return [values[-1] for values in integrals.values()][1:]


@pytest.mark.parametrize("backend", [*LIBRARIES, "torch"])
@pytest.mark.parametrize(
    ("depth", "dimension", "even"), [(1, 2, False), (3, 1, True), (4, 2, False)]
)
def test_it_matches_a_quadrature_of_its_definition(backend, depth, dimension, even):
    path, transform = random_path(1, 13, dimension), fading(depth, (0.3, 1.5), backend=backend)
    clock = torch.linspace(0, 1, 13, dtype=torch.float64) if even else uneven(13)
    _, faded, variation = parts(transform, path, 4, None if even else clock)
    assert not faded[0].any()
    for step, (k, scale) in product((1, 3), enumerate(transform.memory.scales)):
        t, x = clock[: 3 * step + 1].numpy(), path[0, : 3 * step + 1].numpy()
        exact = by_quadrature(t, x, scale, depth)[1:]
        np.testing.assert_allclose(faded[step, 0, k], exact, atol=1e-4)
        squares = np.pad(np.diff(x, axis=0) ** 2, ((1, 0), (0, 0))).cumsum(0)
        exact = by_quadrature(t, squares, scale, 1)[1:]
        np.testing.assert_allclose(variation[step, 0, k], exact, atol=1e-4)


@pytest.mark.parametrize("log", [False, True])
def test_it_nears_the_plain_signature_as_the_scale_grows(log):
    path, transform = random_path(3, 13, 2), fading(3, (1e2, 1e4, 1e300), log)
    plain = ExpandingSignature(3, log, "pysiglib")(path, 4, uneven(13))
    whole, faded, _ = parts(transform, path, 4, uneven(13))
    torch.testing.assert_close(whole, plain)
    errors = (faded - plain[:, :, None, 1:]).abs().amax((0, 1, 3)).tolist()
    assert errors[1] == pytest.approx(errors[0] / 100, rel=0.05)
    assert errors[2] < 1e-9 < errors[1]


@pytest.mark.parametrize("backend", LIBRARIES)
@given(depth=st.integers(1, 4), steps=st.integers(2, 4), log=st.booleans())
def test_backends_agree_in_values_and_gradients(backend, depth, steps, log):
    outcomes = []
    for name in ("torch", backend):
        path = random_path(3, 2 * steps + 1, 2).requires_grad_()
        features = fading(depth, (0.2, 3.0), log, name)(path, steps)
        (features * random_path(*features.shape)).sum().backward()
        outcomes.append((features, path.grad))
    torch.testing.assert_close(*outcomes)


def test_the_first_level_of_a_brownian_path_is_uncorrelated_across_scales():
    path = random_path(10_000, 201, 1).cumsum(1) / 200**0.5
    first = fading(1, (0.1, 0.15, 0.25))(path, 2)[1, :, 2:5]
    assert_mean((first[:, :, None] * first[:, None]).flatten(1), torch.eye(3).flatten(), bias=0.03)


def test_gradients_match_differences():
    path = random_path(1, 7, 1).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: fading(3, (0.5,))(x, 3, uneven(7)), path)


def test_many_windows_chain_like_few_in_float32():
    path, transform = 100 + random_path(2, 301, 1).cumsum(1), fading(2, (1e-3, 0.05, 1.0))
    exact, ours = transform(path, 3, uneven(301)), transform(path.float(), 150, uneven(301).float())
    torch.testing.assert_close(ours[::50].double(), exact, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("scale", [1e-300, 1e-9, 1e300])
@pytest.mark.parametrize("steps", [1, 3])
def test_extreme_scales_and_still_paths_give_finite_values_and_gradients(scale, steps):
    path = torch.cat([torch.ones(1, 7, 1), random_path(1, 7, 1).float()]).requires_grad_()
    features = fading(2, (scale,))(path, steps) + 0 * path.sum()
    assert features.isfinite().all()
    assert torch.autograd.grad(features.sum(), path)[0].isfinite().all()


def test_a_moved_start_is_no_recent_move():
    path, transform = random_path(2, 9, 1), fading(2, (0.5,))
    here, moved = (
        parts(transform, path, 4, None, origin) for origin in (None, path.new_full((1,), 7))
    )
    torch.testing.assert_close(moved[1:], here[1:])
    torch.testing.assert_close(moved[0][1:, :, 1], path[:, 2:-1:2, 0].T - 7)
