import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_fbsde import BrownianMotion, PathDataModule, Problem, SquaredIntegral
from lightning_fbsde.sampling.seeds import Purpose, batch_seeds
from tests.helpers import amerasian, assert_mean


@given(seed=st.integers(0, 2**32 - 1), ranks=st.integers(1, 4))
def test_no_two_batches_share_a_seed(seed, ranks):
    seeds = [
        value
        for purpose in Purpose
        for rank in range(ranks)
        for index in (0, 1, 2, 10**6)
        for value in batch_seeds(seed, purpose, index, rank, ranks)
    ]
    assert len(set(seeds)) == len(seeds)
    assert max(seeds) < 2**32


def test_batches_have_the_documented_shapes_and_are_fresh():
    data = PathDataModule(amerasian(3), steps=20, substeps=2, batch_size=8, depth=2, seed=1)
    stream = iter(data.train_dataloader())
    first, second = next(stream), next(stream)
    assert first.history.x.shape == (21, 8, 3)
    assert first.history.exercise.shape == (21, 8, 1)
    assert first.history.signature.shape == (20, 8, 4 + 16)
    assert first.increments.dw.shape == first.increments.gains.shape == (20, 8, 3)
    others = [second, next(iter(data.val_dataloader())), next(iter(data.test_dataloader()))]
    ends = torch.cat([batch.history.x[-1] for batch in (first, *others)])
    assert len(ends.unique(dim=0)) == len(ends)


def test_pieces_are_distinct_and_do_not_depend_on_the_thread_count():
    data = PathDataModule(amerasian(5), substeps=50, seed=1)
    alone = data.batch(Purpose.TRAIN, 0, 500).history
    torch.set_num_threads(2)
    try:
        together = data.batch(Purpose.TRAIN, 0, 500).history
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    torch.testing.assert_close(together.signature, alone.signature, rtol=0, atol=0)
    assert len(alone.x[-1].unique(dim=0)) == 500


@pytest.mark.parametrize("dates", [None, [0.1, 0.45]], ids=["even", "uneven"])
@pytest.mark.parametrize(("dimension", "substeps"), [(1, 3), (2, 3), (25, 1), (25, 2), (25, 3)])
def test_increment_and_area_are_orthonormal(dimension, substeps, dates):
    problem = Problem(BrownianMotion(dimension), SquaredIntegral(), exercise_dates=dates)
    data = PathDataModule(problem, 4, substeps, depth=0, seed=1)
    batch = data.batch(Purpose.TRAIN, 0, 20_000)
    step, span = batch.increments, batch.history.grid.spans(batch.history.x)[1]
    torch.testing.assert_close(step.dw, batch.history.x.diff(dim=0))
    pair = torch.stack([step.dw[1, :, 0], step.area[1, :, 0], step.dw[1, :, -1]], 1) / span.sqrt()
    same, area = float(dimension == 1), float(batch.history.grid.substeps > 1)
    assert_mean(pair[:, :, None] * pair[:, None], [[1, 0, same], [0, area, 0], [same, 0, 1]])
