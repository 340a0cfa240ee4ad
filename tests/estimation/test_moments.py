import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lightning_fbsde.estimation.moments import MeanWithError


@given(sizes=st.lists(st.integers(1, 40), min_size=2, max_size=6), offset=st.sampled_from([0, 1e8]))
def test_streaming_equals_one_pass_even_about_a_large_mean(sizes, offset):
    samples = offset + np.random.default_rng(0).normal(size=(sum(sizes), 4, 1))
    metric = MeanWithError(4, 1)
    for batch in torch.from_numpy(samples).split(sizes):
        metric.update(batch)
    moments = metric.moments()
    assert moments.paths == sum(sizes)
    np.testing.assert_allclose(moments.mean, samples.mean(0), rtol=1e-12, atol=1e-12)
    np.testing.assert_allclose(moments.stderr, stats.sem(samples), rtol=1e-5)
