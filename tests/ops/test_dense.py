import itertools

import pytest
import reference
import torch
from reference import assert_close, full, random_factors

import torch_genten as genten

ops = torch.ops.genten
SHAPES = [(4, 5), (9, 8, 3), (2, 30, 2), (3, 1, 4, 5), (6, 5, 2, 3, 2, 2), (2, 2, 2, 40)]


def check(x, factors, weights=None):
    entries = x.to_sparse()
    for mode in range(-1, x.dim()):
        out = ops.mttkrp(x, factors, mode, weights)
        assert out.is_contiguous()
        expected = reference.mttkrp(entries.indices(), entries.values(), factors, mode, weights)
        assert_close(out, expected)


@pytest.mark.parametrize("shape", [*SHAPES, (3, 0, 2)])
@pytest.mark.parametrize("rank", [0, 1, 7])
def test_matches_reference(dtype, shape, rank):
    factors = random_factors(shape, rank, dtype)
    check(torch.randn(shape, dtype=dtype), factors, torch.randn(rank, dtype=dtype))


def test_any_strides_and_integer_entries():
    x = torch.randn(3, 4, 5, 6, dtype=torch.float64)
    views = [x.permute(order) for order in itertools.permutations(range(4))]
    for view in (*views, x[:, ::2, 1:], x[:1].expand(3, 4, 5, 6), x > 0, (9 * x).int()):
        check(view, [factor.T.contiguous().T for factor in random_factors(view.shape, 3)])


def test_neither_a_copy_nor_a_large_khatri_rao_product_is_made():
    x = torch.randn(40, 3, 3, 40, dtype=torch.float64).permute(3, 0, 1, 2)
    factors = random_factors(x.shape, 16)
    with torch.profiler.profile(profile_memory=True) as profiler:
        for mode in range(4):
            ops.mttkrp(x, factors, mode)
    assert 0 < max(event.self_cpu_memory_usage for event in profiler.events()) < x.nbytes / 4


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("options", [{}, {"init": "svd"}, {"l2": 0.1}, {"fixed_modes": [0]}])
def test_cp_als_equals_the_sparse_run(shape, options):
    x = torch.randn(shape, dtype=torch.float64)
    options = {"init": random_factors(shape, 2), "seed": 0, "max_iter": 5, "tol": 0} | options
    before = x.clone()
    found, expected = (genten.cp_als(tensor, 2, **options) for tensor in (x, x.to_sparse()))
    torch.testing.assert_close(full(*found), full(*expected))
    assert found.fit == pytest.approx(expected.fit, abs=1e-9)
    assert torch.equal(x, before)


def test_cp_als_agrees_with_tensorly():
    import tensorly
    from tensorly.decomposition import parafac

    x, start = torch.randn(30, 20, 3, 3).double(), random_factors((30, 20, 3, 3), 70)
    model = genten.cp_als(x, 70, init=start, max_iter=4, tol=0)
    with tensorly.backend_context("pytorch"):
        expected = parafac(x, 70, n_iter_max=4, init=(torch.ones(70).double(), start), tol=0)
    torch.testing.assert_close(full(*model), full(*expected))


def test_nan_is_refused_with_its_coordinate():
    x = torch.ones(4, 3, 2).permute(2, 0, 1)
    x[1, 3, 0] = torch.nan
    with pytest.raises(ValueError, match=r"nan at coordinate \(1, 3, 0\)"):
        genten.cp_als(x, 2)
