"""`cp_als(missing=...)`: real zeros, and some cells whose values are unknown."""

import pytest
import torch
from reference import full, least_cosine, random_factors, sparse

import torch_genten as genten

FORMS = {
    "dense": lambda x: x,
    "sparse": lambda x: x.to_sparse(),
    "prepared": lambda x: genten.prepare(x.to_sparse()),
}


@pytest.fixture
def planted():
    """Most cells of their model are zeros."""
    return [factor.relu() for factor in random_factors((20, 18, 16), 3)]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("nonnegative", [False, True])
def test_recovers_the_unknown_cells_whatever_they_hold(planted, form, nonnegative, dtype):
    x = full(torch.ones(3), planted)
    unknown = torch.rand(x.shape) < 0.2
    given = FORMS[form](x.masked_fill(unknown, 99).to(dtype))
    options = {"missing": unknown.nonzero().T, "nonnegative": nonnegative, "tol": 1e-7}
    model = genten.cp_als(given, 3, seed=0, restarts=2, **options)
    assert least_cosine(model.factors, planted) > 0.9999
    assert (full(*model) - x).norm() < 3e-3 * x.norm()


@pytest.mark.parametrize("form", FORMS)
def test_ends_at_a_stationary_point_of_the_loss_over_known_cells(form):
    x, unknown = torch.randn(8, 7, 6).double().relu(), torch.rand(8, 7, 6) < 0.2
    options = {"missing": unknown.nonzero().T, "l2": 0.3, "tol": 0, "max_iter": 500}
    model = genten.cp_als(FORMS[form](x), 2, seed=0, **options)
    factors = [(f * model.weights ** (1 / 3)).requires_grad_() for f in model.factors]
    residual = (full(torch.ones(2), factors) - x)[~unknown]
    loss = residual.square().sum() + 0.3 * sum(f.square().sum() for f in factors)
    assert model.history[-1].loss == pytest.approx(loss.item())
    assert model.fit == pytest.approx(1 - (residual.norm() / x[~unknown].norm()).item())
    assert max(g.abs().max() for g in torch.autograd.grad(loss, factors)) < 1e-4


@pytest.mark.parametrize("form", ["dense", "sparse"])
@pytest.mark.also_on("torch", "triton")
def test_nan_may_stand_in_an_unknown_cell_and_coordinates_may_repeat(form):
    x = torch.outer(torch.tensor([1.0, 2, 3]), torch.tensor([1.0, 0, 4])).double()
    x[2, 2] = torch.nan
    start = [torch.ones(3, 1).double()] * 2
    once, twice = (
        genten.cp_als(FORMS[form](x), 1, init=start, missing=cells, max_iter=2)
        for cells in ([[2], [2]], [[2, 2], [2, 2]])
    )
    assert once.fit == twice.fit > 0.5
    assert x[2, 2].isnan()


def test_more_cells_than_torch_can_count():
    indices = torch.tensor([[0, 0, 1], [0, 1, 0], *[[5] * 3] * 3])
    x = indices, torch.tensor([1.0, 3, 2]).double(), (10_000,) * 5
    unknown = [[1], [1], [5], [5], [5]]
    model = genten.cp_als(x, 1, seed=0, missing=unknown, tol=0, max_iter=1000)
    assert model.predict(unknown).item() == pytest.approx(6, rel=1e-3)


def test_no_unknown_cells_is_plain_als():
    x, options = torch.rand(4, 5, 3).to_sparse(), {"seed": 0, "max_iter": 2}
    found = genten.cp_als(x, 2, missing=torch.empty(3, 0).long(), **options)
    assert found.fit == genten.cp_als(x, 2, **options).fit


def test_a_wholly_unknown_slice_gets_a_warning():
    with pytest.warns(UserWarning, match="covers every cell of slice 1 of mode 0"):
        genten.cp_als(torch.rand(3, 2), 1, missing=[[1, 1], [0, 1]])


def test_a_checkpoint_belongs_to_its_unknown_cells(tmp_path):
    x = sparse(torch.tensor([[0, 1], [0, 1]]), torch.ones(2), (3, 3))
    genten.cp_als(x, 1, missing=[[0], [1]], checkpoint=tmp_path / "c", max_iter=1)
    for other in ([[1], [0]], None):
        with pytest.raises(ValueError, match="is from another"):
            genten.cp_als(x, 1, missing=other, checkpoint=tmp_path / "c", resume=True)


@pytest.mark.parametrize(
    ("missing", "error", "message"),
    [
        (torch.ones(2, 2).bool(), TypeError, r"not flags; pass flags.nonzero\(\).T"),
        ([[0, 1]], ValueError, r"shape \(2, n\), one column for each unknown cell"),
        ([[0], [2]], IndexError, r"in missing, indices\[1, 0\] is 2, out of range"),
        ([[0.5], [1]], TypeError, "missing"),
        ("all", TypeError, "missing must be coordinates"),
        ([[0, 0, 1, 1], [0, 1, 0, 1]], ValueError, "every cell"),
    ],
)
def test_bad_coordinates_are_named(missing, error, message):
    with pytest.raises(error, match=message):
        genten.cp_als(torch.ones(2, 2).to_sparse(), 1, missing=missing)
