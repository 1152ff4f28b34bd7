"""What every set of kernels must get right, by every route to them."""

import pytest
import reference
import torch
from reference import ALGORITHMS, assert_close, random_coo, random_factors, sparse

import torch_genten as genten

ops = torch.ops.genten


@pytest.fixture(params=["sparse", "coo", "perm", *ALGORITHMS])
def mttkrp(request):
    def run(indices, values, factors, mode, weights=None):
        shape = [len(factor) for factor in factors]
        if request.param == "sparse":
            return ops.mttkrp(sparse(indices.long(), values, shape), factors, mode, weights)
        if request.param in ALGORITHMS:
            prepared = genten.prepare((indices, values, shape), algorithm=request.param)
            return prepared.mttkrp(factors, mode, weights)
        perm = indices[mode].argsort() if request.param == "perm" else None
        return ops.mttkrp(indices, values, factors, mode, weights, perm)

    return run


def check(mttkrp, indices, values, factors, mode, weights=None):
    out = mttkrp(indices, values, factors, mode, weights)
    assert (out.dtype, out.device) == (factors[0].dtype, factors[0].device)
    assert out.is_contiguous()
    assert_close(out, reference.mttkrp(indices, values, factors, mode, weights))


def test_case_worked_out_on_paper(mttkrp, device, dtype):
    def tensor(rows):
        return torch.tensor(rows, dtype=dtype, device=device)

    # x[0, 1, 0] = 2, x[0, 0, 1] = 3, x[1, 1, 1] = -1
    indices = torch.tensor([[0, 0, 1], [1, 0, 1], [0, 1, 1]], device=device)
    values = tensor([2, 3, -1])
    factors = [tensor([[1, 2], [3, 4], [9, 9]]), tensor([[5, 6], [7, 8]]), tensor([[1, 0], [2, 3]])]
    assert mttkrp(indices, values, factors, 0).tolist() == [[44, 54], [-14, -24], [0, 0]]
    assert mttkrp(indices, values, factors, 1).tolist() == [[6, 18], [-4, -12]]
    assert mttkrp(indices, values, factors, 2, tensor([1, 10])).tolist() == [[14, 320], [-6, 40]]


@pytest.mark.parametrize(("order", "rank"), [(2, 1), (3, 10), (4, 16), (5, 33), (8, 3), (3, 260)])
def test_matches_reference(mttkrp, device, dtype, order, rank):
    shape = [9, 1, 30, 4, 2, 3, 5, 2][-order:]
    indices, values = random_coo(shape, 70, dtype, device=device)
    factors = random_factors(shape, rank, dtype, device)
    for mode in {0, order // 2, -1}:
        check(mttkrp, indices, values, factors, mode, torch.randn(rank).to(values))


@pytest.mark.parametrize("nnz", [0, 1])
def test_almost_no_nonzeros(mttkrp, device, nnz):
    indices, values = random_coo((4, 5, 6), nnz, device=device)
    check(mttkrp, indices, values, random_factors((4, 5, 6), 3, device=device), 1)


@pytest.mark.parametrize(("shape", "rank"), [((0, 5, 6), 3), ((4, 0, 6), 3), ((4, 5, 6), 0)])
def test_empty_dimensions(mttkrp, device, shape, rank):
    indices, values = random_coo(shape, 5 * all(shape), device=device)
    check(mttkrp, indices, values, random_factors(shape, rank, device=device), 0)


@pytest.mark.parametrize(
    "row_lengths",
    [[700], [3, 600, 0, 0, 2], [16, 16, 32, 64, 128, 256, 512], [127, 1, 1, 127, 1], [1] * 150],
    ids=["one row", "row spans blocks", "rows end at edges", "rows cross edges", "no runs"],
)
def test_rows_against_block_edges(mttkrp, device, row_lengths):
    rows = torch.repeat_interleave(torch.tensor(row_lengths))
    shape = (len(row_lengths), len(rows), 3)
    indices = torch.stack([rows, torch.randperm(len(rows)), rows % 3]).to(device)
    values = torch.randn(len(rows), dtype=torch.float64, device=device)
    check(mttkrp, indices, values, random_factors(shape, 5, device=device), 0)


@pytest.mark.parametrize("index_dtype", [torch.int32, torch.int64])
def test_any_strides(mttkrp, device, index_dtype):
    indices, values = random_coo((6, 7, 8), 80, device=device)
    indices = indices.to(index_dtype)
    wide = random_factors((12, 8), 12, device=device)
    factors = [wide[0][::2, 1:6], wide[0][:5, :7].T, wide[1][:1, :5].expand(8, 5)]
    weights = wide[0][:5, 3]
    check(mttkrp, indices[:, ::2], values[::2], factors, 1, weights)
    check(mttkrp, indices.T.contiguous().T, values[:1].expand(80), factors, 2, weights)
    check(mttkrp, indices[:, :1].expand(3, 80), values, factors, 0)


@pytest.mark.parametrize("kind", [torch.bool, torch.uint8, torch.int64])
def test_integer_values_are_cast_before_repeats_add_up(mttkrp, device, dtype, kind):
    indices, _ = random_coo((2, 2, 2), 60, device=device)
    values = torch.randint(0, 200, (60,), device=device).to(kind)
    check(mttkrp, indices, values, random_factors((2, 2, 2), 4, dtype, device), 0)


def test_coalesced_tensor_with_merged_repeats(device):
    shape = (3, 4, 5)
    indices, values = random_coo(shape, 100, device=device)
    factors = random_factors(shape, 4, device=device)
    expected = reference.mttkrp(indices, values, factors, 1)
    honest = sparse(indices, values, shape).coalesce()
    wrongly_flagged = sparse(indices, values, shape, is_coalesced=True)
    for x in (honest, wrongly_flagged):
        assert_close(ops.mttkrp(x, factors, 1), expected)
        assert_close(genten.prepare(x).mttkrp(factors, 1), expected)


@pytest.mark.filterwarnings("ignore:invalid value")
def test_an_infinity_stays_in_its_own_row_and_column(mttkrp, device):
    indices = torch.tensor([[0, 1, 2], [0, 1, 2]], device=device)
    factors = random_factors((3, 3), 3, device=device)
    factors[1][0, 1] = torch.inf
    out = mttkrp(indices, torch.ones(3, dtype=torch.float64, device=device), factors, 0)
    assert (~out.isfinite()).nonzero().tolist() == [[0, 1]]
