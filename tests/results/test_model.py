"""A model travels: to other dtypes, to other libraries, and through torch's files."""

import numpy as np
import pytest
import pyttb
import tensorly as tl
import tlviz
import torch
from reference import full, random_factors
from tensorly.cp_tensor import cp_permute_factors

import torch_genten as genten


@pytest.fixture
def x():
    return full(torch.ones(3), random_factors((9, 8, 7), 3)) + 0.01 * torch.randn(9, 8, 7)


@pytest.fixture
def model(x):
    return genten.cp_complete(x, 3, seed=0, holdout=0.1, labels=list(map(range, x.shape)))


def test_to_keeps_all_but_the_dtype(model, x):
    narrow = model.to(torch.float32)
    assert {t.dtype for t in (narrow.weights, *narrow.factors)} == {torch.float32}
    assert vars(narrow) == vars(model)
    rows = genten.fold_in(narrow, x.float(), 0)
    torch.testing.assert_close(rows, genten.fold_in(model, x, 0).float())
    assert model.to("meta", torch.float16).weights.is_meta
    with pytest.raises(TypeError, match=r"cannot have dtype torch\.int64"):
        model.to(torch.int64)
    with pytest.raises(OverflowError, match=r"exceed torch\.float16"):
        genten.cp_als(1e6 * x, 1).to(torch.float16)


def test_numpy_feeds_tlviz_and_pyttb(model, x):
    weights, factors = model.numpy()
    np.testing.assert_allclose(pyttb.ktensor(factors, weights).full().data, full(*model))
    assert 1 - tlviz.model_evaluation.relative_sse((weights, factors), x.numpy()) ** 0.5 == (
        pytest.approx(model.fit)
    )
    factors[0][:] = 0
    assert model.factors[0].any()
    assert model.to(torch.bfloat16).numpy()[0].dtype == np.float32


@pytest.mark.parametrize("backend", ["torch_genten", "pytorch"])
def test_tensorly_matches_its_components_to_another_s(model, backend):
    shuffled = model.weights[[2, 0, 1]], [factor[:, [2, 0, 1]] for factor in model.factors]
    with tl.backend_context(backend):
        matched, _ = cp_permute_factors(shuffled, model)
        (again, _), _ = cp_permute_factors(model, [matched, model])
    torch.testing.assert_close(tuple(matched), shuffled)
    torch.testing.assert_close(tuple(again), tuple(model))


def test_torch_loads_it_by_default(model, x, tmp_path):
    torch.save({"model": model, "x": genten.prepare(x)}, tmp_path / "all.pt")
    back = torch.load(tmp_path / "all.pt")
    torch.testing.assert_close(tuple(back["model"]), tuple(model))
    assert vars(back["model"]) == vars(model)
    assert back["x"].nnz == x.numel()


def test_predict_takes_what_nonzero_gives_and_explains_the_transpose(model, x):
    flags = x.numpy() > 0
    for indices in (flags.nonzero(), np.argwhere(flags).T, (x > 0).nonzero(as_tuple=True)):
        torch.testing.assert_close(model.predict(indices), full(*model)[x > 0])
    with pytest.raises(ValueError, match=r"\(3, n\). These have a row for each cell.*transpose"):
        model.predict(np.argwhere(flags))
    with pytest.raises(ValueError, match=r"such as \[\[1\], \[2\], \[3\]\]"):
        model.predict([1, 2, 3])


def test_shares_are_parts_of_the_whole():
    x = torch.poisson(torch.full((6, 5, 4), 2.0)).double()
    for model in (genten.cp_als(x, 3, seed=0, l2=0.1), poisson := genten.gcp(x, 3, seed=0)):
        parts = torch.einsum("r,ir,jr,kr->rijk", model.weights, *model.factors).flatten(1)
        expected = parts.sum(1) if model is poisson else parts @ parts.sum(0)
        torch.testing.assert_close(model.shares, expected / expected.sum())
    assert genten.cp_als(torch.zeros(2, 2), 2).shares.tolist() == [0, 0]


def test_top_finds_the_largest_values(monkeypatch):
    monkeypatch.setattr("torch_genten.analysis.candidates._SCORES_AT_ONCE", 10)
    labels = {"a": range(6), "b": range(5), "c": range(4)}
    model = genten.cp_als(torch.randn(6, 5, 4).double(), 2, labels=labels, l2=0.1)
    dense = torch.einsum("r,ir,jr,kr->ijk", model.weights, *model.factors)
    indices = torch.tensor([[0, 5, 2], [-1, 99, 0], [3, 0, 1]])
    torch.testing.assert_close(model.top(indices, 1, k=2), dense[indices[0], :, indices[2]].topk(2))
    assert indices[1, 1] == 99
    assert model.top([4, 0, 2], "b").indices.tolist() == dense[4, :, 2].topk(5).indices.tolist()
    assert model.top(indices[:, :0], -2, k=3).values.shape == (0, 3)
    with pytest.raises(IndexError, match=r"indices\[1, 0\] is -1"):
        model.top(indices, 0)
    with pytest.raises(ValueError, match="a row for each mode"):
        model.top(indices[:2], 0)


@pytest.mark.parametrize("nonnegative", [False, [2]])
def test_columns_lead_with_a_positive_entry(nonnegative):
    model = genten.cp_als(torch.randn(6, 5, 4), 3, seed=1, nonnegative=nonnegative, l2=0.1)
    for mode in (0, 2 if nonnegative else 1):
        factor = model.factors[mode]
        assert torch.equal(factor.amax(0), factor.abs().amax(0))
