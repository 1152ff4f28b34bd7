"""The option `tied`, against eigenvectors, planted models, and a dense objective."""

import functools
import itertools
import math
import warnings

import pytest
import torch
from reference import full, least_cosine

import torch_genten as genten
from torch_genten.penalties import L1, Simplex, Smooth


def gradient_share(model, x, tied, weights=1.0, l2=0.0, nonnegative=False):
    """Returns the loss, and its projected gradient as a share of the data's pull."""
    order = len(model.factors)
    spread = [(f * model.weights.abs() ** (1 / order)).requires_grad_() for f in model.factors]
    factors = [spread[tied[0]] if m in tied else f for m, f in enumerate(spread)]
    dense = full(model.weights.sign(), factors)
    loss = (weights * (x - dense).square()).sum() + l2 * sum(f.square().sum() for f in factors)
    gradient, pull = (
        torch.cat(torch.autograd.grad(total, factors, retain_graph=True))
        for total in (loss, (weights * x * dense).sum())
    )
    gradient = gradient.minimum(torch.cat(factors)) if nonnegative else gradient
    return float(loss.detach()), float((gradient.norm() / pull.norm()).detach())


def graph(nodes=24, rank=3, level=8):
    """Returns planted communities over time, and directed counts of edges with some lone nodes."""
    members = torch.rand(nodes, rank).double() * (torch.rand(nodes, rank) < 0.4)
    planted = [members, 0.2 + torch.rand(6, rank).double(), members]
    return planted, torch.poisson(level * full(torch.ones(rank).double(), planted))


@pytest.mark.parametrize("solve", [genten.cp_als, functools.partial(genten.cp_complete, l2=0)])
def test_a_symmetric_matrix_gets_its_largest_eigenvalues_of_either_sign(solve, tmp_path):
    vectors = torch.linalg.qr(torch.randn(12, 4).double()).Q
    values = torch.tensor([9.0, -6, 4, 1]).double()
    skew = 0.1 * torch.randn(12, 12).double()
    model = solve(
        vectors * values @ vectors.T + skew - skew.T,
        3,
        tied=(0, 1),
        seed=0,
        tol=1e-12,
        max_iter=500,
    )
    assert model.factors[0].equal(model.factors[1])
    torch.testing.assert_close(
        full(*model), vectors[:, :3] * values[:3] @ vectors[:, :3].T, atol=1e-4, rtol=0
    )
    assert int((model.weights < 0).sum()) == 1
    genten.save(model, tmp_path / "m.safetensors")
    again = solve(
        full(*model), 3, tied=(0, 1), init=genten.load(tmp_path / "m.safetensors"), max_iter=1
    )
    assert again.fit > 0.9999


@pytest.mark.parametrize("order", [3, 4])
def test_moments_give_back_their_vectors(order):
    vectors, weights = torch.randn(7, 3).double() + 0.5, torch.tensor([1.0, 0.5, -0.7]).double()
    x = full(weights, [vectors] * order)
    model = genten.cp_als(x + 0.01 * torch.randn_like(x), 3, tied=range(order), seed=0)
    assert all(factor.equal(model.factors[0]) for factor in model.factors)
    assert (full(*model) - x).norm() < 0.01 * x.norm()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nonnegative": True},
        {"l2": 0.5},
        {"unstored_weight": 0.3},
        {"nonnegative": [2], "unstored_weight": 0.3, "l2": 0.2},
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "form", [torch.Tensor.to_dense, torch.Tensor.to_sparse], ids=["dense", "sparse"]
)
def test_a_directed_graph_reaches_a_minimum_of_the_tied_loss(form, options):
    _, x = graph()
    x[:5], x[..., 3:9] = 0, 0
    model = genten.cp_als(form(x), 3, tied=(0, 2), seed=0, tol=1e-10, max_iter=300, **options)
    assert model.factors[0].equal(model.factors[2])
    weights = torch.ones_like(x).where(x != 0, options.get("unstored_weight", 1))
    loss, share = gradient_share(
        model, x, (0, 2), weights, options.get("l2", 0), "nonnegative" in options
    )
    assert model.history[-1].loss == pytest.approx(loss)
    assert share < 1e-3
    losses = [record.loss for record in model.history]
    assert all(now <= before * (1 + 1e-9) for before, now in itertools.pairwise(losses))


@pytest.mark.also_on("torch", "triton")
def test_a_step_on_paper():
    """The symmetric part of this matrix is (1, 2) ∘ (1, 2)."""
    model = genten.cp_als(
        torch.tensor([[1.0, 2.1], [1.9, 4]]).double(), 1, tied=(0, 1), init="svd", max_iter=8
    )
    torch.testing.assert_close(
        full(*model), torch.tensor([[1.0, 2], [2, 4]]).double(), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("l2", [None, 0.1])
def test_completion_learns_a_node_from_either_end_of_its_edges(l2):
    planted, _ = graph(40)
    clean = 8 * full(torch.ones(3).double(), planted)
    x = (clean + 0.1 * torch.randn_like(clean)).where(torch.rand(clean.shape) < 0.15, math.nan)
    x[:10] = math.nan
    with warnings.catch_warnings(action="error"):
        model = genten.cp_complete(x, 3, tied=(0, 2), l2=l2, seed=0)
    assert model.factors[0].equal(model.factors[2])
    assert (full(*model) - clean)[:10].norm() < 0.1 * clean[:10].norm()
    assert least_cosine(model.factors, planted) > 0.99


def test_beside_penalties_missing_cells_and_holdout():
    planted, x = graph(level=40)
    loops = torch.cartesian_prod(torch.arange(24), torch.arange(6))[:, [0, 1, 0]].T
    x[tuple(loops)] = 1e3
    penalties = {0: Simplex(), 1: Smooth(0.01)}
    model = genten.cp_als(
        x.to_sparse(), 3, tied=(0, 2), penalties=penalties, missing=loops, holdout=0.1, seed=0
    )
    assert model.factors[0].equal(model.factors[2])
    assert Simplex().value(model.factors[2]) == 0
    assert least_cosine([f / f.norm(dim=0) for f in model.factors], planted) > 0.95


@pytest.mark.parametrize("solve", [genten.cp_als, genten.cp_complete])
def test_a_resumed_run_has_the_same_bits(solve, tmp_path):
    call = functools.partial(solve, graph()[1], 3, tied=(0, 2), seed=0, tol=0, init="random")
    call(max_iter=2, checkpoint=tmp_path / "c")
    assert full(*call(max_iter=5, checkpoint=tmp_path / "c", resume=True)).equal(
        full(*call(max_iter=5))
    )
    with pytest.raises(ValueError, match="its tied is"):
        call(tied=None, checkpoint=tmp_path / "c", resume=True)


def test_what_is_refused():
    x = torch.rand(3, 4, 3)
    for options, message in [
        ({"tied": (0, 0)}, "at least two different modes"),
        ({"tied": (0, 1)}, "have 3 and 4 rows"),
        ({"tied": 2}, "must be a list of modes"),
        (
            {"labels": [["a", "b", "c"], range(4), ["a", "b", "d"]]},
            "need the same labels, but only one has 'c', 'd'",
        ),
        ({"penalties": {2: L1(1)}}, "takes only Simplex"),
        ({"refine": 1}, "refine takes no tied"),
        ({"fixed_modes": [0], "init": genten.cp_als(x, 1)}, "both tied and fixed"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            genten.cp_als(x, 1, **{"tied": (0, 2)} | options)
    with pytest.raises(ValueError, match="cannot keep modes tied"):
        genten.update(genten.cp_als(x, 1, tied=(0, 2)), x, 1)
    edges, _ = genten.from_table({"from": ["a", "b"], "to": ["b", "c"]}, ["from", "to"])
    with pytest.raises(ValueError, match="need the same labels"):
        genten.cp_als(edges, 1, tied=(0, 1))
