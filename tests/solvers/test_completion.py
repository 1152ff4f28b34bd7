import pickle

import pytest
import torch
from reference import full, least_cosine, random_factors, real_data, sparse

import torch_genten as genten


def hide(x, kept):
    return x.masked_fill(torch.rand(x.shape) > kept, torch.nan)


@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
def test_recovers_planted_factors_and_hidden_entries(dtype, scale):
    planted = random_factors((30, 25, 20), 3)
    x = full(torch.full((3,), scale), planted)
    model = genten.cp_complete(hide(x, 0.2).to(dtype), 3, seed=0, restarts=2, max_iter=50)
    assert least_cosine(model.factors, planted) > 0.9999
    assert (full(*model) - x).norm() < 1e-4 * x.norm()


def test_a_stored_zero_is_an_observation():
    indices = torch.tensor([[0, 0, 1], [0, 1, 0]])
    for value in (0.0, 3.0):
        x = sparse(indices, torch.tensor([1, value, 2]).double(), (2, 2))
        model = genten.cp_complete(x, 1, l2=0, seed=0)
        assert model.predict([[1], [1]]).item() == pytest.approx(2 * value, abs=1e-4)


def test_ends_at_a_stationary_point_of_the_stated_loss():
    x = hide(torch.randn(8, 7, 6).double(), 0.6)
    model = genten.cp_complete(x, 2, l2=0.3, seed=0, tol=0, max_iter=400)
    factors = [(f * model.weights ** (1 / 3)).requires_grad_() for f in model.factors]
    residual = (full(torch.ones(2), factors) - x.nan_to_num())[~x.isnan()]
    loss = residual.square().sum() + 0.3 * sum(f.square().sum() for f in factors)
    assert model.history[-1].loss == pytest.approx(loss.item())
    assert model.fit == pytest.approx(1 - residual.norm().item() / x.nan_to_num().norm().item())
    assert max(g.abs().max() for g in torch.autograd.grad(loss, factors)) < 1e-4


def test_a_row_without_observations_is_the_mean_row():
    x = torch.rand(5, 6, 7).double()
    x[2] = torch.nan
    factor = genten.cp_complete(x, 2, max_iter=5).factors[0]
    torch.testing.assert_close(factor[2], factor[[0, 1, 3, 4]].mean(0))


def test_holdout_stops_before_overfitting():
    x = full(torch.ones(1), random_factors((20, 20, 20), 1))
    noisy = hide(x + 0.5 * torch.randn_like(x), 0.1)
    early, late = (
        genten.cp_complete(noisy, 6, l2=0, seed=0, holdout=share, max_iter=80)
        for share in (0.15, 0)
    )
    assert early.converged
    assert (full(*early) - x).norm() < 0.7 * (full(*late) - x).norm()
    error = (full(*early) - noisy).nan_to_num().norm()
    assert early.fit == pytest.approx(1 - error / noisy.nan_to_num().norm())


def test_two_ratings_never_become_their_sum():
    x = sparse(torch.zeros(2, 2).long(), torch.tensor([4, 2]), (1, 1))
    with pytest.raises(ValueError, match=r"coordinate \(0, 0\).* occurs more than once"):
        genten.cp_complete(x, 1)
    with pytest.raises(ValueError, match="which prepare added up"):
        genten.cp_complete(pickle.loads(pickle.dumps(genten.prepare(x))), 1)
    assert genten.cp_complete(x, 1, duplicates="mean").weights.item() == pytest.approx(3)


@pytest.mark.parametrize("seed", range(3))
def test_aminoacid_from_a_tenth(seed):
    torch.manual_seed(seed)
    x = genten.load(real_data("aminoacid.txt.gz")).to_dense()
    shown = hide(x, 0.1)
    error = (full(*genten.cp_complete(shown, 3, seed=seed)) - x)[shown.isnan()]
    assert error.norm() < 0.04 * x[shown.isnan()].norm()


def root_mean_square(errors):
    return errors.square().mean().sqrt().item()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("baseline", [0, 10])
def test_one_start_recovers_a_model_from_five_entries_for_each_unknown(baseline, seed):
    torch.manual_seed(seed)
    rank = 5 + bool(baseline)
    x = full(torch.ones(5), random_factors((50, 50, 50), 5)) + baseline
    model = genten.cp_complete(hide(x, 5 * 150 * rank / 50**3), rank, seed=seed)
    assert len(model.weights) == rank
    assert root_mean_square(full(*model) - x) < 1e-2


def ratings():
    """Returns true tastes, and noisy ratings of which most users gave a handful."""
    tastes = 3.5 + 0.4 * full(torch.ones(3), random_factors((300, 80), 3))
    seen = torch.rand(300, 80) < 0.03 + 0.6 * torch.rand(300, 1) ** 3
    return tastes, (tastes + 0.5 * torch.randn_like(tastes)).masked_fill(~seen, torch.nan)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_the_default_does_not_overfit_rows_with_few_entries(nonnegative, dtype):
    tastes, x = ratings()
    model = genten.cp_complete(x.to(dtype), 6, nonnegative=nonnegative, seed=0)
    assert root_mean_square(full(*model) - tastes) < 0.75 * root_mean_square(tastes - 3.5)
    assert (min(factor.min() for factor in model.factors) >= 0) == nonnegative
    error = (full(*model) - x).nan_to_num().norm() / x.nan_to_num().norm()
    assert model.fit == pytest.approx(1 - error.item(), abs=1e-5)


def test_components_that_the_data_do_not_support_get_a_warning():
    x = full(torch.ones(1), random_factors((20, 20, 20), 1))
    with pytest.warns(
        genten.DoubtfulModel, match="Components 2 and 3 of 3 collapsed.*lower the rank"
    ):
        genten.cp_complete(hide(x + 0.1 * torch.randn_like(x), 0.3), 3, seed=0)


def test_a_penalty_does_not_collapse_centred_ratings():
    """With every cell known, the best model has the singular values less l2."""
    tastes = full(torch.ones(3), random_factors((200, 60), 3))
    x = 0.3 * tastes + torch.randn_like(tastes)
    model = genten.cp_complete(x, 3, l2=10, seed=0, tol=1e-12)
    expected = torch.linalg.svdvals(x)[:3] - 10
    torch.testing.assert_close(torch.linalg.svdvals(full(*model))[:3], expected, rtol=1e-3, atol=0)
    cube = hide(0.3 * full(torch.ones(3), random_factors((200, 60, 10), 3)), 0.1)
    assert genten.cp_complete(cube, 3, l2=10, seed=0).fit > 0.7
