import pytest
import torch
from scipy import stats

from lightning_fbsde.sampling.draws import normals, uniforms
from tests.helpers import assert_mean

LIKE = torch.zeros(1)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("count", [1001, 1_000_001])
def test_draws_have_their_laws(count):
    normal, uniform = normals(count, 0.5, LIKE, seeded(0)), uniforms(count, LIKE, seeded(0))
    assert normal.shape == uniform.shape == (count,)
    assert 0 <= uniform.min() <= uniform.max() < 1
    assert stats.kstest(normal / 0.5, "norm").pvalue > 1e-4
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def test_normals_have_their_tails_and_are_independent():
    x = normals(4_000_000, 1, LIKE, seeded(1)).double()
    assert_mean(torch.stack([x**2, x**4, x.exp()], 1), [1, 3, torch.e**0.5])
    assert_mean((x.abs() > 4).double(), 2 * stats.norm.sf(4))
    # The two halves share their random bits.
    for a, b in (x.view(2, -1), x.view(-1, 2).T):
        assert_mean(torch.stack([a * b, (a * a - 1) * (b * b - 1), a * (b * b - 1)], 1), 0)


def test_a_generator_repeats_and_moves_on():
    generator = seeded(2)
    first, second = (normals(50_000, 1, LIKE, generator) for _ in range(2))
    assert torch.equal(first, normals(50_000, 1, LIKE, seeded(2)))
    assert_mean(first * second, 0)
