import copy

import numpy as np
import pytest
import scipy.optimize
import torch
from reference import full, random_factors

import torch_genten as genten
from torch_genten.solvers.fold_in import api, slices

pytestmark = pytest.mark.filterwarnings("error:.*have not converged")


def spectra(width=30.0):
    """Returns concentrations, and two factors of four peaks that overlap."""

    def peaks(length, centres):
        return (-((torch.arange(length)[:, None] - torch.tensor(centres)) / width).square()).exp()

    emission, excitation = peaks(40, [12, 16, 20, 24]), peaks(30, [10, 13, 16, 19])
    return [torch.rand(20, 4).double(), emission.double(), excitation.double()]


def design(model):
    """Returns the matrix that takes a row of mode 0 to its slice."""
    return torch.einsum("r,jr,kr->jkr", model.weights, *model.factors[1:]).flatten(0, 1).double()


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete])
def test_nonnegative_rows_equal_scipy_s_on_overlapping_spectra(solve):
    factors = spectra()
    x = full(torch.ones(4), factors)
    model = solve(x, 4, init=factors, nonnegative=True, l2=0, max_iter=1)
    assert torch.linalg.cond(design(model)) > 1000
    new = x + 0.05 * torch.randn_like(x)
    expected = np.array([scipy.optimize.nnls(design(model), s.flatten())[0] for s in new])
    assert (expected == 0).any()
    found = genten.fold_in(model, new, 0).numpy()
    assert np.linalg.norm(found - expected) < 1e-8 * np.linalg.norm(expected)


def test_poisson_rows_on_overlapping_spectra():
    factors = spectra()
    x = full(torch.full((4,), 1000), factors)
    model = genten.gcp(x, 4, init=[1000 * factors[0], *factors[1:]], max_iter=1)
    torch.testing.assert_close(genten.fold_in(model, x, 0), model.factors[0], rtol=0, atol=1e-6)
    with pytest.warns(UserWarning, match="20 of the 20 rows have not converged with max_iter=1"):
        genten.fold_in(model, x, 0, max_iter=1)
    assert genten.fold_in(model, x, 0, max_iter=1, tol=10).isfinite().all()


@pytest.mark.parametrize("mode", [0, -1])
@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (genten.cp_als, {}),
        (genten.cp_als, {"nonnegative": True, "l2": 0.5}),
        (genten.cp_complete, {"l2": 0.5}),
        (genten.cp_complete, {}),
        (genten.cp_complete, {"nonnegative": True}),
        (genten.gcp, {}),
        (genten.gcp, {"loss": "bernoulli-logit", "l2": 0.5}),
    ],
)
def test_known_slices_get_their_own_rows(solve, options, mode):
    planted = [torch.randn(n, 2).relu() + 0.1 for n in (9, 8, 7)]
    x = torch.poisson(full(torch.full((2,), 5), planted))
    if solve is genten.cp_complete:
        x[torch.rand(x.shape) < 0.3] = torch.nan
    x = x.clamp(max=1) if "loss" in options else x
    model = solve(x, 2, seed=0, tol=1e-12, max_iter=300, **options)
    rows = genten.fold_in(model, x.narrow(mode, 2, 3), mode)
    torch.testing.assert_close(rows, model.factors[mode][2:5], rtol=0, atol=2e-3)
    with pytest.raises(ValueError, match="must match the model's"):
        genten.fold_in(model, x[:2, :2, :2], mode)


def test_a_learned_prior_steadies_rows_with_few_entries(tmp_path):
    truth = full(torch.ones(3), [1 + 0.5 * f for f in random_factors((260, 30), 3)])
    x = truth + 0.5 * torch.randn_like(truth)
    genten.save(model := genten.cp_complete(x[:200], 3, seed=0), tmp_path / "m.safetensors")
    new = x[200:].masked_fill(torch.rand(60, 30).argsort(1) >= 3, torch.nan)

    def error(model):
        rows = genten.fold_in(model, new, 0)
        return (full(model.weights, [rows, model.factors[1]]) - truth[200:]).norm()

    assert error(model) < 0.5 * error(genten.cp_complete(x[:200], 3, l2=0, seed=0))
    assert error(model) < 0.8 * (truth[200:] - truth[:200].mean(0)).norm()
    assert error(genten.load(tmp_path / "m.safetensors")) == error(model)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.also_on("torch")
def test_a_plain_pair_with_weights_of_any_sign_and_size(scale, dtype):
    factors = random_factors((6, 7, 8), 3, dtype)
    weights = scale * torch.tensor([2, -1, 0], dtype=dtype)
    rows = genten.fold_in((weights, factors), full(weights, factors).to(dtype), 1)
    torch.testing.assert_close(rows[:, :2], factors[1][:, :2], rtol=0, atol=1e-4)
    assert rows.isfinite().all()


@pytest.mark.parametrize("options", [{}, {"nonnegative": True}, {"loss": "poisson"}])
def test_a_slice_of_zeros_gets_a_row_of_zeros(options):
    x = torch.poisson(torch.full((6, 5, 4), 3.0)).double()
    model = genten.gcp(x, 2, seed=0, **{"loss": "gaussian"} | options)
    assert genten.fold_in(model, torch.zeros(2, 5, 4).double().to_sparse(), 0).abs().max() < 1e-8


@pytest.mark.parametrize("loss", ["poisson", "bernoulli"])
def test_batches_and_sampling_change_nothing_much(loss, monkeypatch):
    x = torch.bernoulli(full(torch.ones(2), [0.75 * torch.rand(n, 2) for n in (7, 30, 20)]))
    model = genten.gcp(x, 2, loss=loss, l2=0.1, seed=0)
    expected = genten.fold_in(model, x.to_sparse(), 0)
    monkeypatch.setattr(slices, "BATCH_ENTRIES", 1300 if loss == "bernoulli" else 12)
    torch.testing.assert_close(genten.fold_in(model, x.to_sparse(), 0), expected)
    monkeypatch.setattr(api, "BATCH_ENTRIES", 1)
    torch.testing.assert_close(genten.fold_in(model, x.to_sparse(), 0), expected, rtol=0, atol=0.01)


def test_a_loss_of_ones_own_must_be_passed_again():
    def huber(x, m):
        return torch.nn.functional.huber_loss(m, x, reduction="none", delta=0.1)

    x = full(torch.ones(2), random_factors((9, 8, 7), 2)) + 100 * (torch.rand(9, 8, 7) < 0.02)
    model = genten.gcp(x, 2, loss=huber, seed=0, tol=1e-9)
    torch.testing.assert_close(
        genten.fold_in(model, x, 0, loss=huber), model.factors[0], rtol=0, atol=1e-4
    )
    with pytest.raises(ValueError, match="pass it as loss"):
        genten.fold_in(model, x, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"duplicates": "median"}, "duplicates"),
        ({"labels": [["a"], range(5)]}, "the model has none"),
        ({"loss": "poisson"}, "needs a model with no negative entries"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        genten.fold_in((None, random_factors((4, 5), 2)), torch.ones(1, 5).double(), 0, **options)


@pytest.mark.parametrize("fixed", [[1], [0, 1]])
@pytest.mark.parametrize(
    ("solve", "options"),
    [
        (genten.cp_als, {}),
        (genten.cp_complete, {}),
        (genten.gcp, {}),
        (genten.gcp, {"loss": "bernoulli"}),
    ],
)
def test_the_penalty_has_the_scale_that_fixed_modes_gave_it(solve, options, fixed, tmp_path):
    start = [3 * torch.randn(n, 2).double().relu() + 0.1 for n in (9, 8, 7)]
    x = torch.poisson(full(torch.full((2,), 0.3), start))
    x = x.clamp(max=1) if options else x
    model = solve(x, 2, init=start, fixed_modes=fixed, l2=1.0, tol=1e-14, max_iter=600, **options)
    genten.save(model, tmp_path / "m.safetensors")
    for twin in (model, genten.load(tmp_path / "m.safetensors"), copy.deepcopy(model)):
        torch.testing.assert_close(genten.fold_in(twin, x, 2), model.factors[2], rtol=0, atol=1e-4)


def test_a_fixed_mode_s_new_rows_on_paper():
    """The weight is 6 · 3 / (3² + 9) = 1, so a new row b has the loss (6 − b)² + 9 b²."""
    x, start = torch.tensor([[6.0]]), [torch.tensor([[3.0]]), torch.ones(1, 1)]
    model = genten.cp_als(x, 1, init=start, fixed_modes=[0], l2=9.0)
    assert genten.fold_in(model, x, 0).item() == pytest.approx(0.6)
