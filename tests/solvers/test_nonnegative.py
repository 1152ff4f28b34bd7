import itertools

import pytest
import tensorly
import torch
from reference import full, least_cosine, random_sparse
from tensorly.decomposition import non_negative_parafac_hals

import torch_genten as genten


def test_recovers_planted_factors(dtype):
    planted = [torch.randn(n, 4).relu().to(dtype) for n in (30, 25, 20)]
    x = full(torch.ones(4), planted).to(dtype)
    for tensor in (x, x.to_sparse()):
        model = genten.cp_als(tensor, 4, nonnegative=True, seed=0)
        assert least_cosine(model.factors, planted) > 0.999
        assert min(factor.min() for factor in model.factors) >= 0


@pytest.mark.parametrize("seed", range(4))
def test_at_least_as_good_as_tensorly(seed):
    torch.manual_seed(seed)
    x = full(torch.ones(5), [torch.randn(n, 5).relu() for n in (20, 25, 30)])
    x = (x + 0.3 * torch.randn_like(x)).relu()
    start = [torch.rand(n, 5).double() for n in x.shape]
    with tensorly.backend_context("pytorch"):
        theirs = non_negative_parafac_hals(x, 5, init=(None, start), n_iter_max=50, tol=0)
    model = genten.cp_als(x.to_sparse(), 5, init=start, nonnegative=True, max_iter=50, tol=0)
    assert model.fit == pytest.approx(float(1 - (x - full(*model)).norm() / x.norm()), abs=1e-10)
    assert model.fit >= 1 - (x - full(*theirs)).norm() / x.norm() - 1e-9
    assert all(b.fit >= a.fit - 1e-12 for a, b in itertools.pairwise(model.history))


def test_some_modes_only():
    planted = [torch.randn(20, 3), torch.rand(15, 3) ** 3, torch.randn(10, 3)]
    model = genten.cp_als(full(torch.ones(3), planted), 3, nonnegative=[1], seed=0, restarts=3)
    assert model.fit > 0.999
    assert [bool(factor.min() >= 0) for factor in model.factors] == [False, True, False]


@pytest.mark.also_on("torch")
def test_no_component_dies_for_good():
    x = random_sparse((60, 70, 80), 600).coalesce().abs()
    start = [torch.rand(n, 8).double() for n in x.shape]
    start[1][:, :4] = 0
    assert genten.cp_als(x, 8, init=start, nonnegative=True, max_iter=30).weights.min() > 0.1


@pytest.mark.parametrize("sign", [0, -1])
@pytest.mark.also_on("torch", "triton")
def test_data_that_no_such_model_fits(sign):
    model = genten.cp_als(sign * torch.rand(4, 5, 6), 2, nonnegative=True)
    assert (model.weights.tolist(), model.fit) == ([0, 0], 1 + sign)
