import pytest
import reference
import torch

import torch_genten as genten
from torch_genten.solvers.data import solver_tensor
from torch_genten.solvers.starts import eigen
from torch_genten.solvers.starts.initial import make_start
from torch_genten.tensors import unfolding


@pytest.mark.parametrize(("shape", "nnz"), [((6, 5, 4), 60), ((300, 9, 200), 20_000)])
@pytest.mark.also_on("torch")
def test_svd_start_is_the_unfoldings_singular_vectors(monkeypatch, shape, nnz):
    monkeypatch.setattr(unfolding, "_CHUNK_FIBERS", 100)
    x = reference.sparse(*reference.random_coo(shape, nnz, skew=3), shape)
    start = make_start(genten.prepare(x)._tensor, 3, "svd", 0)
    for mode, factor in enumerate(start.factors):
        matrix = x.to_dense().movedim(mode, 0).flatten(1)
        expected = torch.linalg.svd(matrix, full_matrices=False).U[:, :3]
        torch.testing.assert_close(
            (expected.T @ factor).abs(), torch.eye(3).double(), atol=1e-6, rtol=0
        )


@pytest.fixture
def every_tensor_is_large(monkeypatch):
    monkeypatch.setattr(eigen, "_SMALL_CELLS", 0)
    monkeypatch.setattr(eigen, "_SMALL_NONZEROS", 0)
    monkeypatch.setattr(unfolding, "_CHUNK_FIBERS", 100)


@pytest.mark.parametrize("dense", [False, True])
def test_on_a_large_tensor_it_captures_nearly_as_much(every_tensor_is_large, dtype, dense):
    shape = (300, 9, 200)
    indices, values = reference.random_coo(shape, 20_000, dtype, skew=4)
    x = reference.sparse(indices * 2, values.abs(), [2 * length for length in shape])
    tensor = solver_tensor(x.to_dense() if dense else x, 5)
    for mode, factor in enumerate(make_start(tensor, 5, "svd", 0).factors):
        matrix = x.to_dense().movedim(mode, 0).flatten(1)
        torch.testing.assert_close(factor.T @ factor, torch.eye(5, dtype=dtype), atol=2e-3, rtol=0)
        best = torch.linalg.eigvalsh(matrix @ matrix.T)[-5:].sum()
        assert (factor.T @ matrix).square().sum() > 0.98 * best


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", [0, 1e-30, 1, 1e30])
def test_a_large_tensor_of_lower_rank_than_is_asked(every_tensor_is_large, dtype, scale):
    x = scale * reference.full(torch.ones(1), reference.random_factors((40, 50, 60), 1))
    for tensor in (x.to(dtype), x.to(dtype).to_sparse()):
        assert genten.cp_als(tensor, 4, init="svd", seed=0).fit > 0.998


def count_products(multiply, counts):
    return lambda vectors: counts.append(1) or multiply(vectors)


@pytest.mark.parametrize("coupled", [0, 5, 200])
def test_slices_that_share_no_fiber_need_no_iteration(coupled):
    """Their eigenvalues lie close together, among those of a block of coupled rows."""
    block = torch.randn(coupled, 3).double()
    block *= torch.tensor([1.1, 0.9995, 0.5]) / block.norm(dim=0)
    matrix = torch.block_diag(torch.linspace(0, 1, 800).double().diag(), block @ block.T)
    counts = []
    multiply = count_products(matrix.mm, counts)
    plan = eigen.SvdPlan(True, torch.float64, 800)
    vectors = eigen.singular_vectors(
        multiply, plan, len(matrix), 4, torch.Generator(), matrix.device
    )
    expected = torch.linalg.eigvalsh(matrix).flip(0)[:4]
    torch.testing.assert_close(vectors.T @ matrix @ vectors, expected.diag())
    assert len(counts) < 10


def test_lanczos_gives_up_on_eigenvalues_that_it_cannot_tell_apart():
    """Those of a long cycle crowd just below 4, and any mix of their vectors is as good."""
    counts = []
    multiply = count_products(lambda v: 2 * v + v.roll(1, 0) + v.roll(-1, 0), counts)
    plan = eigen.SvdPlan(True, torch.float64, 6000)
    vectors = eigen.singular_vectors(
        multiply, plan, 3000, 2, torch.Generator(), torch.device("cpu")
    )
    assert len(counts) < 60
    assert (vectors * multiply(vectors)).sum(0).min() > 3.99
