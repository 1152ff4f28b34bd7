"""The kernels of the search for a start, against dense arithmetic and against each other."""

import pytest
import torch
from reference import assert_close, mttkrp, random_coo

from torch_genten.kernels.cpp import CppKernels
from torch_genten.kernels.plain import Kernels
from torch_genten.kernels.plain.growth import Renewal
from torch_genten.kernels.plain.search import Hashing, Lots, SparseFactor

PLAIN, CPP = Kernels(asynchronous=False), CppKernels(asynchronous=False)
both_kernels = pytest.mark.parametrize("kernels", [PLAIN, CPP], ids=["plain", "cpp"])


def hashing(order, bits):
    return Hashing((2 * torch.randint(2**62, (order,)) + 1).tolist(), bits)


def as_sparse(matrix):
    rows, columns = matrix.nonzero()[torch.randperm(matrix.count_nonzero())].T.contiguous()
    return SparseFactor(rows, columns, matrix[rows, columns])


@both_kernels
@pytest.mark.parametrize(
    ("shape", "nnz", "width", "threads"),
    [
        ((40, 7, 300), 150_000, 5, 3),
        ((9, 8), 50, 64, 1),
        ((5, 6, 7, 8), 900, 150, 2),
        ((3, 3), 0, 2, 1),
    ],
)
def test_sparse_mttkrp_equals_the_dense_one(kernels, shape, nnz, width, threads, dtype):
    torch.set_num_threads(threads)
    indices, values = random_coo(shape, nnz, dtype, skew=2)
    indices = indices.T.int().contiguous().T if threads > 1 else indices
    dense = [torch.randn(n, width, dtype=dtype) * (torch.rand(n, width) < 0.3) for n in shape]
    factors = list(map(as_sparse, dense))
    for mode, share in enumerate([1, 0.6, 0, 1][: len(shape)]):
        wanted = torch.rand(width) < share
        rows, columns, sums = kernels.sparse_mttkrp(indices, values, shape, factors, mode, wanted)
        found = torch.zeros_like(dense[mode]).index_put_((rows, columns), sums)
        assert_close(found, mttkrp(indices, values, dense, mode) * wanted)


def as_dense(factor, like):
    return torch.zeros_like(like).index_put_(factor[:2], factor.values, accumulate=True)


@both_kernels
def test_counting_the_terms_of_each_column(kernels):
    shape = (40, 7, 300)
    cells, _ = random_coo(shape, 500, skew=2)
    dense = [(torch.rand(n, 150) < 0.3).double() for n in shape]
    factors = [as_sparse(matrix * torch.randn(150)) for matrix in dense]
    expected = (dense[0][cells[0]] * dense[2][cells[2]]).sum(0)
    assert kernels.count_terms(cells, shape, factors, 1, 150).tolist() == expected.tolist()


@both_kernels
@pytest.mark.parametrize(
    ("nonnegative", "column", "length"), [(False, [0.6, -0.8, 0], 5), (True, [1, 0, 0], 3)]
)
def test_renewed_columns_keep_their_large_entries(kernels, dtype, nonnegative, column, length):
    """Column 0 is renewed with column 3 as its twin, column 1 with nothing, and column 2 stays."""
    old, product = torch.ones(3, 4, dtype=dtype), torch.zeros(3, 4, dtype=dtype)
    product[:, 0] = product.new_tensor([3, -4, 0.1])
    lengths = old.new_full((4,), 7)
    renewal = Renewal(torch.tensor([1, 0]), torch.tensor([-1, 3]), 0.4, nonnegative)
    new = kernels.renew_columns(as_sparse(old), as_sparse(product), renewal, lengths)
    assert_close(as_dense(new, old).T, old.new_tensor([column, [0, 0, 0], [1, 1, 1], column]))
    assert lengths.tolist() == [length, 0, 7, length]


@both_kernels
def test_sparse_gram(kernels, dtype):
    dense = torch.randn(500, 70, dtype=dtype) * (torch.rand(500, 70) < 0.02)
    out = torch.zeros(70, 70).double()
    kernels.add_sparse_gram(as_sparse(dense), 500, out)
    assert_close(out, dense.double().T @ dense.double())


@both_kernels
def test_a_bucket_holds_the_squares_of_its_fiber_however_many_cells_there_are(kernels):
    """The entries 1, 2 and 3 lie along mode 2, and 1 and 4 along mode 0."""
    indices = 10**15 * torch.tensor([[1, 1, 1, 2], [5, 5, 5, 5], [0, 3, 7, 0]])
    table = torch.zeros(3 << 16)
    kernels.add_fiber_squares(indices, torch.tensor([1.0, 2, 3, 4]), hashing(3, 16), table)
    sums = [sorted(row[row > 0].tolist()) for row in table.view(3, -1)]
    assert sums == [[4, 9, 17], [1, 4, 9, 16], [14, 16]]


def test_both_kernels_deal_cells_evenly_into_the_same_buckets():
    cells, hashes = torch.cartesian_prod(*[torch.arange(40)] * 3).T, hashing(3, 4)
    found = torch.empty(2, 40**3, dtype=torch.int32)
    PLAIN.hash_cells(cells, hashes, found[0])
    CPP.hash_cells(cells, hashes, found[1])
    assert torch.equal(*found)
    assert found[0].bincount().tolist() == pytest.approx([4000] * 16, rel=0.1)


@pytest.mark.parametrize("threads", [1, 3])
def test_both_kernels_draw_the_same_entries_in_any_order(threads, dtype):
    torch.set_num_threads(threads)
    indices = random_coo((400, 70, 300), 100_000, skew=2)[0].unique(dim=1)
    values = torch.randint(4, indices.shape[1:]).to(dtype)
    hashes = hashing(3, 10)
    lots = Lots(sorted(torch.randperm(3 << 10)[:40].tolist()), 1e-6, 6)
    found = []
    for kernels, order in ((PLAIN, torch.arange(len(values))), (CPP, torch.randperm(len(values)))):
        table = torch.zeros(3 << 10)
        kernels.add_fiber_squares(indices[:, order], values[order], hashes, table)
        priorities, positions = kernels.draw_entries(indices[:, order], values[order], hashes, lots)
        found.append((table, priorities, order[positions[positions >= 0]]))
    torch.testing.assert_close(*found, rtol=0, atol=0)
    assert len(found[0][2]) > 90


def test_entries_are_drawn_in_proportion_to_their_squares():
    """Half of the entries are 3 and half are 1, so nine draws in ten should be a 3."""
    indices = torch.cartesian_prod(torch.arange(600), torch.arange(600)).T
    values = 1.0 + 2 * (indices[0] % 2)
    _, positions = CPP.draw_entries(indices, values, hashing(2, 8), Lots([], 1.0, 11))
    assert float((values[positions] == 3).float().mean()) == pytest.approx(0.9, abs=0.03)
