import numpy as np
import pytest
import torch
from scipy.stats import qmc

from lightning_fbsde import TimeGrid
from lightning_fbsde.sampling.noise import Noise
from lightning_fbsde.sampling.points import SobolPoints, leading_directions
from lightning_fbsde.sampling.sobol import SCRAMBLES, Scrambles
from tests.helpers import assert_mean

LIKE = torch.empty(0)


def points_of(scramble, count, dimension=6, seed=0):
    return Scrambles(dimension, seed).integers(0, count * SCRAMBLES)[scramble::SCRAMBLES] / 2**30


@pytest.mark.parametrize("scramble", [0, 17])
def test_each_scramble_fills_the_same_boxes_as_scipy_s_points(scramble):
    ours, theirs = points_of(scramble, 1024), qmc.Sobol(6, scramble=False).random(1024)
    for pair in [(0, 1), (2, 5)]:
        for across in range(11):
            bins, square = (2**across, 2 ** (10 - across)), [(0, 1)] * 2
            counts = [np.histogram2d(*each[:, pair].T, bins, square)[0] for each in (ours, theirs)]
            assert np.array_equal(*(np.sort(each, None) for each in counts))


def test_any_rows_are_those_of_the_whole_sequence():
    scrambles = Scrambles(3, 1)
    whole = scrambles.integers(0, 20_000)
    for first, count in [(0, 1), (5, 4091), (4095, 2), (7001, 12_999)]:
        assert np.array_equal(scrambles.integers(first, count), whole[first : first + count])


def test_a_point_is_normal_and_independent_of_the_other_scrambles():
    rows = torch.stack([Scrambles(2, seed).normals(4200, 2, LIKE).flatten() for seed in range(800)])
    assert_mean(rows, 0)
    assert_mean(rows[:, :, None] * rows[:, None], torch.eye(4))


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize(
    ("grid", "noises"),
    [
        (TimeGrid(2, 1, 1), 1),
        (TimeGrid(1, 2, 2, (0, 1e-4, 0.3, 0.9, 1)), 2),
        (TimeGrid(3, 7, 2), 3),
    ],
)
def test_the_increments_keep_their_law(grid, noises, by_time):
    torch.manual_seed(0)
    random, size = np.random.default_rng(0), 2**15
    mix, exposure = (
        random.normal(size=(noises, noises)),
        random.normal(size=(grid.fine_steps, noises)),
    )
    directions = leading_directions(grid, exposure, mix @ mix.T)
    root = torch.tensor(np.diff(grid.dates)).sqrt().float()[:, None]
    drawn = torch.randn(size, *exposure.shape) * root
    drawn = drawn.permute(1, 2, 0).contiguous().permute(2, 0, 1) if by_time else drawn
    placed = SobolPoints.along(directions, grid, 0, size, LIKE).placed(0, Noise(drawn, None), 0)
    z = (placed.dw / root).flatten(1).double()
    # The largest of up to 900 entries, each with an error of at most that of random numbers.
    assert (z.T @ z / size - torch.eye(z.shape[1])).abs().max() < 5 * (2 / size) ** 0.5
    # The best linear fit is the first coordinate, so it is all but free of noise.
    fit = (placed.dw * torch.tensor(exposure) / root**2).sum((1, 2))
    assert fit.mean().abs() < 0.1 * fit.std() / size**0.5


def test_a_hedge_that_shows_nothing_leaves_the_bridge():
    directions = leading_directions(TimeGrid(1, 4, 1), np.zeros((4, 1)), np.zeros((1, 1)))
    assert abs(directions[:2, :, 0]) == pytest.approx(0.5)
    assert directions[1, :, 0].sum() == pytest.approx(0, abs=1e-12)
