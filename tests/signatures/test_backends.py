import importlib.util
import os
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_fbsde import SettingError
from lightning_fbsde.signatures.backend import load_backend
from lightning_fbsde.signatures.expanding import ExpandingSignature

# CI builds signatory, and must fail if it is missing.
needs_signatory = pytest.mark.skipif(
    not importlib.util.find_spec("signatory") and not os.environ.get("CI"),
    reason="run `make signatory`",
)
LIBRARIES = ["pysiglib", pytest.param("signatory", marks=needs_signatory)]
pytestmark = pytest.mark.filterwarnings("error:Detected a non-contiguous")


def random_path(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("backend", [*LIBRARIES, "torch"])
def test_corner_matches_the_signature_worked_out_on_paper(backend):
    # Flat for one unit of time, then up by 6 in the next: exp(a) exp(a + 6b).
    corner = torch.tensor([5.0, 5, 11]).reshape(1, 1, 3, 1)
    library = load_backend(backend, "cpu")
    signature = library.sign(corner, 2, 3)[0]
    expected = [2, 6, 2, 9, 3, 18, 4 / 3, 7, 4, 24, 1, 6, 6, 36]
    assert signature[0].tolist() == pytest.approx(expected, abs=1e-5)
    # Baker-Campbell-Hausdorff, on the Lyndon words a, b, ab, aab and abb.
    logarithm = library.logarithm(signature, 2, 3)[0]
    assert logarithm.tolist() == pytest.approx([2, 6, 6 / 2, (6 - 6) / 12, 36 / 12], abs=1e-5)


@pytest.mark.parametrize("backend", LIBRARIES)
@given(
    dimension=st.integers(1, 3),
    depth=st.integers(1, 5),
    steps=st.integers(2, 4),
    substeps=st.integers(1, 3),
    log=st.booleans(),
)
def test_values_and_gradients_agree(backend, dimension, depth, steps, substeps, log):
    outcomes = []
    for name in ("torch", backend):
        path = random_path(3, steps * substeps + 1, dimension).requires_grad_()
        transform = ExpandingSignature(depth, log, name)
        features = transform(path, steps)
        assert features.shape == (steps, 3, transform.size(dimension))
        (features * random_path(*features.shape)).sum().backward()
        outcomes.append((features, path.grad, transform(path.detach(), steps)))
    torch.testing.assert_close(*outcomes)


@needs_signatory
@pytest.mark.parametrize("log", [False, True])
def test_chained_windows_equal_signing_each_from_time_zero(log):
    import signatory

    path = random_path(4, 13, 2)
    time = torch.linspace(0, 1, 13, dtype=torch.float64).expand(4, -1)[..., None]
    augmented = torch.cat([time, path], 2)
    sign = signatory.logsignature if log else signatory.signature
    windows = ExpandingSignature(4, log, "torch")(path, 4)
    assert not windows[0].any()
    for n in range(1, 4):
        torch.testing.assert_close(windows[n], sign(augmented[:, : 3 * n + 1], 4))


@pytest.mark.parametrize("substeps", [1, 2, 100])
@pytest.mark.parametrize("depth", [1, 2, 3])
def test_one_asset_in_float32_matches_a_library_in_float64(depth, substeps):
    path = 100 + random_path(8, 4 * substeps + 1, 1).cumsum(1).float()
    ours = ExpandingSignature(depth, backend="torch")(path, 4)
    exact = ExpandingSignature(depth, backend="pysiglib")(path.double(), 4)
    assert ((ours - exact).abs() <= 1e-5 * exact.abs().amax(1, keepdim=True)).all()


@pytest.mark.parametrize(
    "path",
    [random_path(101, 401, 5), torch.ones(2, 9, 1, dtype=torch.float64)],
    ids=["signed in parts", "constant"],
)
def test_large_and_degenerate_batches_agree_in_values_and_gradients(path):
    outcomes = []
    for name in ("torch", "pysiglib"):
        features = ExpandingSignature(3, backend=name)(path.requires_grad_(), 4)
        outcomes.append((features, torch.autograd.grad(features.square().sum(), path)))
    torch.testing.assert_close(*outcomes)


@pytest.mark.parametrize("clock", [None, torch.linspace(0, 1, 13, dtype=torch.float64) ** 2])
def test_depth_one_is_the_start_of_a_librarys_depth_two_and_needs_only_the_steps(clock):
    path, transform = random_path(3, 13, 2), ExpandingSignature(1)
    exact = ExpandingSignature(2, backend="pysiglib")(path, 4, clock)[..., :3]
    torch.testing.assert_close(transform(path, 4, clock), exact)
    torch.testing.assert_close(transform(path[:, ::3], 4, clock), exact)


def test_many_windows_chain_like_few():
    path, transform = random_path(2, 101, 2), ExpandingSignature(3)
    torch.testing.assert_close(transform(path, 100)[::10], transform(path, 10))


def test_auto_picks_a_backend_for_the_device():
    assert load_backend("auto", "cpu").NAME == "pysiglib"
    assert load_backend("auto", "cuda").NAME == "torch"


def test_a_missing_backend_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "signatory", None)
    monkeypatch.delitem(sys.modules, "lightning_fbsde.signatures.signatory_backend", raising=False)
    with pytest.raises(SettingError, match="make signatory"):
        load_backend.__wrapped__("signatory", "cpu")
