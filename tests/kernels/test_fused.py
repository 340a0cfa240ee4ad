import math
from itertools import pairwise

import numpy as np
import pytest
import torch

from lightning_fbsde.kernels.compiler import has_compiler
from lightning_fbsde.kernels.fused import Fused
from lightning_fbsde.kernels.perceptron import perceptrons
from lightning_fbsde.kernels.table import Table, interpolated

pytestmark = pytest.mark.skipif(not has_compiler(), reason="needs a C compiler")


@Fused
def functions(x):
    return x.exp(), x.log(), x.erf(), x.erfc(), x.sin(), x.cos(), x.rsqrt(), x.relu()


@Fused
def mixed(a, b, c):
    return torch.where(a < b, a * c, (b - 2).abs() / (1 + c.square())).clamp_max(1.5) - a


@Fused
def step(total, peak, move, decay):
    total = total * decay + move
    return total, peak.clamp_min(total)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def test_functions_agree_with_float64_to_rounding():
    sizes = torch.logspace(-30, math.log10(80), 20_000)
    x = torch.cat([sizes, -sizes, torch.linspace(-10, 10, 20_001)])
    # Relative, then absolute. erfc loses digits with the rounding of x^2.
    errors = [(3e-7, 0), (3e-7, 1e-7), (0, 6e-7), (1e-4, 1e-18), (0, 3e-7), (0, 3e-7)]
    errors += [(2e-7, 0), (0, 0)]
    pairs = zip(functions(x), functions(x.double()), errors, strict=True)
    for ours, exact, (rtol, atol) in pairs:
        torch.testing.assert_close(ours.double(), exact, rtol=rtol, atol=atol, equal_nan=True)
    assert all(functions._loops.values()) and functions._loops


@Fused
def looked_up(place, row, table):
    return interpolated(table, row, place, 7)


def test_a_table_is_interpolated_as_numpy_does_and_never_read_outside():
    table, place, rows = draw(3, 7), 3 + 3 * draw(3, 500), torch.arange(3.0)[:, None]
    place[:, :3] = torch.tensor([math.nan, math.inf, -1e30])
    theirs = [np.interp(at, np.arange(7), row) for at, row in zip(place, table, strict=True)]
    for each in (table, table.double()):
        np.testing.assert_allclose(looked_up(place.to(each), rows, Table(each)), theirs, atol=1e-6)
    assert all(looked_up._loops.values()) and looked_up._loops


def test_functions_pass_on_what_is_not_finite():
    x = torch.tensor([math.nan, math.inf, -math.inf, 0, 100, -200, 1e30, -1e30])
    ours, theirs = functions.stacked(x), torch.stack(functions.formula(x))
    torch.testing.assert_close(ours[:4], theirs[:4], equal_nan=True)
    assert ours[:, 0].isnan().all() and not ours[4:6, 1:3].isfinite().any()


@pytest.mark.parametrize(
    "arguments",
    [
        (draw(37), draw(37, seed=1), 0.5),
        (draw(5, 3, 33).permute(2, 0, 1), draw(5, 1, seed=1), draw(33, 5, 6, seed=2)[..., ::2]),
        (draw(2, 3, 2, 3, 2), draw(2, seed=1), 2),
        (draw(), draw(seed=1), 1),
        (draw(0, 3), draw(3), 1),
    ],
    ids=["flat", "strided", "five axes", "no axes", "empty"],
)
def test_any_layout_gives_what_torch_gives(arguments):
    exact = mixed.formula(*(torch.as_tensor(each).double() for each in arguments))
    torch.testing.assert_close(mixed(*arguments), exact.float())


def test_gradients_still_flow():
    a = torch.tensor([0.1, 3.0], requires_grad=True)
    mixed(a, 1.0, 2.0).sum().backward()
    assert a.grad.tolist() == [1, -1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("time_innermost", [False, True])
def test_a_scan_is_its_recursion(dtype, time_innermost):
    moves = (draw(19, 3, 12).permute(2, 0, 1) if time_innermost else draw(12, 19, 3)).to(dtype)
    start = [moves.new_zeros(19, 3)] * 2
    total, peak = step.scan(start, moves, 1.0)
    expected = torch.cat([0 * moves[:1], moves.cumsum(0)])
    torch.testing.assert_close(total, expected)
    torch.testing.assert_close(peak, expected.cummax(0).values)


def test_an_operation_that_is_not_translated_is_refused():
    with pytest.raises(NotImplementedError, match="cumsum"):
        Fused(lambda x: x.cumsum(0))(torch.ones(3))


@pytest.mark.parametrize("activation", ["relu", "silu"])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("widths", "paths"), [((3, 1), 1), ((7, 13, 128, 5), 53), ((0, 4, 2), 16)])
def test_perceptrons_are_their_matrix_products(activation, shared, widths, paths):
    x = draw(3, widths[0], paths).mT if shared else draw(3, paths, widths[0])
    layers = [
        (draw(3, m, n, seed=m)[0 if shared else ...] / (1 + m) ** 0.5, draw(3, 1, n, seed=n + 1))
        for m, n in pairwise(widths)
    ]
    exact = x.double()
    for depth, (weight, bias) in enumerate(layers):
        exact = getattr(torch.nn.functional, activation)(exact) if depth else exact
        exact = exact @ weight.double() + bias
    torch.testing.assert_close(perceptrons(x, layers, activation), exact.float())
