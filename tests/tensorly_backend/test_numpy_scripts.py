"""What a script passes under TensorLy's NumPy backend gives the same result under ours."""

import numpy as np
import pytest
import scipy.sparse
import sparse as pydata
import tensorly as tl
import torch
import xarray
from tensorly import decomposition
from tensorly.contrib import sparse as tl_sparse
from tensorly.contrib.sparse.decomposition import parafac as sparse_parafac

RNG = np.random.default_rng(0)
COUNTS, KNOWN = RNG.poisson(1.0, (7, 6, 5)), RNG.random((7, 6, 5)) < 0.8
X, START = COUNTS.astype(float), [RNG.random((n, 2)) for n in COUNTS.shape]


def values(backend, name, x, **options):
    options = {"rank": np.int64(2), "init": "random", "random_state": 0, "n_iter_max": 5} | options
    with tl.backend_context(backend):
        solve = sparse_parafac if name == "contrib" else getattr(decomposition, name)
        return tl.to_numpy(tl.cp_to_tensor(solve(x, **options)))


@pytest.mark.parametrize("x", [X, COUNTS, pydata.COO.from_numpy(COUNTS)], ids=type)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("parafac", {"init": "svd"}),
        ("parafac", {"init": (None, START)}),
        ("parafac", {"mask": KNOWN}),
        ("non_negative_parafac", {"mask": KNOWN.astype(int)}),
        ("non_negative_parafac_hals", {}),
        ("constrained_parafac", {"non_negative": True}),
    ],
)
def test_decompositions(x, name, options):
    x = x * KNOWN if "mask" in options else x
    dense = (x.todense() if isinstance(x, pydata.COO) else x).astype(float)
    fresh = {"init": (None, list(START))} if options.get("init") == (None, START) else {}
    expected = values("numpy", name, dense, **options | fresh)
    np.testing.assert_allclose(values("torch_genten", name, x, **options), expected, atol=1e-6)


def test_masks_of_every_kind():
    expected = values("numpy", "parafac", X * KNOWN, mask=KNOWN)
    found = values("torch_genten", "parafac", torch.tensor(X * KNOWN), mask=torch.tensor(KNOWN))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    masked = np.ma.masked_invalid(np.where(KNOWN, X, np.nan))
    np.testing.assert_allclose(values("torch_genten", "parafac", masked), expected, atol=1e-9)
    with pytest.raises(ValueError, match="takes no mask"):
        values("torch_genten", "constrained_parafac", masked)


def test_contrib_sparse():
    with tl.backend_context("torch_genten"):
        x = tl_sparse.tensor(pydata.COO.from_numpy(X))
        assert x.is_sparse
    found = values("torch_genten", "contrib", x)
    np.testing.assert_allclose(found, values("numpy", "parafac", X), atol=1e-9)


def test_tensor_and_other_functions():
    unfolded, full = tl.unfold(X, 1), tl.cp_to_tensor((None, START))
    with tl.backend_context("torch_genten"):
        for array in (scipy.sparse.csr_array(X[0]), xarray.DataArray(X[0]), X[0, ::-1][::-1]):
            assert tl.tensor(array).to_dense().tolist() == X[0].tolist()
        assert tl.tensor(scipy.sparse.coo_array(X)).is_sparse
        assert tl.tensor(COUNTS, dtype="float32").dtype == torch.float32
        assert tl.tensor(COUNTS, dtype=float).dtype == torch.float64
        assert tl.unfold(X, 1).tolist() == unfolded.tolist()
        assert tl.norm(X).item() == pytest.approx(np.linalg.norm(X))
        np.testing.assert_allclose(tl.cp_to_tensor((None, START)), full)
        tl.tensor(X).zero_()
    assert X.any()


def test_a_complex_sparse_norm_is_refused_and_never_wrong():
    x = torch.tensor([[1 + 1j]]).to_sparse().requires_grad_()
    with tl.backend_context("torch_genten"), pytest.raises(TypeError, match="use a real"):
        tl.norm(x)
