import pytest
import reference
import torch
from reference import assert_close, random_coo, random_factors

cp_values = torch.ops.genten.cp_values


def test_case_worked_out_on_paper(device, dtype):
    factors = torch.tensor([[[1, 2], [3, 4]], [[5, 6], [7, 8]]], dtype=dtype, device=device)
    indices = torch.tensor([[0, 1, 1], [1, 0, 0]], device=device)
    assert cp_values(indices, list(factors)).tolist() == [23, 39, 39]
    assert cp_values(indices, list(factors), factors.new_tensor([2, -1])).tolist() == [-2, 6, 6]


@pytest.mark.parametrize("count", [0, 1, 150])
@pytest.mark.parametrize(("order", "rank"), [(2, 1), (3, 10), (5, 33), (8, 3), (3, 260), (3, 0)])
def test_matches_reference(device, dtype, order, rank, count):
    shape = [9, 1, 30, 4, 2, 3, 5, 2][:order]
    indices, _ = random_coo(shape, count, device=device)
    factors = random_factors(shape, rank, dtype, device)
    weights = torch.randn(rank, dtype=dtype, device=device)
    out = cp_values(indices, factors, weights)
    assert out.dtype == dtype
    assert_close(out, reference.cp_values(indices, factors, weights))


def test_any_strides(device):
    indices = random_coo((6, 7), 40, device=device)[0].int().T.contiguous().T[:, ::2]
    (wide,) = random_factors([12], 12, device=device)
    arguments = indices, [wide[::2, 1:6], wide[:5, :7].T], wide[:5, 3]
    assert_close(cp_values(*arguments), reference.cp_values(*arguments))
