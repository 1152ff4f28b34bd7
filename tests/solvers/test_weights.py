"""`entry_weights` and `unstored_weight`, against pyttb and a dense objective."""

import functools
import math

import numpy as np
import pytest
import pyttb
import torch
from penalised import bumps, objective_of, room_to_improve, with_weights_inside
from pyttb.gcp.fg import evaluate
from pyttb.gcp.fg_setup import setup
from pyttb.gcp.handles import Objectives
from pyttb.gcp.optimizers import LBFGSB
from reference import full, hubs

import torch_genten as genten
from torch_genten.objective.losses import LOSSES
from torch_genten.penalties import L1, Smooth
from torch_genten.solvers.gcp import quasi_newton

SHAPE = (9, 8, 7)


def counts(shape=SHAPE):
    return torch.poisson(
        3 * full(torch.ones(2).double(), [torch.rand(n, 2).double() for n in shape])
    )


def shuffled(x, weights):
    """Returns the nonzeros in no order, their weights, and dense weights with 1 for the zeros."""
    cells = x.nonzero()[torch.randperm(int(x.count_nonzero()))].T
    return (cells, x[tuple(cells)], x.shape), weights[tuple(cells)], weights.where(x != 0, 1)


def check_minimum(model, x, weights, loss="gaussian", penalties=None, room=1e-5):
    def cell_losses(m):
        return weights * LOSSES[loss].value(x, m)

    expected = objective_of(with_weights_inside(model), cell_losses, penalties or {})
    assert model.history[-1].loss == pytest.approx(float(expected))
    assert room_to_improve(model, cell_losses, penalties or {}, LOSSES[loss].nonnegative) < room


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_dense_weights_agree_with_pyttb(loss):
    x, weights = counts(), torch.rand(SHAPE).double().square() * (torch.rand(SHAPE) < 0.9)
    model = genten.gcp(x, 2, loss=loss, entry_weights=weights, seed=0, tol=1e-10, max_iter=2000)
    function, gradient, lower = setup(Objectives[loss.upper()])
    data, mask = pyttb.tensor(x.numpy()), np.asfortranarray(weights.numpy())
    start = pyttb.ktensor([factor.numpy() for factor in with_weights_inside(model)])
    assert model.history[-1].loss == pytest.approx(evaluate(start, data, mask, function))
    start = pyttb.ktensor(
        [(factor + 0.1 * torch.rand_like(factor)).numpy() for factor in with_weights_inside(model)]
    )
    theirs, _ = LBFGSB(factr=10, pgtol=1e-9).solve(start, data, function, gradient, lower, mask)
    torch.testing.assert_close(full(*model), torch.tensor(theirs.double()), atol=0.01, rtol=0)


@pytest.mark.parametrize(
    "penalties", [None, {0: L1(0.2), 1: Smooth(0.2)}], ids=["plain", "penalised"]
)
@pytest.mark.parametrize("unstored", ["zero", "missing"])
@pytest.mark.parametrize("loss", ["gaussian", "poisson", "bernoulli"])
def test_unsorted_sparse_entries_keep_their_weights(loss, unstored, penalties):
    x = counts().clamp(max=1) if loss == "bernoulli" else counts()
    given, listed, weights = shuffled(x, 3 * torch.rand(SHAPE).double() * (torch.rand(SHAPE) < 0.9))
    if unstored == "missing":
        x = x * (torch.rand(SHAPE) < 0.5) if loss == "bernoulli" else x
        weights = torch.zeros_like(x).index_put(tuple(given[0]), listed)
        given = given[0], x[tuple(given[0])], SHAPE
    model = genten.gcp(
        given,
        1,
        loss=loss,
        unstored=unstored,
        entry_weights=listed,
        penalties=penalties,
        seed=0,
        tol=1e-9,
    )
    check_minimum(model, x, weights, loss, penalties)
    rows = genten.fold_in(model, given, 0, entry_weights=listed)
    torch.testing.assert_close(rows, model.factors[0], atol=1e-3, rtol=0)


@pytest.mark.parametrize("unstored_weight", [0.1, 1, 5])
@pytest.mark.parametrize("shape", [SHAPE, (30, 20)])
def test_the_zeros_count_by_their_weight(shape, unstored_weight):
    x = counts(shape)
    x[2] = 0
    given, listed, weights = shuffled(x, 0.1 + torch.rand(shape).double())
    options = {"unstored_weight": unstored_weight, "seed": 0, "tol": 1e-10, "max_iter": 1000}
    model = genten.cp_als(given, 2, entry_weights=listed, **options)
    weights = weights.where(x != 0, unstored_weight)
    check_minimum(model, x, weights)
    error = (weights * (x - full(*model)).square()).sum() / (weights * x.square()).sum()
    assert model.fit == pytest.approx(1 - math.sqrt(error))
    for form in (x, x.to_sparse(), genten.prepare(x)):
        model = genten.cp_als(form, 2, **options)
        check_minimum(model, x, torch.ones_like(x).where(x != 0, unstored_weight))
        torch.testing.assert_close(
            genten.fold_in(model, form, 1), model.factors[1], atol=1e-3, rtol=0
        )


def test_implicit_feedback_reaches_the_minimum_of_exact_alternation():
    """Hu, Koren and Volinsky's method solves each row's equations in full."""
    seen = (counts((40, 30)) > 1).double()
    weights, factors = 0.25 + 0.75 * seen, [torch.randn(n, 3).double() for n in seen.shape]
    for mode in (0, 1) * 100:
        other, w, x = factors[1 - mode], weights.movedim(mode, 0), seen.movedim(mode, 0)
        systems = torch.einsum("ij,jr,js->irs", w, other, other) + 0.5 * torch.eye(3)
        factors[mode] = torch.linalg.solve(systems, (w * x) @ other)
    model = genten.cp_als(
        seen.to_sparse(), 3, unstored_weight=0.25, l2=0.5, seed=0, tol=1e-12, max_iter=500
    )
    torch.testing.assert_close(full(*model), factors[0] @ factors[1].T, atol=1e-3, rtol=0)


@pytest.mark.also_on("torch", "triton")
@pytest.mark.parametrize("solve", [genten.gcp, functools.partial(genten.cp_complete, l2=0.1)])
def test_weights_of_one_change_nothing(solve):
    x = counts((4, 3, 3)).to_sparse()
    options = {"init": [torch.rand(n, 2).double() for n in x.shape], "max_iter": 2}
    weighted = solve(x, 2, entry_weights=[1] * len(x.values()), **options)
    torch.testing.assert_close(full(*weighted), full(*solve(x, 2, **options)))


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete])
@pytest.mark.parametrize("unit", [1, 1e-12])
def test_inverse_variances_undo_unequal_noise(solve, unit):
    planted, _ = bumps()
    clean = full(torch.ones(3).double(), planted)
    deviations = torch.where(torch.rand(clean.shape) < 0.2, 30.0, 0.02).double()
    x = unit * (clean + deviations * torch.randn_like(clean))
    model = solve(x, 3, entry_weights=(unit * deviations) ** -2, seed=0)
    assert (full(*model) / unit - clean).norm() < 0.03 * clean.norm()


def test_the_search_finds_sparse_components_under_weights():
    x = hubs()
    plain, weighted = (genten.cp_als(x, 4, unstored_weight=u, seed=0) for u in (1, 0.999))
    assert weighted.fit == pytest.approx(plain.fit, rel=0.02)


def test_a_sampled_loss(monkeypatch):
    x = counts().clamp(max=1)
    given, listed, weights = shuffled(x, 3 * torch.rand(SHAPE).double())
    monkeypatch.setattr(quasi_newton, "_MAX_ENTRIES", 0)
    model = genten.gcp(given, 1, loss="bernoulli", entry_weights=listed, seed=0, tol=1e-4)
    check_minimum(model, x, weights, "bernoulli", room=1e-3)


@pytest.mark.parametrize("loss", ["gaussian", "poisson"])
def test_holdout_and_missing_beside_weights(loss):
    x = counts()
    spoilt, missing = x.clone(), torch.rand(SHAPE) < 0.1
    is_outlier = (torch.rand(SHAPE) < 0.1) & (x != 0)
    spoilt[is_outlier] = 1e4
    spoilt[missing] = math.nan
    given, listed, weights = shuffled(spoilt, torch.where(is_outlier, 1e-12, 1.0).double())
    options = {"loss": loss, "entry_weights": listed, "missing": missing.nonzero().T, "seed": 0}
    check_minimum(
        genten.gcp(given, 1, tol=1e-9, **options), spoilt.nan_to_num(), weights * ~missing, loss
    )
    assert 0 < genten.gcp(given, 1, holdout=0.2, **options).held_out < 2


def test_repeats():
    x = torch.tensor([[0, 0, 1], [0, 0, 0]]), torch.tensor([1.0, 5, 2]), (2, 1)
    model = genten.cp_complete(x, 1, l2=0, duplicates="mean", entry_weights=[3, 1, 1], seed=0)
    assert full(*model).flatten().tolist() == pytest.approx([2, 2])
    assert full(
        *genten.cp_als(x, 1, entry_weights=[3, 3, 1], seed=0)
    ).flatten().tolist() == pytest.approx([6, 2], rel=1e-3)
    with pytest.raises(ValueError, match=r"\(0, 0\) is repeated with different weights"):
        genten.cp_als(x, 1, entry_weights=[3, 1, 1])


def test_a_slice_of_weight_zero_is_unknown():
    weights = torch.ones(9, 1, 1).index_fill(0, torch.tensor(4), 0)
    for solve in (genten.cp_als, genten.cp_complete, genten.gcp):
        with pytest.warns(UserWarning, match="nothing is known of 1 whole slice of 'mode 0'"):
            solve(counts(), 1, entry_weights=weights, max_iter=2)


@pytest.mark.parametrize("shape", [SHAPE, (30, 20)])
def test_checkpoints_and_files_know_the_weights(shape, tmp_path):
    x = counts(shape).to_sparse()
    weights = torch.rand_like(x.values())
    call = functools.partial(genten.cp_als, x, 2, unstored_weight=0.5, seed=0, tol=0)
    call(entry_weights=weights, max_iter=2, checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="from another run"):
        call(entry_weights=weights.flip(0), checkpoint=tmp_path / "c", resume=True)
    resumed = call(entry_weights=weights, max_iter=4, checkpoint=tmp_path / "c", resume=True)
    assert full(*resumed).equal(full(*call(entry_weights=weights, max_iter=4)))
    stored = genten.load(tmp_path / "c")
    assert genten.fold_in(stored, x, 0).equal(genten.fold_in(resumed, x, 0))
    with pytest.raises(ValueError, match="fitted with weights"):
        genten.update(stored, x, 0)


@pytest.mark.parametrize(
    ("is_dense", "options", "message"),
    [
        (False, {"entry_weights": [1, 2]}, "each of the 3 stored entries"),
        (False, {"entry_weights": [1, -2, 1]}, r"holds -2.0 at \(1,\)"),
        (False, {"entry_weights": [1, 1e300, 1]}, "finite in torch.float32"),
        (False, {"entry_weights": "abc"}, "must be an array of numbers"),
        (False, {"entry_weights": torch.ones(3, 3).to_sparse()}, "the same coordinates"),
        (True, {"entry_weights": [1, 2, 3]}, r"needs the shape \(3, 3\)"),
        (True, {"entry_weights": torch.zeros(3, 3)}, "leaves nothing to fit"),
        (True, {"unstored_weight": 0}, "use cp_complete"),
        (True, {"unstored_weight": 0.5, "refine": 1}, "refine takes no"),
    ],
)
def test_what_is_refused(is_dense, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        genten.cp_als(torch.eye(3) if is_dense else torch.eye(3).to_sparse(), 1, **options)
