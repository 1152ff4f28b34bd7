import pytest
import tensorly as tl
import torch
from reference import full, random_factors, sparse
from tensorly.decomposition import non_negative_parafac, parafac


@pytest.fixture
def case():
    """Returns a tensor with zeros where its mask has them, that mask, and a start."""
    mask = (torch.rand(9, 8, 7) > 0.2).double()
    start = [factor.abs() for factor in random_factors(mask.shape, 2)]
    return torch.randn(9, 8, 7).double().relu() * mask, mask, start


def run(backend, solve, x, mask, start, **options):
    with tl.backend_context(backend):
        start = None, [factor.clone() for factor in start]
        return solve(x, 2, mask=mask, init=start, n_iter_max=12, return_errors=True, **options)


@pytest.mark.parametrize(
    ("solve", "options"),
    [(parafac, {}), (parafac, {"linesearch": True}), (non_negative_parafac, {})],
)
@pytest.mark.parametrize(
    "form", [torch.clone, torch.Tensor.bool, torch.Tensor.numpy, torch.Tensor.to_sparse]
)
def test_equals_tensorly_on_the_dense_tensor(case, solve, options, form):
    x, mask, start = case
    expected, expected_errors = run("pytorch", solve, x, mask, start, **options)
    spoilt = (x + 99 * (1 - mask)).to_sparse()
    model, errors = run("torch_genten", solve, spoilt, form(mask), start, **options)
    torch.testing.assert_close(full(*model), full(*expected))
    torch.testing.assert_close(errors, expected_errors)


def test_the_default_start_recovers_the_unknown_cells():
    x = full(torch.ones(2), [factor.relu() for factor in random_factors((20, 18, 16), 2)])
    mask = torch.rand(x.shape) > 0.2
    with tl.backend_context("torch_genten"):
        model = parafac((x * mask).to_sparse(), 2, mask=mask)
    assert (full(*model) - x).norm() < 1e-3 * x.norm()


@pytest.mark.parametrize(
    ("mask", "message"),
    [(torch.ones(9, 8), r"mask has shape \(9, 8\)"), (torch.full((9, 8, 7), 0.5), "only 0 and 1")],
)
def test_a_bad_mask_is_named(case, mask, message):
    with pytest.raises(ValueError, match=message):
        run("torch_genten", parafac, case[0].to_sparse(), mask, case[2])


def test_too_many_unknown_cells_are_refused_with_advice():
    x = sparse(torch.zeros(3, 1).long(), torch.ones(1), (1000,) * 3)
    with tl.backend_context("torch_genten"), pytest.raises(ValueError, match="cp_complete"):
        parafac(x, 1, mask=x)
